"""No result is stale, and nothing left from one attempt blocks the next."""

import json
import os
import resource
import signal
import time

import psutil
import pytest

from dmac_agent.storage.results import date_of
from harness.cluster import Cluster, wait_until
from support import LONG_RUN, cli, edit, fourteen, members_of, saved, started


@pytest.fixture
def trio(tmp_path):
    return saved(fourteen(3, privacy="exact"), tmp_path)


def result_of(system):
    return json.loads((system / "agents" / "mg01" / "result.json").read_text())


@pytest.mark.slow
def test_an_attempt_that_never_starts_replaces_a_converged_result(trio):
    (trio / "agents" / "mg01" / "result.json").write_text('{"format": 1, "torn')
    cli("run", trio)
    first = result_of(trio)
    assert (first["status"], first["date"]) == ("converged", date_of(first["started"]))

    cli("agent", trio, "--id=mg01", "--patience=0.3", status=5)
    second = result_of(trio)
    assert (second["status"], second["dispatch"]) == ("failed", None)
    assert "the coordinator did not answer" in second["message"]
    assert (trio / "agents" / "mg01" / "results" / f"{first['run']}.json").exists()
    assert "no run started" in cli("schedule", trio, "--id=mg01", status=130).err
    cli("verify", trio, status=130)
    cli("report", trio, "--view=owner", "--id=mg01")
    page = (trio / "report-owner.html").read_text()
    assert second["date"] in page
    assert "no run started" in page


def test_a_file_edited_while_the_agent_waits_is_used(trio):
    with Cluster(trio) as cluster:
        cluster.start("mg01")
        wait_until(lambda: "waiting" in cluster.output("mg01"))
        edit(trio / "agents" / "mg01" / "agent.toml", "16.5", "30")
        cluster.start("coordinator", "mg02", "mg03")
        assert set(cluster.wait().values()) == {0}
    assert cli("verify", trio, "--json").json["demand"] == [63]


def test_a_crashed_run_whose_patience_has_passed_does_not_block_the_next(trio):
    with Cluster(trio, ["--privacy=paper", *LONG_RUN]) as cluster:
        cluster.start()
        cluster.reach("mg01", 20)
    for path in trio.glob("agents/*/*"):
        os.utime(path, (time.time() - 130,) * 2)
    with Cluster(trio) as cluster:
        cluster.start()
        assert set(cluster.wait().values()) == {0}


def test_too_many_open_files_is_named(trio):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (12, 12))

    assert "ulimit -n" in cli("agent", trio, "--id=mg01", "--patience=1", status=2, preexec_fn=few_files).err


@pytest.mark.slow
def test_paper_mode_resumes_without_proc_unless_the_machine_restarted(trio, tmp_path, monkeypatch):
    """macOS, as far as it can be emulated here."""
    lacking = "import dmac_agent.storage.run_state as u\nu._BOOT_ID = u.Path('/no/such/file')\n"
    (tmp_path / "sitecustomize.py").write_text(lacking)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    flags, path = ["--privacy=paper", *LONG_RUN], trio / "agents" / "mg01" / "unfinished.json"
    with Cluster(trio, flags) as cluster:
        cluster.start()
        cluster.reach("mg01", 20)
        cluster.kill("mg01")
        boot = json.loads(path.read_text())["boot"]
        earlier = str(float(boot) - 30)
        edit(path, boot, earlier)
        assert "noise twice" in cli("agent", trio, "--id=mg01", *flags, status=8).err
        edit(path, earlier, boot)
        cluster.start("mg01")
        assert set(cluster.wait("mg01", "mg02", "mg03").values()) == {0}
        assert "resumed" in cluster.output("mg01")


@pytest.mark.slow
def test_agents_that_outlive_their_launcher_are_verified(trio):
    with started("run", trio, "--privacy=paper", *LONG_RUN) as launcher:
        wait_until(lambda: Cluster(trio).round_of("mg01") > 20)
        agents = psutil.Process(launcher.pid).children()
        agents[0].suspend()
        launcher.kill()
        cli("run", trio, status=6)
        agents[0].resume()
        wait_until(lambda: not members_of(launcher.pid))
    assert cli("verify", trio, "--json").json["verified"]


@pytest.mark.slow
def test_a_waiting_owner_is_told_who_is_missing_and_which_option_differs(trio):
    with Cluster(trio, ["--patience=4"]) as cluster:
        cluster.start("coordinator", "mg01")
        cluster.start("mg02", flags=["--epsilon=2"])
        assert cluster.wait() == {"coordinator": 9, "mg01": 5, "mg02": 9}
        assert "still waiting for mg02, mg03" in cluster.output("mg01")
        assert "Error: the coordinator has another value for the option epsilon" in cluster.output("mg02")
        assert "Error: mg02 has another value for the option epsilon" in cluster.output("coordinator")


@pytest.mark.slow
def test_an_agent_that_was_paused_past_the_patience_blames_no_healthy_peer(trio):
    with Cluster(trio, ["--privacy=paper", *LONG_RUN, "--patience=5"]) as cluster:
        cluster.start()
        cluster.reach("mg01", 20)
        cluster.processes["mg01"].send_signal(signal.SIGSTOP)
        assert cluster.wait("mg02", "mg03") == {"mg02": 5, "mg03": 5}
        cluster.processes["mg01"].send_signal(signal.SIGCONT)
        assert cluster.wait("mg01") == {"mg01": 5}
        assert "Error: mg01 " in cluster.output("mg01")
