"""Seeded runs with random kills and restarts, each compared with an undisturbed one.

.venv/bin/python scripts/soak.py --runs 100 [--loopback]
"""

import random
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click

import dmac
from cluster import Cluster, results_of, wait_until
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.unfinished import JOURNAL_FILE, STATE_FILE
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import MODES
from testbed import Testbed, unavailable


def disturb(cluster: Cluster, rounds: int, rng: random.Random) -> list[str]:
    """Kill and restart a few parties: while starting, in mid-run and in the last round."""
    story, ids = [], cluster.network.ids
    moments = sorted(rng.choice([-1, 0, rng.randrange(rounds), rng.randrange(rounds), rounds - 1]) for _ in range(3))
    for moment in moments:
        victim = rng.choice(ids)
        victims = [victim, *rng.choice([[], [], [rng.choice(cluster.neighbours[victim])], ["coordinator"]])]
        pause, tear = rng.random(), rng.random() < 0.5
        if moment < 0:
            time.sleep(2 * pause)
        else:
            wait_until(lambda: cluster.round_of(victim) >= moment or cluster.processes[victim].poll() is not None)  # noqa: B023
        victims = [name for name in victims if cluster.processes[name].poll() is None]
        cluster.kill(*victims)
        journal = agent_folder(cluster.system, victim) / JOURNAL_FILE
        if tear and victim in victims and journal.exists():
            with journal.open("ab") as file:
                file.write(b"half a record")
        time.sleep(0.3 * pause)
        story.append(f"{'+'.join(victims) or 'nobody'}@{moment}")
        for name in victims:
            if name == "coordinator" or not _has_left(cluster, name):
                cluster.start(name)
    return story


def _has_left(cluster: Cluster, name: str) -> bool:
    """An agent that was killed after its goodbye has nothing to resume; started again, it would await a new run."""
    folder = agent_folder(cluster.system, name)
    return (folder / "result.json").exists() and not (folder / STATE_FILE).exists()


def play(system: Path, flags: list[str], prefixes: dict[str, list[str]], rng: random.Random | None, rounds: int) -> str:
    """One run. Raises if an agent hangs, fails, or is charged other than once."""
    with Cluster(system, flags, prefixes) as cluster:
        folders = [agent_folder(system, name) for name in cluster.network.ids]
        for folder in folders:
            for record in ("result.json", "ledger.json"):
                (folder / record).unlink(missing_ok=True)
        cluster.start()
        story = disturb(cluster, rounds, rng) if rng else []
        statuses = cluster.wait(*cluster.network.ids)
        failed = [name for name, status in statuses.items() if status > 0]
        if failed or any(len(read_ledger(folder).spends) != 1 for folder in folders):
            raise RuntimeError(f"after {story}: {[cluster.output(name)[-300:] for name in failed] or 'charged twice'}")
    return " ".join(story)


def soak(runs: int, seed: int, namespaces: bool) -> int:
    """How many runs gave another result than the undisturbed one."""
    differing = 0
    with ExitStack() as stack:
        system = dmac.System.example(folder=stack.enter_context(tempfile.TemporaryDirectory())).folder
        prefixes = stack.enter_context(Testbed(15)).seat(system) if namespaces else {}
        expected = {}
        for number in range(runs):
            mode = MODES[number % len(MODES)]
            flags = [f"--privacy={mode}", f"--noise-seed={seed}", "--patience=30"]
            if mode not in expected:
                play(system, flags, prefixes, None, 0)
                expected[mode] = results_of(system)
            began, rounds = time.monotonic(), expected[mode]["mg01"][1]
            story = play(system, flags, prefixes, random.Random(f"{seed} {number}"), rounds)
            same = results_of(system) == expected[mode]
            differing += not same
            print(
                f"{number:3} {mode:6} {'same' if same else 'DIFFERS'} {time.monotonic() - began:4.1f} s {story}",
                flush=True,
            )
    return differing


@click.command(help=__doc__)
@click.option("--runs", default=100)
@click.option("--seed", default=0)
@click.option("--loopback", is_flag=True, help="Use no network namespaces, and so no root.")
def main(runs: int, seed: int, loopback: bool) -> None:
    if not loopback and (reason := unavailable()):
        raise click.ClickException(f"{reason}; or pass --loopback")
    differing = soak(runs, seed, not loopback)
    print(f"{runs} runs, {differing} with another result, none hung")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
