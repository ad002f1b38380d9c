"""Serves a real feeder on the clock, one network namespace a party, under kills, partitions and clock steps.

Each quarter hour is played in a few seconds, and the batteries hold that much less. It needs root.
"""

import argparse
import json
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from msgspec.structs import replace as changed

import feeders
import find_harness  # noqa: F401
from dmac.studies.served_slots import ServedSlots
from dmac.systems import build
from dmac.systems.horizon import over_horizon
from dmac_protocol.layout import agent_folder
from dmac_protocol.slots import Span, label_of, now, parse_instant
from harness import testbed
from harness.clocks import Clocks
from harness.cluster import Cluster

_START_UP = 45_000
"""Milliseconds in which all parties can start before the first slot."""
_EVERY = 7
"""A fault begins once in so many slots, on average, and lasts for up to three."""


def make(system: Path, slots: int, length: int, horizon: int) -> int:
    """Saves the feeder with slots of `length` milliseconds that begin soon, and returns the first slot."""
    draft = feeders.feeder("LV4.101", 110, days=(slots + horizon) // 96 + 1)
    share = length / 900_000
    specs = [
        changed(spec, battery=[changed(x, energy=x.energy * share, start=x.start * share) for x in spec.battery])
        for spec in draft.specs
    ]
    first = (now() + _START_UP) // length * length
    times = [label_of(first + period * length) for period in range(draft.periods)]
    draft = over_horizon(replace(draft, specs=specs, hours=length / 3_600_000, times=times), horizon, "the feeder")
    build.save(build.design(draft, privacy="exact"), system, draft.forecasts)
    return first


class Trial:
    """The faults and the checks of a running cluster. Each method that causes a fault returns its cure."""

    def __init__(self, cluster: Cluster, hosts: testbed.Testbed, clocks: Clocks, seed: int) -> None:
        self._cluster = cluster
        self._hosts = hosts
        self._clocks = clocks
        self._rng = random.Random(seed)

        self._ids = cluster.network.ids
        self._started = dict.fromkeys(cluster.network.ids, 0.0)

        self.faults = Counter[str]()
        self.invalid = list[str]()
        self.checked = 0

    def kill(self) -> Callable[[], None]:
        name = self._rng.choice(self._ids)
        self._cluster.kill(name)

        def restart() -> None:
            self._cluster.start(name)
            self._started[name] = time.time()

        return restart

    def partition(self) -> Callable[[], None]:
        """Up to five owners are cut off from the rest and from the coordinator."""
        cut = self._rng.sample(range(1, len(self._ids) + 1), self._rng.randint(1, 5))
        addresses = f"{{ {', '.join(map(self._hosts.ipv4, cut))} }}"
        drop_the_rest = f"ip saddr != {addresses} drop"
        drop_the_cut = f"ip saddr {addresses} drop"
        rules = [drop_the_rest if host in cut else drop_the_cut for host in range(len(self._ids) + 1)]
        self._filter(rules)
        return lambda: self._filter([""] * len(rules))

    def _filter(self, rules: list[str]) -> None:
        for host, rule in enumerate(rules):
            self._hosts.filter(host, rule)

    def clock_step(self) -> Callable[[], None]:
        name = self._rng.choice(self._ids)

        def step(seconds: float) -> None:
            self._clocks.set(name, seconds)
            self._started[name] = time.time()

        step(self._rng.choice([-3600, -60, 60, 86_400]))
        return lambda: step(0)

    def check_plans(self, slot: int, seconds: float) -> None:
        """Notes each owner whose plan is not valid now, by its own clock.

        An owner is checked only once it has run for `seconds` since it was started or its clock was stepped.
        """
        for name in self._ids:
            if self._cluster.is_running(name) and time.time() - self._started[name] > seconds:
                plan = json.loads((agent_folder(self._cluster.system, name) / "plan.json").read_text())
                self.checked += 1
                own_time = now() + 1000 * self._clocks.offsets[name]
                if not parse_instant(plan["slot"]) <= own_time < parse_instant(plan["expires"]):
                    self.invalid.append(f"{name} in slot {slot}")

    def play(self, first: int, slots: int, length: int) -> None:
        """Causes one fault at a time, and checks the plans. The coordinator is down for the third quarter."""
        cure = None
        next_change = 3
        for slot in range(slots):
            _sleep_until(first + (slot + 0.2) * length)
            self.check_plans(slot, length / 1000)
            _sleep_until(first + (slot + self._rng.uniform(0.2, 1)) * length)
            if slot == slots // 2:
                self._cluster.kill("coordinator")
            elif slot == 3 * slots // 4:
                self._cluster.start("coordinator")
            if slot >= next_change and cure:
                cure()
                cure = None
                next_change = slot + self._rng.randint(1, 2 * _EVERY - 5)
            elif next_change <= slot < slots - 4:
                fault = self._rng.choice([self.kill, self.partition, self.clock_step])
                cure = fault()
                next_change = slot + self._rng.randint(1, 3)
                self.faults[fault.__name__] += 1
                print(f"slot {slot}: {fault.__name__} until {next_change}", flush=True)


def _sleep_until(instant: float) -> None:
    time.sleep(max(instant / 1000 - time.time(), 0))


def trial(folder: Path, slots: int, seconds: int, horizon: int, seed: int) -> dict:
    system = folder / "system"
    length = 1000 * seconds
    first = make(system, slots, length, horizon)
    with testbed.Testbed(41) as hosts:
        prefixes = hosts.assign_hosts(system)
        clocks = Clocks(folder, list(prefixes))
        prefixes = {name: prefix + clocks.prefixes[name] for name, prefix in prefixes.items()}
        # With no --slots, an owner whose clock runs ahead does not take the trial to be over.
        with Cluster(system, [], prefixes, serve=True) as cluster:
            cluster.start()
            played = Trial(cluster, hosts, clocks, seed)
            played.play(first, slots, length)
            faulted = [name for name in cluster.processes if "Traceback" in cluster.output(name)]
    summary = ServedSlots.load(system, cluster.network, Span(first, slots)).verification(system)
    return summary | {
        "faults": played.faults,
        "plans_checked": played.checked,
        "invalid_plans": played.invalid,
        "internal_faults": faulted + [str(path) for path in system.glob("agents/*/error.log")],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("slots", 200), ("seconds", 6), ("horizon", 48), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, help="keep the system here")
    given = parser.parse_args()
    if reason := testbed.unavailable() or feeders.unavailable():
        parser.error(reason)
    with tempfile.TemporaryDirectory() as scratch:
        found = trial(given.folder or Path(scratch), given.slots, given.seconds, given.horizon, given.seed)
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
