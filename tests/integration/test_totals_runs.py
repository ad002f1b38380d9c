"""The totals rule as real processes: its answers, what crosses its links, and its recovery."""

import json
import os
import signal
from contextlib import closing

import numpy as np
import pytest
import zmq
from scipy import stats

from dmac.systems import build
from dmac.systems.examples import microgrids
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.masks import masked_base
from dmac_agent.runs.start_or_resume import seeded_secret
from dmac_agent.storage.journal import Journal
from dmac_coordinator.runlog import read_log
from dmac_protocol.keys import load_key
from dmac_protocol.messages import Round, Sum, encode
from dmac_protocol.network import load_network, with_options
from harness.cluster import Cluster, results_of, wait_until
from harness.community import community
from support import CASES, cli, client, edit, fourteen, needs_cases, run_and_verify, saved, system_of

SEEDED = ("--privacy=exact", "--noise-seed=1", "--search=splitting")


def results_in(system):
    return [json.loads(path.read_text()) for path in sorted(system.glob("agents/*/result.json"))]


def test_the_fourteen_microgrids_take_a_few_totals(grid):
    ran = cli("run", grid, "--privacy=exact", "--json").json
    summary = cli("verify", grid, "--json").json
    assert summary["largest_error"] < 1e-5
    assert (summary["rule"], summary["warnings"]) == ("totals", [])
    assert ran["totals"] == summary["totals"] == summary["rounds"] <= 12
    assert ran["hops"] == summary["hops"] == 2 * 2 * summary["totals"]
    first, *others = (result["learned"] for result in results_in(grid))
    assert len(first) == summary["totals"]
    assert others == [first] * 13
    assert first[0]["total"] == [-231, 1090 - 231]
    assert cli("run", grid, "--privacy=none", "--json").json["totals"] is None


@pytest.mark.parametrize(("topology", "size"), [("line", 6), ("star", 5), ("line", 2), ("line", 1)])
def test_any_graph_will_do_without_privacy(topology, size, tmp_path):
    summary = run_and_verify(saved(fourteen(size, topology=topology), tmp_path), "--privacy=none", "--rule=totals")
    assert summary["largest_error"] < 1e-5


@needs_cases
@pytest.mark.parametrize("case", json.loads((CASES / "expected.json").read_text()) if CASES.exists() else ["absent"])
@pytest.mark.slow
def test_published_cases_take_at_most_40_totals(case, tmp_path):
    expected = json.loads((CASES / "expected.json").read_text())[case]
    made = cli("init", tmp_path / "s", "--from", CASES / case, "--agents", 8, "--json").json
    mode = "exact" if len(made["agents"]) > 2 else "none"
    summary = run_and_verify(tmp_path / "s", "--privacy", mode, "--rule=totals")
    assert summary["cost"] == pytest.approx(expected["cost"], rel=1e-6)
    assert summary["price"] == pytest.approx([expected["price"]], abs=1e-5)
    assert summary["totals"] <= 40


@pytest.mark.parametrize("mode", ["exact", "shared"])
def test_learned_is_the_same_when_the_others_trade_units_and_demand(mode, tmp_path):
    agents = [agent | {"demand": [16.5, 30.1, 9.7]} for agent in microgrids(5)]
    agents[4]["generator"].append({"c1": 3.7, "pmin": 0.3, "pmax": 11.1})
    system, learned = saved(system_of(agents, 3), tmp_path), []
    edit(system / "network.toml", "range_max = 100.0", "range_max = 300.0")
    for _ in range(2):
        cli("run", system, "--privacy", mode, "--noise-seed=1")
        learned.append(results_in(system)[0]["learned"])
        agents[1]["generator"] += [*agents[2].pop("generator", []), *agents[4]["generator"][1:]]
        agents[4]["generator"] = agents[4]["generator"][:1]
        agents[3]["demand"], agents[4]["demand"] = [0.1, 55.3, 19.0], [32.9, 4.9, 0.4]
        for owner in system_of(agents, 3).owners:
            (system / owner.folder / "agent.toml").unlink()
            build.write_spec(system / owner.folder, owner.spec)
    assert len(learned[0]) > 5
    assert learned[0] == learned[1]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """A community whose run is long enough to be disturbed, and its undisturbed results."""
    system = saved(build.design(community(1, owners=6), "ring"), tmp_path_factory.mktemp("day"))
    cli("run", system, *SEEDED, "--keep-journal")
    assert cli("verify", system, "--json").json["totals"] > 100
    return system, results_of(system), results_in(system)[0]["learned"]


