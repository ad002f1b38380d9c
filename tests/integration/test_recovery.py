"""Separately started parties that die, return or stay away."""

import json
import os
import random

import pytest
import zmq

from dmac.systems import build, examples
from dmac_coordinator.runlog import latest_run, read_log
from dmac_protocol.keys import load_key
from dmac_protocol.links.sockets import open_sockets
from dmac_protocol.messages import Ack, decode_report, encode
from dmac_protocol.network import load_network
from harness.cluster import Cluster, results_of, wait_until
from support import LONG_RUN, cli, edit, fourteen, saved

SEEDED = (*LONG_RUN, "--noise-seed=1")


def journal_of(system, name):
    return system / "agents" / name / "journal.bin"


@pytest.mark.parametrize("damage", ["none", "torn", "lost tail", "lost journal"])
@pytest.mark.slow
def test_two_neighbours_die_together_and_the_result_is_the_same(small, undisturbed, damage):
    with Cluster(small, SEEDED) as cluster:
        cluster.start()
        cluster.reach("mg02", 300)
        cluster.kill("mg02", "mg03")
        with journal_of(small, "mg02").open("r+b") as file:
            size = file.seek(0, 2)
            file.truncate({"none": size, "torn": size + 17, "lost tail": size // 3, "lost journal": 0}[damage])
        cluster.start("mg02", "mg03")
        assert set(cluster.wait().values()) == {0}
    assert results_of(small) == undisturbed
    assert len(json.loads((small / "agents" / "mg02" / "ledger.json").read_text())["spends"]) == 1
    assert not list(small.glob("agents/*/unfinished.json"))
    cli("report", small, "--view=operator")
    assert "resumed" in (small / "report-operator.html").read_text()


@pytest.mark.slow
def test_a_warm_started_solver_replays_to_the_same_bits(tmp_path):
    system, flags = (
        saved(build.design(examples.day_ahead(4, random.Random(0))), tmp_path),
        ["--noise-seed=1", "--privacy=shared", "--rule=tracking-admm"],
    )
    cli("run", system, *flags)
    expected = results_of(system)
    with Cluster(system, flags) as cluster:
        cluster.start()
        cluster.reach("mg01", 20)
        cluster.kill("mg01")
        cluster.start("mg01")
        assert set(cluster.wait("mg01", "mg02", "mg03", "mg04").values()) == {0}
        assert "resumed" in cluster.output("mg01")
    assert results_of(system) == expected


@pytest.mark.slow
def test_agents_finish_without_the_coordinator(small, undisturbed):
    with Cluster(small, SEEDED) as cluster:
        cluster.start()
        for name in cluster.network.ids:
            cluster.reach(name, 1)
        cluster.kill("coordinator")
        assert set(cluster.wait(*cluster.network.ids).values()) == {0}
        assert all("Every agent has its result" in cluster.output(name) for name in cluster.network.ids)
    assert results_of(small) == undisturbed


@pytest.mark.slow
def test_agents_far_from_one_that_dies_at_the_end_know_that_it_did_not_finish(tmp_path):
    system = saved(fourteen(4, topology="line", privacy="none"), tmp_path)
    dying = "import os, dmac_agent.transport.exchange as t\nt.Exchange.expect_finish = lambda *_: os._exit(9)\n"
    (tmp_path / "sitecustomize.py").write_text(dying)
    with Cluster(system, ["--patience=4"], {"mg01": ["env", f"PYTHONPATH={tmp_path}"]}) as cluster:
        cluster.start()
        assert cluster.wait("mg01", "mg04") == {"mg01": 9, "mg04": 0}
        assert "not every agent was heard to finish" in cluster.output("mg04")
    assert json.loads((system / "agents" / "mg04" / "result.json").read_text())["all_finished"] is False


@pytest.mark.slow
def test_a_restarted_coordinator_gets_the_whole_log_once(small):
    with Cluster(small, SEEDED) as cluster:
        cluster.start()
        cluster.reach("mg01", 300)
        cluster.kill("coordinator", "mg01")
        cluster.start("coordinator")
        wait_until(lambda: any(e["event"] == "adopted" for e in read_log(small, latest_run(small) or "")))
        cluster.start("mg01")
        assert set(cluster.wait().values()) == {0}
    entries = read_log(small, latest_run(small))
    sequence = [entry["sequence"] for entry in entries if entry.get("agent") == "mg03" and "sequence" in entry]
    assert sequence == list(range(len(sequence)))
    assert len(sequence) > 40
    assert sum(entry["event"] == "outcome" for entry in entries) == 5


@pytest.mark.slow
def test_an_agent_refuses_to_resume_with_changed_inputs(small, undisturbed):
    path = small / "agents" / "mg01" / "agent.toml"
    with Cluster(small, SEEDED) as cluster:
        cluster.start()
        cluster.reach("mg01", 100)
        cluster.kill("mg01")
        edit(path, "16.5", "16.6")
        assert "agent.toml has changed" in cli("agent", small, "--id=mg01", *SEEDED, status=8).err
        edit(path, "16.6", "16.5")
        assert "network.toml or an option" in cli("agent", small, "--id=mg01", status=8).err
        cluster.start("mg01")
        assert set(cluster.wait().values()) == {0}
    assert results_of(small) == undisturbed


@pytest.mark.parametrize("mishap", ["reboot", "hole"])
@pytest.mark.slow
def test_paper_mode_does_not_resume_where_it_might_reuse_noise(small, mishap):
    with Cluster(small, LONG_RUN) as cluster:
        cluster.start()
        cluster.reach("mg01", 100)
    if mishap == "reboot":
        edit(small / "agents" / "mg01" / "unfinished.json", '"boot":"', '"boot":"earlier ')
    else:
        with journal_of(small, "mg01").open("r+b") as file:
            file.seek(2000)
            file.write(bytes(300))
    assert "noise twice" in cli("agent", small, "--id=mg01", *LONG_RUN, status=8).err


def test_a_coordinator_cannot_draw_an_agent_into_a_second_run(small):
    network = load_network(small)
    keys, fingerprint = [member.public_key for member in network.agents], network.fingerprint()
    with Cluster(small) as cluster, open_sockets(load_key(small / "coordinator"), keys, fingerprint) as sockets:
        with sockets.listen(zmq.ROUTER, network.coordinator.address, 2**15) as socket:
            cluster.start("mg01")

            def announce_another_run():
                if socket.poll(50):
                    route, data = socket.recv_multipart()
                    report = decode_report(data)
                    ack = Ack(1, fingerprint, report.life, os.urandom(6).hex(), 0, report.outcome is not None)
                    socket.send_multipart([route, encode(ack)])
                return cluster.processes["mg01"].poll() is not None

            wait_until(announce_another_run, 30)
        assert "started another run" in cluster.output("mg01")
    assert len(cli("ledger", small, "--id=mg01", "--json").json["spends"]) == 1


def test_an_agent_that_lost_its_secret_sends_no_second_version_of_a_round(small):
    with Cluster(small, LONG_RUN) as cluster:
        cluster.start()
        cluster.reach("mg01", 100)
        cluster.kill("mg01")
        (small / "agents" / "mg01" / "unfinished.json").unlink()
        cluster.start("mg01")
        assert cluster.wait("mg01") == {"mg01": 8}
        assert cluster.round_of("mg01") == -1


@pytest.mark.slow
def test_a_peer_that_stays_away_is_named_by_all_and_can_be_left_out(tmp_path):
    system = saved(fourteen(6, topology="line"), tmp_path)
    with Cluster(system, LONG_RUN) as cluster:
        cluster.start(flags=["--patience=12"])
        cluster.reach("mg02", 50)
        cluster.kill("mg02")
        others = [name for name in cluster.processes if name != "mg02"]
        assert set(cluster.wait(*others).values()) == {5}
        assert all("Error: mg02" in cluster.output(name) for name in others)
    results = [json.loads(path.read_text()) for path in system.glob("agents/*/result.json")]
    assert {(result["status"], result["dispatch"]) for result in results} == {("failed", None), ("unfinished", None)}

    with Cluster(system, LONG_RUN) as cluster:  # It returns with its stale run, which must not hold the others up.
        cluster.start(flags=["--patience=12"])
        assert set(cluster.wait().values()) == {0}
    cli("network", "remove", system, "mg02")
    with Cluster(system, ["--privacy=none"]) as cluster:
        cluster.start()
        assert set(cluster.wait().values()) == {0}
    assert "mg02" not in cli("verify", system, "--json").json["dispatch"]


@pytest.mark.slow
def test_nobody_waits_for_ever_for_a_run_to_start(small):
    assert "coordinator did not answer" in cli("agent", small, "--id=mg01", "--patience=0.3", status=5).err
    assert "mg01, mg02" in cli("coordinator", small, "--patience=0.3", status=5).err
