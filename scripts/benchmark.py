"""Every figure of docs/performance.md, side by side on this machine.

    scripts/venv bench && .venv/bin/python scripts/benchmark.py [PART ...] [--cases FOLDER]

DISROPT needs OpenMPI (Debian: openmpi-bin), and the delay part needs root. For the feeders, see feeders.py.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the dmac command does.

import importlib.util
import json
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import click
import numpy as np
import psutil
from msgspec.structs import replace

import dmac
import feeders as simbench
import find_harness  # noqa: F401
from bench import rival
from bench.critical_path import critical_path
from dmac.operation.launch import dmac_command
from dmac.studies.audit import curve_recovery
from dmac.studies.reference import conic, solve
from dmac.studies.simulation import simulate
from dmac.systems import build
from dmac.systems.draft import Draft
from dmac.systems.examples import microgrids
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.storage.results import read_result
from dmac_coordinator.runlog import read_log
from dmac_protocol.grid_schema import Limit
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import load_network, save_network, with_options
from feeders import FEEDERS, feeder, town
from harness import chaos
from harness.cluster import Cluster, wait_until
from harness.community import street
from harness.release import earlier_release
from harness.testbed import Testbed, unavailable

HERE = Path(__file__).parent
REPEATS = 5
DAY = 110
LONG_RUN = ["--privacy=paper", "--q=0.9999", "--d-zeta=0.1"]  # Noise that outlasts the run: every round draws it.


def grid(scratch: Path, size: int) -> Path:
    """The demo's generators with a = 1, on the default graph. Each size is made once."""
    folder = scratch / f"grid{size}"
    if not folder.exists():
        columns = {key: [agent["generator"][0][key] for agent in microgrids(size)] for key in ("c2", "c1", "pmax")}
        dmac.System.from_arrays(**columns, demand=16.5, folder=folder)
    return folder


