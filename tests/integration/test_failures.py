"""Each way to fail ends with its cause, its own status, and no process left."""

import os
import signal
import socket
import time

import psutil
import pytest

from dmac_protocol.addresses import split_address
from dmac_protocol.network import load_network
from harness.cluster import Cluster, results_of, wait_until
from support import LONG_RUN, cli, edit, finished, fourteen, saved, started, system_of


def in_mid_run(system):
    wait_until(lambda: Cluster(system).round_of("mg01") > 50)


@pytest.mark.parametrize(
    ("demand", "flags"), [(524, ()), (500_000, ()), (524, ("--privacy=none",)), (324.01, ("--privacy=exact",))]
)
def test_demand_beyond_capacity_is_infeasible(small, demand, flags):
    edit(small / "agents" / "mg01" / "agent.toml", "16.5", str(demand))
    done = cli("run", small, "--json", "--d-zeta=0.01", *flags, status=3)
    assert done.json["status"] == "infeasible"
    assert done.json["price"] is None
    assert done.json["shortfall"] == pytest.approx([demand + 66 - 390], rel=0.01)
    assert "MW" in done.err
    assert "dispatch" not in cli("verify", small, "--json", status=3).json


def test_a_ramp_can_make_a_day_infeasible(tmp_path):
    unit = {"c2": 0.1, "c1": 1.0, "pmax": 100.0, "ramp": 5.0, "initial": 10.0}
    agents = [{"id": name, "demand": [15.0, 30.0], "generator": [dict(unit)]} for name in "ab"]
    summary = cli("run", saved(system_of(agents, 2), tmp_path), "--privacy=none", "--json", status=3).json
    assert summary["shortfall"] == pytest.approx([0, 20], abs=0.01)


@pytest.mark.parametrize("mode", ["none", "paper"])
def test_an_unstable_step_is_not_converged(small, mode):
    done = cli("run", small, f"--privacy={mode}", "--alpha=0.5", "--json", status=4)
    assert (done.json["status"], done.json["price"]) == ("not_converged", None)
    assert "alpha = 0.5 is unstable" in done.err


@pytest.mark.parametrize("whole_group", [True, False])
def test_ctrl_c(small, whole_group):
    with started("run", small, *LONG_RUN, "--json") as process:
        in_mid_run(small)
        (os.killpg if whole_group else os.kill)(process.pid, signal.SIGINT)
        done = finished(process)
    assert (done.status, done.json["status"]) == (130, "failed")
    assert "interrupted" in done.err
    cli("verify", small, status=130)
    cli("run", small, "--privacy=none")


@pytest.mark.parametrize("party", ["agent", "coordinator"])
def test_a_port_in_use(small, party):
    network = load_network(small)
    address = network.agents[2].address if party == "agent" else network.coordinator.address
    with socket.create_server(split_address(address)):
        assert f"{address}: the port is in use" in cli("run", small, status=6).err


def test_a_bad_agent_file_does_not_leave_an_older_result_standing(small):
    cli("run", small, "--privacy=none")
    path = small / "agents" / "mg04" / "agent.toml"
    edit(path, "pmax", "pmx")
    message = cli("run", small, status=2).err
    assert str(path) in message
    assert "did you mean 'pmax'" in message
    edit(path, "pmx", "pmax")
    assert "the latest run failed" in cli("verify", small, status=2).err


@pytest.mark.slow
def test_a_killed_agent_ends_the_run_unless_it_may_restart(small):
    flags = (*LONG_RUN, "--noise-seed=3")
    cli("run", small, *flags)
    undisturbed = results_of(small)
    for extra, status in ((("--restarts=1",), 0), ((), 5)):
        with started("run", small, *flags, *extra) as process:
            in_mid_run(small)
            psutil.Process(process.pid).children()[1].kill()
            done = finished(process)
        assert done.status == status
    assert "was killed by signal 9" in done.err
    assert results_of(small) == {}
    cli("run", small, *flags, "--resume")
    assert results_of(small) == undisturbed
    assert len(cli("ledger", small, "--id=mg01", "--json").json["spends"]) == 3


@pytest.mark.slow
def test_a_second_run_cannot_disturb_the_first(small):
    with started("run", small, *LONG_RUN) as process:
        in_mid_run(small)
        held = psutil.Process(process.pid).children()[0]
        held.suspend()
        assert "in use" in cli("run", small, status=6).err
        held.resume()
        assert finished(process).status == 0


def test_a_key_that_others_can_read_is_refused(small):
    (small / "agents" / "mg01" / "secret.key").chmod(0o644)
    assert "chmod 600" in cli("run", small, status=2).err


@pytest.mark.parametrize("flag", ["--epsilon=0", "--epsilon=nan", "--delta=-1", "--q=1", "--privacy=loud", "--rho=1"])
def test_bad_options_give_one_json_object(small, flag):
    assert cli("run", small, flag, "--json", status=2).json["status"] == "failed"


@pytest.mark.slow
def test_ctrl_c_at_any_moment_of_the_demo():
    for delay in (0.0, 0.05, 0.1, 0.2, 0.4):
        with started("demo", *LONG_RUN) as process:
            while "Expected imbalance" not in process.stderr.readline():
                assert process.poll() is None
            time.sleep(delay)
            os.killpg(process.pid, signal.SIGINT)
            assert finished(process).status == 130


def test_outputs_never_replace_an_input(small, tmp_path):
    (tmp_path / "units.csv").write_text("id,c2\n")
    cli("run", small, "--privacy=none")
    cli("verify", small, "--csv", tmp_path / "units.csv", status=2)
    cli("report", small, "--out", tmp_path / "units.csv", status=2)
    assert (tmp_path / "units.csv").read_text() == "id,c2\n"


def test_init_never_overwrites(tmp_path):
    system = saved(fourteen(2), tmp_path)
    before = (system / "network.toml").read_bytes()
    assert "never overwritten" in cli("init", system, status=2).err
    assert (system / "network.toml").read_bytes() == before


def test_without_unix_modules_only_runs_are_refused(small, tmp_path):
    """Windows, as far as it can be emulated here."""
    lacking = "import os, sys\nsys.modules['fcntl'] = sys.modules['resource'] = None\ndel os.fork\n"
    (tmp_path / "sitecustomize.py").write_text(lacking)
    windows = os.environ | {"PYTHONPATH": str(tmp_path)}
    cli("simulate", small, "--trials=2", "--privacy=exact", env=windows)
    assert "use WSL or Docker" in cli("run", small, status=2, env=windows).err
    assert "use WSL or Docker" in cli("agent", small, "--id=mg01", status=2, env=windows).err
