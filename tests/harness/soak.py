"""Seeded runs with random kills and restarts, each compared with an undisturbed one."""

import random
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dmac
from dmac.operation.launch import dmac_command
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.results import read_result
from dmac_agent.storage.run_state import JOURNAL_FILE, STATE_FILE
from dmac_protocol.layout import agent_folder
from dmac_topologies.tree import spanning_tree
from harness.cluster import Cluster, results_of, wait_until
from harness.testbed import Testbed


def disturb(cluster: Cluster, rounds: int, rng: random.Random) -> list[str]:
    """Kill and restart a few parties, often the tree's root or inner nodes: at the start, in mid-run, at the end."""
    story = []
    ids = cluster.network.ids
    parents = spanning_tree(len(ids), cluster.network.edges()).parents
    root = ids[parents.index(None)]
    inner = [ids[parent] for parent in parents if parent is not None]
    # A moment is a round, or −1 for the time before the first.
    moments = sorted(rng.choice([-1, 0, rng.randrange(rounds), rng.randrange(rounds), rounds - 1]) for _ in range(3))
    for moment in moments:
        victim = rng.choice([root, rng.choice(inner), rng.choice(ids), rng.choice(ids)])
        victims = [victim, *rng.choice([[], [], [rng.choice(cluster.neighbours[victim])], ["coordinator"]])]
        pause = rng.random()
        tears_journal = rng.random() < 0.5
        if moment < 0:
            time.sleep(2 * pause)
        else:
            _await_round_or_end(cluster, victim, moment)
        victims = [name for name in victims if cluster.is_running(name)]
        cluster.kill(*victims)
        journal = agent_folder(cluster.system, victim) / JOURNAL_FILE
        if tears_journal and victim in victims and journal.exists():
            with journal.open("ab") as file:
                file.write(b"half a record")
        time.sleep(0.3 * pause)
        story.append(f"{'+'.join(victims) or 'nobody'}@{moment}")
        for name in victims:
            if name == "coordinator" or not _has_left(cluster, name):
                cluster.start(name)
    return story


def _await_round_or_end(cluster: Cluster, name: str, round_number: int) -> None:
    wait_until(lambda: cluster.round_of(name) >= round_number or not cluster.is_running(name))


def _has_left(cluster: Cluster, name: str) -> bool:
    """Whether the agent was killed after its goodbye. It has nothing to resume, and would await a new run."""
    folder = agent_folder(cluster.system, name)
    result = read_result(folder)
    return bool(result and result.run) and not (folder / STATE_FILE).exists()


def play(system: Path, flags: list[str], prefixes: dict[str, list[str]], rng: random.Random, rounds: int) -> str:
    """Plays one disturbed run, and tells who was killed when.

    Raises if an agent hangs, fails, or is charged other than once.
    """
    with Cluster(system, flags, prefixes) as cluster:
        folders = [agent_folder(system, name) for name in cluster.network.ids]
        for folder in folders:
            for record in ("result.json", "ledger.json"):
                (folder / record).unlink(missing_ok=True)
        cluster.start()
        story = disturb(cluster, rounds, rng)
        statuses = cluster.wait(*cluster.network.ids)
        failed = [name for name, status in statuses.items() if status > 0]
        if failed or any(len(read_ledger(folder).spends) != 1 for folder in folders):
            raise RuntimeError(f"after {story}: {[cluster.output(name)[-300:] for name in failed] or 'charged twice'}")
    return " ".join(story)


def soak(runs: int, seed: int, namespaces: bool, only_totals: bool = False, agents: int = 14) -> int:
    """How many runs gave another result than the undisturbed one."""
    differing = 0
    expected = {}
    kinds = [("day-ahead", "exact"), ("paper", "exact"), ("paper", "shared"), ("day-ahead", "shared")]
    if not only_totals:
        kinds += [("paper", mode) for mode in ("paper", "local", "none")]
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        testbed = stack.enter_context(Testbed(agents + 1)) if namespaces else None
        systems = {
            name: dmac.System.example(name, agents=agents, folder=scratch / name).folder
            for name in ("paper", "day-ahead")
        }
        on_loopback = {
            name: shutil.copytree(system, scratch / f"{name}-undisturbed") for name, system in systems.items()
        }
        prefixes = {name: testbed.assign_hosts(system) if testbed else {} for name, system in systems.items()}
        for number in range(runs):
            kind = kinds[number % len(kinds)]
            name, mode = kind
            system = systems[name]
            flags = [f"--privacy={mode}", f"--noise-seed={seed}", "--patience=30"]
            if kind not in expected:
                command = dmac_command("run", str(on_loopback[name]), *flags)
                subprocess.run(command, check=True, capture_output=True, timeout=300)
                expected[kind] = results_of(on_loopback[name])
            began = time.monotonic()
            _, rounds, _, _ = expected[kind]["mg01"]
            story = play(system, flags, prefixes[name], random.Random(f"{seed} {number}"), rounds)
            same = results_of(system) == expected[kind]
            if not same:
                differing += 1
            seconds = time.monotonic() - began
            print(f"{number:3} {name:9} {mode:6} {'same' if same else 'DIFFERS'} {seconds:4.1f} s {story}", flush=True)
    return differing