def timed(*arguments: object, program: list[str] | None = None) -> tuple[float, dict]:
    """Runs a command of this release, or of `program`. Returns its seconds and its JSON."""
    began = time.perf_counter()
    command = [*(program or dmac_command()), *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    seconds = time.perf_counter() - began
    summary = json.loads(done.stdout)
    if summary["status"] == "failed":
        raise RuntimeError(done.stderr)
    return seconds, summary


def exactly(system: Path, program: list[str] | None = None) -> dict:
    """The summary of a run in `exact` mode, which must converge."""
    summary = timed("run", system, "--privacy=exact", program=program)[1]
    if summary["status"] != "converged":
        raise RuntimeError(summary["message"])
    return summary


def saved(scratch: Path, draft: Draft) -> Path:
    folder = Path(tempfile.mkdtemp(dir=scratch)) / "system"
    build.save(build.design(draft, privacy="exact"), folder)
    return folder


def for_earlier_releases(system: Path) -> Path:
    """A copy with no key that they would refuse. The system must hold no result yet."""
    copy = shutil.copytree(system, system.with_name(f"{system.name}-old"))
    network = load_network(system)
    solver = replace(network.solver, search=None, stand_ins=False, tie_break=0.0)
    save_network(copy, replace(network, solver=solver, essential=[], display=None))
    path = copy / "network.toml"
    path.write_text(re.sub(r"(?m)^(stand_ins|tie_break) = .*\n", "", path.read_text()))  # They are always spelled out.
    return copy


def median_of(measure: Callable[[], float]) -> float:
    return statistics.median(measure() for _ in range(REPEATS))


def script(name: str, *arguments: object) -> object:
    """Runs a script of bench/, and returns the JSON that it prints."""
    command = [sys.executable, str(HERE / "bench" / name), *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout)


def rate(system: Path, rounds: int, program: list[str] | None = None) -> float:
    """Rounds a second, in paper mode."""
    summary = timed("run", system, *LONG_RUN, f"--max-rounds={rounds}", program=program)[1]
    return summary["rounds"] / summary["round_seconds"]


def side_by_side(first: Callable[[], float], second: Callable[[], float], repeats: int = REPEATS) -> str:
    """Both medians and their ratio, from runs taken in turn, with the range of the pairs' ratios."""
    pairs = [(first(), second()) for _ in range(repeats)]
    one, other = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(left / right for left, right in pairs)
    return f"{one:.4g} against {other:.4g}; ratio {one / other:.3g} ({ratios[0]:.3g} to {ratios[-1]:.3g})"


def sockets(scratch: Path, _: Path | None) -> None:
    for size, rounds in ((14, 3000), (140, 100)):
        system = grid(scratch, size)
        found = side_by_side(partial(rate, system, rounds), partial(script, "bare.py", system, rounds))
        print(f"{size} processes, rounds/s against the bare loop: {found}")


def mpyc(scratch: Path, _: Path | None) -> None:
    system = grid(scratch, 14)
    found = side_by_side(lambda: script("secure_sums.py", system)["seconds"], lambda: exactly(system)["round_seconds"])
    print(f"seconds in the protocol, MPyC against ours: {found}; {exactly(system)['totals']} totals")


def release(scratch: Path, _: Path | None) -> None:
    old = earlier_release(scratch, 1)

    def twins(size: int) -> tuple[Path, Path]:
        return for_earlier_releases(grid(scratch / "unused", size)), grid(scratch, size)

    then, now = twins(14)
    found = side_by_side(partial(rate, now, 1000), partial(rate, then, 1000, old), 3 * REPEATS)
    print(f"paper mode's rounds/s, now against release 1: {found}")
    then, now = twins(140)
    found = side_by_side(lambda: exactly(then, old)["round_seconds"], lambda: exactly(now)["round_seconds"])
    print(f"140 processes, seconds in rounds, release 1 against now: {found}")


def central_seconds(whole: WholeSystem) -> tuple[float, float]:
    """The reference's time, and the part of it that is Clarabel's own."""
    with mock.patch.object(conic, "_solve_qp", wraps=conic._solve_qp) as solver:
        began = time.process_time()
        solve(whole)
        built = time.process_time()
    conic._solve_qp(*solver.call_args.args)
    return built - began, time.process_time() - built


def feeders(scratch: Path, _: Path | None) -> None:
    for name in ("LV1.101", "LV6.201"):
        system = saved(scratch, feeder(name, DAY))
        whole = WholeSystem.load(system)
        then = timed("run", for_earlier_releases(system), program=earlier_release(scratch, 2))[1]
        runs = [exactly(system) for _ in range(REPEATS)]
        now = sorted(runs, key=lambda run: run["round_seconds"])[REPEATS // 2]
        path = sorted(critical_path(whole, seed) for seed in range(REPEATS))[REPEATS // 2]
        reference, clarabel = np.median([central_seconds(whole) for _ in range(REPEATS)], axis=0)
        print(
            f"{name}, {len(whole.owners)} owners: {now['totals']} totals in {now['round_seconds']:.2f} s; release 2 "
            f"{then['status']} after {then['totals']} in {then['round_seconds']:.1f} s; "
            f"ratio {then['round_seconds'] / now['round_seconds']:.1f}; {timed('verify', system)[1]['message']}\n"
            f"  critical path {path.seconds:.3f} s; the reference {reference:.3f} s, of which Clarabel "
            f"{clarabel:.3f} s; ratio to Clarabel {path.seconds / clarabel:.2f}"
        )


def feeder_days(scratch: Path, _: Path | None) -> None:
    totals = []
    errors = []
    for number, day in enumerate(range(3, 363, 10)):
        found = simulate(build.design(feeder(FEEDERS[number % len(FEEDERS)], day), privacy="exact"), 1, day)
        totals.append(int(found.rounds[0]))
        errors.append(abs(found.cost[0] / found.reference.cost - 1))
    print(
        f"{len(totals)} days: {min(totals)} to {max(totals)} totals, median {np.median(totals):g}; "
        f"cost off by at most {np.max(errors):.0e}"
    )


def week(scratch: Path, _: Path | None) -> None:
    for days in (1, 7):
        system = saved(scratch, feeder("LV1.101", DAY, days))
        peak = script("peak.py", *dmac_command("run", str(system)))
        verified = timed("verify", system)[1]
        stored = statistics.median(path.stat().st_size for path in system.glob("agents/*/result.json"))
        print(
            f"{96 * days} periods: {verified['totals']} totals in {verified['round_seconds']:.1f} s; largest process "
            f"{peak:.0f} MB; an owner's result {stored / 1e6:.1f} MB; {verified['message']}"
        )


def thousand(scratch: Path, _: Path | None) -> None:
    whole = build.design(town(1000, DAY), privacy="exact")
    found = simulate(whole, 1, 0)
    path = critical_path(whole)
    print(
        f"1,000 owners: {found.rounds[0]} totals in simulate, cost off by "
        f"{abs(found.cost[0] / found.reference.cost - 1):.0e}; with masks, {path}; "
        f"Clarabel {central_seconds(whole)[1]:.2f} s"
    )


def leaks(scratch: Path, _: Path | None) -> None:
    """The audit's table of units, summed over five streets of each size. The last have one home behind a feeder."""
    lane = [Limit(name="lane", owners=["home2"], import_max=1.0)]
    for (owners, limits), search in product(((4, []), (14, []), (54, []), (14, lane)), ("newton", "splitting")):
        sums: defaultdict[str, Counter] = defaultdict(Counter)
        for seed in range(5):
            whole = build.design(street(seed, owners, engines=True), privacy="exact").with_options({"search": search})
            whole = WholeSystem(replace(whole.network, limits=limits), whole.owners)
            for name, found in curve_recovery(whole, parameters_for(whole.network), 2, seed)["units"].items():
                sums[name].update(found | {"named": len(found["named"])})
        for name, counts in sums.items():
            print(
                f"{owners} owners, {len(limits)} feeders, {search}, {name}: "
                + ", ".join(f"{k} {v:.3g}" for k, v in counts.items())
            )


def service(scratch: Path, _: Path | None) -> None:
    for seed in range(4):
        folder = scratch / f"service{seed}"
        folder.mkdir()
        system = chaos.service(folder, seed, slots=168, horizon=24)
        seconds, _ = timed("serve", system, "--slots=168", "--fast")
        found = timed("verify", system)[1]
        gap = found["cost"] / found["optimal_cost"] - 1
        print(
            f"seed {seed}: {found['agreed']} slots agreed in {seconds:.0f} s, at {gap:+.3%}; "
            f"imbalance {found['largest_imbalance']:.1e} MW, level jump {found['largest_level_jump']:.1e} MWh"
        )


def disropt(scratch: Path, _: Path | None) -> None:
    if not (importlib.util.find_spec("disropt") and shutil.which("mpirun")):
        print("skipped: DISROPT or mpirun is not installed")
        return
    system = grid(scratch, 14)
    task, optimum = rival.task_for(system)
    task = rival.tuned(task, optimum)
    theirs = rival.run(task, optimum, scratch)
    seconds = median_of(lambda: timed("run", system, "--privacy=none")[0])
    print(f"DISROPT, step {task['gain']:.3g}/(k+1)^{task['decay']:.2g}, {task['rounds']} rounds: {theirs}")
    print(f"whole command: {seconds:.2f} s against {theirs['seconds']:.1f} s, {theirs['seconds'] / seconds:.0f} times")


def rounds(scratch: Path, cases: Path | None) -> None:
    def steps(system: dmac.System, mode: str) -> int:
        found = system.simulate(REPEATS, privacy=mode)
        if not np.allclose(found.cost, found.reference.cost, rtol=1e-6, atol=0):
            raise RuntimeError(f"{system} missed the optimum")
        return int(np.median(found.rounds))

    for path in sorted(cases.glob("*.m")) if cases else ():
        try:
            units = dmac.System.from_file(path, per_unit=True)
            wired = dmac.System.from_file(path, agents=8, lines="critical")
        except dmac.DmacError as error:
            print(f"skipped: {error}")
            continue
        print(
            f"{path.stem}: {len(units.ids)} agents; {steps(units, 'none')} rounds, {steps(units, 'exact')} totals, "
            f"{steps(wired, 'exact')} with lines"
        )


def startup(scratch: Path, _: Path | None) -> None:
    def seconds(size: int) -> float:
        """From the command's start until the last agent has played its first round."""
        began = time.time()
        system = grid(scratch, size)
        run = timed("run", system, "--max-rounds=1")[1]["run"]
        return max(entry["time"] for entry in read_log(system, run) if entry["event"] == "outcome") - began

    for size in (14, 140):
        grid(scratch, size)  # Made here, so that making it is not timed.
    few = median_of(lambda: seconds(14))
    many = median_of(lambda: seconds(140))
    print(f"a run of one round: 14 agents {few:.2f} s, 140 agents {many:.2f} s; ratio {many / few:.1f}")


def memory(scratch: Path, _: Path | None) -> None:
    for flags in (LONG_RUN, ["--privacy=local"]):
        with Cluster(grid(scratch, 4), [*flags, "--alpha=1e-9", "--max-rounds=25000"]) as cluster:
            cluster.start()
            agent = psutil.Process(cluster.processes["mg01"].pid)
            sizes = []
            for mark in (1000, 20_000):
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
    for size, mode in ((100, "exact"), (10_000, "exact"), (100_000, "exact"), (100_000, "local")):
        found = script("fleet.py", grid(scratch, size), mode)
        network = with_options(load_network(grid(scratch, size)), {"privacy": mode})
        hops = parameters_for(network).totals_and_hops(found["rounds"])[1]
        print(
            f"{size:,} agents, {mode}: {found['status']} after {found['rounds']} totals or rounds, {hops} hops, "
            f"{found['seconds']:.1f} s, {found['mb']:.0f} MB"
        )


def delay(scratch: Path, _: Path | None) -> None:
    if reason := unavailable() or simbench.unavailable():
        print(f"skipped: {reason}")
        return
    hour = shutil.copytree(grid(scratch, 14), scratch / "far")
    day = saved(scratch, feeder("LV6.201", DAY))
    runs = [(hour, "exact"), (hour, "local"), (hour, "paper")] + 3 * [(day, "exact")]
    for system, mode in runs:
        with Testbed(len(load_network(system).agents) + 1) as testbed:
            testbed.delay(20, 0)
            with Cluster(system, [f"--privacy={mode}"], testbed.assign_hosts(system)) as cluster:
                cluster.start()
                cluster.wait(seconds=600)
            result = read_result(agent_folder(system, cluster.network.ids[0]))
            outcome = result.outcome
            periods = cluster.network.periods
            print(
                f"{mode}, {periods} period(s): {result.status} after {outcome.rounds} totals or rounds, "
                f"{result.hops} hops, {outcome.round_seconds:.2f} s; {outcome.bytes_sent:,} bytes from one agent"
            )


PARTS = {
    part.__name__: part
    for part in (
        *(mpyc, disropt, release, feeders, feeder_days, week, thousand, leaks, service),
        *(sockets, rounds, startup, memory, day_ahead, fleet, delay),
    )
}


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
