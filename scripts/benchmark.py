"""Every figure of docs/performance.md, side by side on this machine.

    scripts/venv bench && .venv/bin/python scripts/benchmark.py [PART ...] [--cases FOLDER]

DISROPT needs OpenMPI (Debian: openmpi-bin), and the delay part needs root.
"""

import importlib.util
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import psutil

import dmac
from bench import rival
from cluster import Cluster, wait_until
from dmac.operation.launch import dmac_command
from dmac.studies.simulation.batch import Batch
from dmac.systems.examples import microgrids
from dmac.systems.whole import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.storage.results import read_result
from dmac_coordinator.runlog import read_log
from dmac_protocol.layout import agent_folder
from testbed import Testbed, unavailable

HERE = Path(__file__).parent
REPEATS = 5
LONG_RUN = ["--privacy=paper", "--q=0.9999"]  # Noise that outlasts the run, so that every round draws it.


def grid(scratch: Path, size: int) -> Path:
    """The demo's generators with a = 1, on the default graph."""
    folder = scratch / f"grid{size}"
    if not folder.exists():
        columns = {key: [agent["generator"][0][key] for agent in microgrids(size)] for key in ("c2", "c1", "pmax")}
        dmac.System.from_arrays(**columns, demand=16.5, folder=folder)
    return folder


def timed(*arguments: object) -> tuple[float, dict]:
    began = time.perf_counter()
    done = subprocess.run(dmac_command(*map(str, arguments), "--json"), capture_output=True, text=True, timeout=900)
    seconds, summary = time.perf_counter() - began, json.loads(done.stdout)
    if summary["status"] == "failed":
        raise RuntimeError(done.stderr)
    return seconds, summary


def median_of(measure: Callable[[], float]) -> float:
    return statistics.median(measure() for _ in range(REPEATS))


def script(name: str, *arguments: object) -> object:
    command = [sys.executable, str(HERE / "bench" / name), *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout)


def rate(system: Path, rounds: int) -> float:
    summary = timed("run", system, *LONG_RUN, f"--max-rounds={rounds}")[1]
    return summary["rounds"] / summary["round_seconds"]