@pytest.fixture
def again(day, tmp_path):
    return saved(build.design(community(1, owners=6), "ring"), tmp_path)


def roles(system):
    """The root, one of its children that has a child, and that child."""
    network = load_network(system)
    parents = parameters_for(network).tree.parents
    below = next(node for node, parent in enumerate(parents) if parent is not None and parents[parent] is not None)
    return [network.ids[node] for node in (parents[parents[below]], parents[below], below)]


def test_every_upward_message_is_uniform_and_of_one_size(day):
    system, root = day[0], roles(day[0])[0]
    sent = {}
    for name in load_network(system).ids:
        with closing(Journal(system / "agents" / name / "journal.bin", 2, 24, Sum)) as journal:
            sent[name] = [upward.value for upward, _ in journal.replay()]

    def is_uniform(messages):
        """In each byte of a slot, high or low. The bound lets one in a million uniform samples fail."""
        columns = np.frombuffer(b"".join(messages), np.uint8).reshape(-1, 16).T
        return all(stats.chisquare(np.bincount(column, minlength=256)).pvalue > 1e-9 for column in columns)

    assert len({tuple(map(len, messages)) for messages in sent.values()}) == 1
    assert {name: is_uniform(messages) for name, messages in sent.items()} == {name: name != root for name in sent}
    for name in sent.keys() - {root}:  # A mask that served twice would cancel here.
        slots = np.array([np.frombuffer(message[:784], np.uint8) for message in sent[name][1:-1]])
        assert is_uniform([np.diff(slots, axis=0).tobytes()])
        assert len({message[:16] for message in sent[name]}) == len(sent[name])


@pytest.mark.parametrize(("victims", "damage"), [((0,), "none"), ((0, 1), "lost journal"), ((1, 2), "torn")])
@pytest.mark.slow
def test_the_root_and_inner_nodes_die_and_the_result_is_the_same(day, again, victims, damage):
    names = [roles(again)[role] for role in victims]
    with Cluster(again, SEEDED) as cluster:
        cluster.start()
        cluster.reach(names[0], 80)
        cluster.kill(*names)
        with (again / "agents" / names[0] / "journal.bin").open("r+b") as file:
            size = file.seek(0, 2)
            file.truncate({"none": size, "torn": size - 17, "lost journal": 0}[damage])
        cluster.start(*names)
        assert set(cluster.wait().values()) == {0}
        assert "resumed" in cluster.output(names[0])
    assert results_of(again) == day[1]
    assert all(result["learned"] == day[2] for result in results_in(again))
    assert not list(again.glob("agents/*/pledges.bin"))


@pytest.mark.slow
def test_an_agent_that_would_now_answer_otherwise_refuses(again):
    """Its journal is gone and its digest differs, as after a power cut and an upgrade of its solver."""
    leaf = roles(again)[2]
    folder = again / "agents" / leaf
    with Cluster(again, SEEDED) as cluster:
        cluster.start()
        cluster.reach(leaf, 5)
        cluster.kill(leaf)
        (folder / "journal.bin").unlink()
        with (folder / "pledges.bin").open("r+b") as file:
            file.write(b"another answer..")
        cluster.start(leaf)
        assert cluster.wait(leaf) == {leaf: 8}
    with closing(Journal(folder / "journal.bin", 2, 24, Sum)) as journal:
        assert not list(journal.replay())


SPY = """
import os
from dmac_agent.storage.answer_digests import AnswerDigests
from dmac_agent.transport.exchange import Exchange

def logged(function, word):
    def call(*arguments, **named):
        value = function(*arguments, **named)
        with open(f"{os.environ['SPY_RECORD']}-{os.getpid()}", "a") as record:
            record.write("durable " * named.get("durable", False) + word)
        return value
    return call

AnswerDigests.record, Exchange.send = logged(AnswerDigests.record, "digest "), logged(Exchange.send, "send ")
"""


def test_each_answer_is_recorded_before_it_is_sent(small, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SPY)
    spying = os.environ | {"PYTHONPATH": str(tmp_path), "SPY_RECORD": str(tmp_path / "record")}
    edit(small / "agents" / "mg01" / "agent.toml", "c2 =", "ramp = 5.0\nc2 =")
    totals = cli("run", small, "--privacy=exact", "--json", env=spying).json["totals"]
    records = sorted(path.read_text() for path in tmp_path.glob("record-*"))
    assert records == ["digest send send " * totals] * 4 + ["durable digest send send " * totals]


