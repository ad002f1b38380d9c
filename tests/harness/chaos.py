"""Serves many slots as separate processes, which are killed, paused and restarted at random, and checks the plans."""

import json
import random
import signal
import time
from pathlib import Path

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
"""It is paused but never killed, so its memory shows the whole span. So does the coordinator's, once it is spared."""


def service(folder: Path, seed: int, slots: int, horizon: int, owners: int = 5) -> Path:
    units, profiles = write_tables(community(seed, owners=owners, days=(slots + horizon) // 24 + 1), folder, START)
    draft = read_source(units, ImportOptions(profiles=[profiles], horizon=horizon))
    build.save(build.design(draft, privacy="exact"), folder / "system", draft.forecasts)
    return folder / "system"


def slots_done(system: Path, name: str) -> int:
    path = agent_folder(system, name) / "plan.json"
    return (parse_instant(json.loads(path.read_text())["slot"]) - START) // HOUR + 1 if path.exists() else 0


def chaos(system: Path, slots: int, seed: int, every: int, patience: float = 3.0) -> dict:
    """A fault comes about once in `every` slots, and lasts for up to twice the patience."""
    rng, faults, usage = random.Random(seed), {"killed": 0, "paused": 0}, {STEADY: [], "coordinator": []}
    flags = [f"--start={label_of(START)}", f"--slots={slots}", "--fast", f"--patience={patience}"]
    with Cluster(system, flags, serve=True) as cluster:
        cluster.start()
        down: dict[str, tuple[float, str]] = {}
        next_fault, deadline = every, time.monotonic() + 60 + 3 * slots
        while down or any(cluster.processes[name].poll() is None for name in cluster.network.ids):
            assert time.monotonic() < deadline, "the service hangs"
            time.sleep(0.02)
            done = slots_done(system, STEADY)
            for name, (until, fault) in list(down.items()):
                if time.monotonic() > until:
                    cluster.start(name) if fault == "killed" else cluster.processes[name].send_signal(signal.SIGCONT)
                    del down[name]
            if next_fault <= done < slots - every:
                name, next_fault = (
                    rng.choice(sorted(cluster.processes.keys() - down.keys())),
                    done + rng.randint(1, 2 * every),
                )
                is_spared = name == STEADY or (name == "coordinator" and done > slots / 2)
                fault = "paused" if is_spared or rng.random() < 0.4 else "killed"
                time.sleep(rng.random() / 5)
                cluster.kill(name) if fault == "killed" else cluster.processes[name].send_signal(signal.SIGSTOP)
                down[name], faults[fault] = (time.monotonic() + rng.uniform(0, 2 * patience), fault), faults[fault] + 1
            for name, since in ((STEADY, 0.1), ("coordinator", 0.6)):
                if since * slots < done < slots - 1 and name not in down and cluster.processes[name].poll() is None:
                    process = psutil.Process(cluster.processes[name].pid)
                    usage[name].append((process.memory_info().rss / 2**20, process.num_fds()))
        statuses = cluster.wait(*cluster.network.ids)
        faulted = [name for name in cluster.processes if "Traceback" in cluster.output(name)]
    summary = ServedSlots.load(system, cluster.network, Span(START, slots, True)).verification(system)
    return summary | {
        "faults": faults,
        "exit_statuses": statuses,
        "internal_faults": faulted + [str(path) for path in system.glob("agents/*/error.log")],
        "megabytes": {name: [round(samples[at][0], 1) for at in (0, -1)] for name, samples in usage.items()},
        "most_open_files": {name: max(files for _, files in samples) for name, samples in usage.items()},
    }
