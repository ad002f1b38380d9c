"""Serves many slots as separate processes, which are killed, paused and restarted at random, and checks the plans."""

import json
import random
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

from dmac.studies.served_slots import ServedSlots
from dmac.systems import build
from dmac.systems.horizon import read_source
from dmac.systems.importers import ImportOptions
from dmac_protocol.layout import agent_folder
from dmac_protocol.slots import Span, label_of, parse_instant
from harness.cluster import Cluster
from harness.community import community, write_tables

START = parse_instant("2026-01-05T00:00Z")
HOUR = 3_600_000
STEADY = "utility"
"""This owner is paused but never killed, so its memory shows the whole span. The coordinator is spared from halfway."""


def service(folder: Path, seed: int, slots: int, horizon: int, owners: int = 5) -> Path:
    """Saves a made-up community with profiles for so many hourly slots, and returns its system's folder."""
    units, profiles = write_tables(community(seed, owners=owners, days=(slots + horizon) // 24 + 1), folder, START)
    draft = read_source(units, ImportOptions(profiles=[profiles], horizon=horizon))
    build.save(build.design(draft, privacy="exact"), folder / "system", draft.forecasts)
    return folder / "system"


def slots_done(system: Path, name: str) -> int:
    path = agent_folder(system, name) / "plan.json"
    if not path.exists():
        return 0
    latest = parse_instant(json.loads(path.read_text())["slot"])
    return (latest - START) // HOUR + 1


@dataclass
class _Fault:
    kind: Literal["killed", "paused"]
    until: float


class _Usage(NamedTuple):
    megabytes: float
    open_files: int


def _cause(cluster: Cluster, name: str, kind: str) -> None:
    if kind == "killed":
        cluster.kill(name)
    else:
        cluster.processes[name].send_signal(signal.SIGSTOP)


def _cure(cluster: Cluster, name: str, kind: str) -> None:
    if kind == "killed":
        cluster.start(name)
    else:
        cluster.processes[name].send_signal(signal.SIGCONT)


def _usage_of(pid: int) -> _Usage:
    process = psutil.Process(pid)
    return _Usage(process.memory_info().rss / 2**20, process.num_fds())


def chaos(system: Path, slots: int, seed: int, every: int, patience: float = 3.0) -> dict:
    """Serves the slots under faults. Returns what `verify` finds, with the faults and the memory and files in use.

    A fault comes about once in `every` slots, and lasts for up to twice the patience.
    """
    rng = random.Random(seed)
    faults = {"killed": 0, "paused": 0}
    usage: dict[str, list[_Usage]] = {STEADY: [], "coordinator": []}
    flags = [f"--start={label_of(START)}", f"--slots={slots}", "--fast", f"--patience={patience}"]
    with Cluster(system, flags, serve=True) as cluster:
        cluster.start()
        down: dict[str, _Fault] = {}
        next_fault = every
        deadline = time.monotonic() + 60 + 3 * slots
        while down or any(cluster.is_running(name) for name in cluster.network.ids):
            assert time.monotonic() < deadline, "the service hangs"
            time.sleep(0.02)
            done = slots_done(system, STEADY)

            for name, fault in list(down.items()):
                if time.monotonic() > fault.until:
                    _cure(cluster, name, fault.kind)
                    del down[name]

            if next_fault <= done < slots - every:
                name = rng.choice(sorted(cluster.processes.keys() - down.keys()))
                next_fault = done + rng.randint(1, 2 * every)
                is_spared = name == STEADY or (name == "coordinator" and done > slots / 2)
                kind = "paused" if is_spared or rng.random() < 0.4 else "killed"
                time.sleep(rng.random() / 5)
                _cause(cluster, name, kind)
                down[name] = _Fault(kind, until=time.monotonic() + rng.uniform(0, 2 * patience))
                faults[kind] += 1

            for name, since in ((STEADY, 0.1), ("coordinator", 0.6)):
                is_watched = since * slots < done < slots - 1
                if is_watched and name not in down and cluster.is_running(name):
                    usage[name].append(_usage_of(cluster.processes[name].pid))
        statuses = cluster.wait(*cluster.network.ids)
        faulted = [name for name in cluster.processes if "Traceback" in cluster.output(name)]
    summary = ServedSlots.load(system, cluster.network, Span(START, slots, True)).verification(system)
    return summary | {
        "faults": faults,
        "exit_statuses": statuses,
        "internal_faults": faulted + [str(path) for path in system.glob("agents/*/error.log")],
        "megabytes": {name: [round(samples[at].megabytes, 1) for at in (0, -1)] for name, samples in usage.items()},
        "most_open_files": {name: max(each.open_files for each in samples) for name, samples in usage.items()},
    }
