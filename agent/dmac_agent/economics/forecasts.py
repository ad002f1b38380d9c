"""The values of an agent file that vary with time, each under a title such as `available of roofs`."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from dmac_agent.economics.agent_file import OWNER_PROFILES, AgentSpec
from dmac_agent.units import KINDS
from dmac_agent.units.base.unit import Profile, Unit
from dmac_protocol.slots import DAY


@dataclass(frozen=True)
class Forecast:
    """Evenly spaced values, each of which holds until the next. Times are in milliseconds."""

    first: int
    step: int
    values: list[float]
    repeats: bool = False

    @property
    def end(self) -> float:
        return math.inf if self.repeats else self.first + self.step * len(self.values)

    def covers(self, start: int, length: int) -> bool:
        return self.repeats or self.first <= start <= self.end - length

    def over(self, start: int, length: int, periods: int) -> list[float]:
        """The mean of each period. Past either end, the nearest whole day stands in, or else the nearest value."""
        return [self._mean(start + period * length, length) for period in range(periods)]

    def _mean(self, start: int, length: int) -> float:
        rows = range((start - self.first) // self.step, (start + length - 1 - self.first) // self.step + 1)
        edges = ((self.first + row * self.step, self._value(row)) for row in rows)
        return math.fsum((min(at + self.step, start + length) - max(at, start)) / length * x for at, x in edges)

    def _value(self, row: int) -> float:
        count, a_day = len(self.values), DAY // self.step
        cycle = count if self.repeats else a_day if DAY % self.step == 0 and a_day <= count else 1
        if row >= count:
            return self.values[count - cycle + (row - count) % cycle]
        return self.values[row if row >= 0 else row % cycle]


def labelled(spec: AgentSpec) -> Iterator[tuple[str, Unit]]:
    """Each unit under a label that no other has, whatever the letter case."""
    seen: Counter[str] = Counter()
    for label, unit in zip(spec.labels(), spec.units(), strict=True):
        seen[key := " ".join(label.casefold().split())] += 1
        yield label if seen[key] == 1 else f"{label} #{seen[key]}", unit


def with_profiles(spec: AgentSpec, change: Callable[[str, Profile], Profile]) -> AgentSpec:
    """`change` gets each title and its value, be that one number or one a period."""

    def changed(table: AgentSpec | Unit, keys: Iterable[str], ending: str) -> dict[str, Any]:
        return {key: change(key + ending, value) for key in keys if (value := getattr(table, key)) is not None}

    own = changed(spec, OWNER_PROFILES, "")
    own["demand_at"] = [(bus, change(f"demand at bus {bus}", x)) for bus, x in spec.demand_at]
    units = (replace(unit, **changed(unit, unit.profiles, f" of {label}")) for label, unit in labelled(spec))
    return replace(spec, **own).with_units(units)


def profiles_of(spec: AgentSpec) -> dict[str, Profile]:
    found: dict[str, Profile] = {}
    with_profiles(spec, found.setdefault)
    return found


def is_price(title: str) -> bool:
    return any(kind.profiles.get(title.split()[0]) == "price" for kind in KINDS.values())