def test_every_total_of_a_real_run_carries_both_holders_offsets(small):
    cli("run", small, "--privacy=shared", "--noise-seed=1")
    parameters = parameters_for(with_options(load_network(small), {"privacy": "shared"}))
    scale, grid = parameters.account.offset_scale, parameters.sum_grid
    offsets = [grid * masked_base([0.0], scale, grid, seeded_secret(1, name))[0] for name in ("mg01", "mg02")]
    assert min(map(abs, offsets)) > 0.01
    assert results_in(small)[4]["learned"][0]["total"] == pytest.approx(
        np.array([-82.5, 307.5]) + sum(offsets), abs=1e-8
    )
    assert cli("verify", small, "--json").json["imbalance"] == pytest.approx([-sum(offsets)], abs=1e-6)


def test_an_owner_whose_cost_fails_in_mid_run_is_told_and_not_named(small):
    folder = small / "agents" / "mg03"
    (folder / "cost.py").write_text(
        "calls = []\ndef f(x):\n    calls.append(1)\n    assert len(calls) < 115\n    return x @ x, 2 * x\n"
    )
    with (folder / "agent.toml").open("a") as file:
        file.write('[[block]]\ncoupling = [[1]]\nlower = [0]\nupper = [1]\nc1 = [2]\npython = "cost.py:f"\n')
    done = cli("run", small, "--privacy=exact", "--json", status=11)
    assert "agent mg03: " in done.err
    assert "calling cost.py:f raised AssertionError" in results_in(small)[2]["message"]
    outcomes = [entry for entry in read_log(small, done.json["run"]) if entry["event"] in ("outcome", "ended")]
    assert {(entry["code"], entry["culprit"]) for entry in outcomes} == {(11, None)}


@pytest.mark.slow
def test_junk_from_a_neighbour_changes_nothing(day, again):
    root, inner, leaf = roles(again)
    with Cluster(again, SEEDED) as cluster:
        cluster.start()
        cluster.reach(inner, 10)
        cluster.processes[root].send_signal(signal.SIGSTOP)
        wait_until(lambda: "stalled" in cluster.output(inner))
        run, step = results_in(again)[0]["run"], cluster.round_of(inner)
        junk = [Sum(1, run, step + 2, bytes(size)) for size in (32, 0, 5)] + [Sum(1, run, 10**9, b"")]
        with client(zmq.PUSH, cluster.network.member(inner), load_key(again / "agents" / leaf)) as connection:
            for message in (*junk, Round(1, run, step + 3, (0, 0, 0, 0), [1.0] * 24, [])):
                connection.send(encode(message))
        wait_until(lambda: f"junk ({leaf})" in cluster.output(inner))
        cluster.processes[root].send_signal(signal.SIGCONT)
        assert set(cluster.wait().values()) == {0}
    assert results_of(again) == day[1]


@pytest.mark.slow
def test_a_false_sum_ends_the_run_for_all_with_its_cause(again):
    root, inner, _ = roles(again)
    with Cluster(again, SEEDED) as cluster:
        cluster.start()
        cluster.reach(root, 10)
        cluster.processes[inner].send_signal(signal.SIGSTOP)
        wait_until(lambda: "stalled" in cluster.output(root))
        run, step = results_in(again)[0]["run"], cluster.round_of(root)
        with client(zmq.PUSH, cluster.network.member(root), load_key(again / "agents" / inner)) as connection:
            for squares in range(24):  # One of these has the step's size.
                connection.send(encode(Sum(1, run, step, bytes(784 + 32 * squares))))
        wait_until(
            lambda: cluster.round_of(root) != step or "failed" in (again / "agents" / root / "result.json").read_text()
        )
        cluster.processes[inner].send_signal(signal.SIGCONT)
        assert set(cluster.wait().values()) == {11}
        assert "did not add up" in cluster.output("coordinator")
    assert {result["dispatch"] for result in results_in(again)} == {None}


def test_linked_periods_name_their_infeasibility(tmp_path):
    unit = {"c1": 1.0, "pmax": 100.0, "ramp": 5.0, "initial": 10.0}
    agents = [{"id": name, "demand": [15.0, 30.0], "generator": [dict(unit)]} for name in "abc"]
    summary = cli("run", saved(system_of(agents, 2), tmp_path), "--privacy=exact", "--json", status=3).json
    assert summary["shortfall"] == pytest.approx([0, 30], abs=0.01)
