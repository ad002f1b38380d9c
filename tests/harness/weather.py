"""From a seed: a community, the faults that befall it, and a calm end in which all must agree again."""

import random
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac_protocol.links.memory import Packet
from harness.invariants import Broken
from harness.world import BEGINNING, LATENCY, World, seeded_secrets

SLOT_SECONDS = 8

_CALM_SLOTS = 8
_FAULTS_A_SLOT = 0.6
_IN_MEMORY = Path("/dev/shm")


@contextmanager
def community(seed: int, size: int, topology: str = "complete", **options: Any) -> Iterator[World]:
    """Owners with a generator each, and a demand that changes from slot to slot. `options` are those of a run."""
    rng = random.Random(f"owners {seed}")
    owners = [
        {
            "id": f"mg0{number}",
            "demand": [rng.uniform(4, 14), rng.uniform(4, 14)],
            "generator": [{"c2": rng.uniform(0.05, 0.2), "c1": number, "pmax": 30.0}],
        }
        for number in range(1, size + 1)
    ]
    with seeded_secrets(seed), tempfile.TemporaryDirectory(dir=_IN_MEMORY if _IN_MEMORY.is_dir() else None) as folder:
        whole = build.design(draft_from(owners, "played", 2, SLOT_SECONDS / 3600), topology)
        build.save(whole.with_options({"privacy": "exact"} | options), Path(folder) / "system")
        with closing(World(Path(folder) / "system")) as world:
            yield world


class Weather:
    """It keeps bringing faults about until `calm_from`. All of them have ended a few slots later."""

    def __init__(self, world: World, rng: random.Random, calm_from: float) -> None:
        self.faults: Counter[str] = Counter()
        self._world = world
        self._rng = rng
        self._calm_from = calm_from
        self._loss = rng.choice([0.0, 0.003, 0.02])
        self._cuts: list[tuple[set[str], set[str], float]] = []
        """Senders, the receivers that they cannot reach, and until when."""
        world.fate = self._fate
        world.at(world.slot_seconds * rng.uniform(0, 2), self._strike)

    def _fate(self, packet: Packet) -> list[float]:
        now, rng = self._world.now, self._rng
        for senders, receivers, until in self._cuts:
            if now < until and packet.sender in senders and packet.receiver in receivers:
                return []
        luck = rng.random() if now < self._calm_from else 1.0
        if luck < self._loss:
            self.faults["lost"] += 1
            return []
        if luck < 2 * self._loss:
            self.faults["late"] += 1
            return [self._seconds()]
        if luck < 3 * self._loss:
            self.faults["repeated"] += 1
            return [LATENCY, self._seconds()]
        return [LATENCY]

    def _seconds(self) -> float:
        """From a moment to three slots, with short times as likely as long ones."""
        return 3 * self._world.slot_seconds * 10 ** self._rng.uniform(-3, 0)

    def _strike(self) -> None:
        """Bring one fault about, and set the time of the next."""
        world, rng = self._world, self._rng
        if world.now >= self._calm_from:
            return
        fault = rng.choice([self._crash, self._crash_in_a_step, self._stop, self._pause, self._cut, self._set_clock])
        self.faults[fault.__name__.strip("_").replace("_", " ")] += 1
        fault(rng.choice(list(world.parties)))
        later = world.now + rng.expovariate(_FAULTS_A_SLOT / world.slot_seconds)
        if rng.random() < 0.7:  # Most of a slot is idle, and most faults should meet its roll call or its rounds.
            later += -(later + world.timetable.window) % world.slot_seconds + 10 ** rng.uniform(-2.7, -0.7)
        world.at(later, self._strike)

    def _crash(self, name: str) -> None:
        self._world.crash(name)
        self._start_again(name, after=self._seconds())

    def _crash_in_a_step(self, name: str) -> None:
        self._world.parties[name].fuse = self._rng.randrange(40)
        self._start_again(name, after=self._seconds())

    def _stop(self, name: str) -> None:
        self._world.ask_to_stop(name)
        self._start_again(name, after=self._seconds())

    def _start_again(self, name: str, after: float) -> None:
        """As a supervisor does, whenever it finds the party gone."""
        world, party = self._world, self._world.parties[name]
        if after == 0:
            world.start(name)
        if after or party.fuse is not None or party.stop:
            world.at(world.now + (after or 0.5), partial(self._start_again, name, after=0))

    def _pause(self, name: str) -> None:
        self._world.pause(name, self._seconds())

    def _cut(self, name: str) -> None:
        """Part the community in two, in one direction or in both."""
        world, rng = self._world, self._rng
        side = {name} | {other for other in world.parties if rng.random() < 0.2}
        rest = world.parties.keys() - side
        until = world.now + self._seconds()
        cuts = rng.choice([[(side, rest)], [(rest, side)], [(side, rest), (rest, side)]])
        self._cuts = [cut for cut in self._cuts if cut[2] > world.now] + [(*cut, until) for cut in cuts]

    def _set_clock(self, name: str) -> None:
        world = self._world
        world.set_clock(name, self._rng.choice([-1, 1]) * self._seconds())
        world.at(world.now + self._seconds(), partial(world.set_clock, name, 0.0))


def play(seed: int, slots: int) -> Counter[str]:
    """Play so many slots under faults, and then a calm. Returns counts of the faults and of the plans' statuses."""
    rng = random.Random(seed)
    size = rng.choice([3, 3, 3, 4, 4, 5])
    options = {
        "colluders": 0 if size == 3 else 1,  # So that the others can go on while one is away.
        "privacy": rng.choice(["exact", "exact", "shared", "none"]),
        "rule": "totals",
        "topology": rng.choice(["complete", "ring"]),
        "stand_ins": rng.random() < 0.7,
        "epsilon": 1000.0,
    }
    with community(seed, size, **options) as world:
        weather = Weather(world, rng, calm_from=slots * world.slot_seconds)
        try:
            world.play_until((slots + _CALM_SLOTS + 0.1) * world.slot_seconds)
            _require_recovery(world)
        except Exception as error:
            again = f"scripts/simulate_slots.py --first {seed} --seeds 1 --slots {slots}"
            error.add_note(f"At {world.now:.3f} s of seed {seed}. To play it again: {again}")
            raise
        calm_from = 1000 * (BEGINNING + slots * world.slot_seconds)
        by_slot = [plans for slot, plans in world.invariants.plans.items() if slot < calm_from]
        return weather.faults + Counter(plan.status for plans in by_slot for plan in plans.values())


def _require_recovery(world: World) -> None:
    plans = world.invariants.plans[world.timetable.slot_at(int(1000 * (BEGINNING + world.now)))]
    for name in world.network.ids:
        plan = plans.get(name)
        if plan is None or plan.status != "agreed":
            raise Broken("all agree once the faults have ended", f"{name}: {plan.reason if plan else 'it has no plan'}")