def sockets(scratch: Path, _: Path | None) -> None:
    for size, rounds in ((14, 3000), (140, 300)):
        system = grid(scratch, size)
        pairs = [(rate(system, rounds), script("bare.py", system, rounds)) for _ in range(REPEATS)]
        ours, bare = map(statistics.median, zip(*pairs, strict=True))
        ratios = sorted(own / floor for own, floor in pairs)
        print(
            f"{size} processes: {ours:.0f} rounds/s, bare {bare:.0f}; "
            f"ratio {ours / bare:.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


def disropt(scratch: Path, _: Path | None) -> None:
    if not (importlib.util.find_spec("disropt") and shutil.which("mpirun")):
        print("skipped: DISROPT or mpirun is not installed")
        return
    system = grid(scratch, 14)
    task, optimum = rival.task_for(system)
    task = rival.tuned(task, optimum)
    theirs = rival.run(task, optimum, scratch)
    their_rate = theirs["rate"] or rival.run(task | {"rounds": 300}, optimum, scratch)["rate"]
    ours, seconds = median_of(lambda: rate(system, 3000)), median_of(lambda: timed("run", system, "--privacy=none")[0])
    print(f"DISROPT, step {task['gain']:.3g}/(k+1)^{task['decay']:.2g}, {task['rounds']} rounds: {theirs}")
    print(f"rounds/s: {ours:.0f} against {their_rate:.1f}, {ours / their_rate:.1f} times")
    print(f"whole command: {seconds:.2f} s against {theirs['seconds']:.1f} s, {theirs['seconds'] / seconds:.0f} times")


def rounds(scratch: Path, cases: Path | None) -> None:
    for path in sorted(cases.glob("*.m")) if cases else ():
        try:
            system = dmac.System.from_file(path, per_unit=True)
        except dmac.DmacError:
            continue
        whole = WholeSystem.load(system.folder).with_options({"privacy": "none"})
        batch, best, last_miss = (
            Batch(whole, parameters_for(whole.network), 1, np.random.default_rng(0)),
            system.reference(),
            0,
        )
        while batch.fleet.active.any():
            batch.advance()
            cost = sum(cost[0] for _, cost in batch.fleet.outputs())
            supply = (batch.fleet.supply + batch.fleet.origin).sum()
            if max(abs(cost / best.cost - 1), abs(supply / whole.demand[0] - 1)) > 1e-6:
                last_miss = batch.round
        print(
            f"{path.stem}: {len(whole.owners)} agents; within 1e-6 from round {last_miss + 1}; stops at {batch.round}"
        )


def startup(scratch: Path, _: Path | None) -> None:
    def seconds(size: int) -> float:
        """From the command's start until the last agent has played its first round."""
        began, system = time.time(), grid(scratch, size)
        run = timed("run", system, "--max-rounds=1")[1]["run"]
        return max(entry["time"] for entry in read_log(system, run) if entry["event"] == "outcome") - began

    grid(scratch, 14), grid(scratch, 140)
    few, many = median_of(lambda: seconds(14)), median_of(lambda: seconds(140))
    print(f"a run of one round: 14 agents {few:.2f} s, 140 agents {many:.2f} s; ratio {many / few:.1f}")


def memory(scratch: Path, _: Path | None) -> None:
    for flags in (LONG_RUN, ["--privacy=shared"]):
        with Cluster(grid(scratch, 4), [*flags, "--alpha=1e-9", "--max-rounds=105000"]) as cluster:
            cluster.start()
            agent, sizes = psutil.Process(cluster.processes["mg01"].pid), []
            for mark in (1000, 50_000, 100_000):
                wait_until(lambda: cluster.round_of("mg01") >= mark, 300)  # noqa: B023
                sizes.append(f"{agent.memory_info().rss / 1e6:.1f} MB at round {mark:,}")
            cluster.wait()
        print(f"{flags[0]}: {', '.join(sizes)}")


def day_ahead(scratch: Path, _: Path | None) -> None:
    system = dmac.System.example("day-ahead", folder=scratch / "day").folder
    demo = median_of(lambda: timed("demo")[0])
    whole = median_of(lambda: timed("run", system)[0] + timed("verify", system)[0])
    print(f"dmac demo {demo:.2f} s; day-ahead run and verify {whole:.2f} s; ratio {whole / demo:.1f}")


def fleet(scratch: Path, _: Path | None) -> None:
    for size in (10_000, 30_000, 100_000):
        found = script("fleet.py", grid(scratch, size))
        each = 1e9 * found["seconds"] / found["links"]
        print(
            f"{size:,} agents: {found['rounds']} rounds, {1000 * found['seconds']:.2f} ms a round, "
            f"{each:.1f} ns a link, {found['mb']:.0f} MB"
        )


def delay(scratch: Path, _: Path | None) -> None:
    if reason := unavailable():
        print(f"skipped: {reason}")
        return
    system = shutil.copytree(grid(scratch, 14), scratch / "far")
    with Testbed(15) as testbed:
        prefixes = testbed.seat(system)
        testbed.delay(20, 0)
        for mode in ("none", "local", "shared", "exact", "paper"):
            with Cluster(system, [f"--privacy={mode}"], prefixes) as cluster:
                cluster.start()
                cluster.wait()
            outcome = read_result(agent_folder(system, "mg01")).outcome
            size = outcome.bytes_sent / outcome.rounds / len(cluster.neighbours["mg01"])
            print(f"{mode}: {outcome.rounds} rounds in {outcome.round_seconds:.2f} s; {size:.0f} bytes a message")


PARTS = {part.__name__: part for part in (sockets, disropt, rounds, startup, memory, day_ahead, fleet, delay)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--cases", type=click.Path(exists=True, path_type=Path), help="MATPOWER files, for the rounds part.")
def main(parts: tuple[str, ...], cases: Path | None) -> None:
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in parts or PARTS:
            print(f"== {name}")
            PARTS[name](Path(scratch), cases)


if __name__ == "__main__":
    main()
