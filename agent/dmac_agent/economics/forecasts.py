"""The values of an agent file that vary with time, each under a title such as `available of roofs`."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from dmac_agent.economics.agent_file import OWNER_PROFILES, AgentSpec
from dmac_agent.units import KINDS
from dmac_agent.units.base.slot import Wanted
from dmac_agent.units.base.table import Quantity
from dmac_agent.units.base.unit import Profile, Unit
from dmac_protocol.network import Network
from dmac_protocol.slots import DAY, length_of, parse_instant


@dataclass(frozen=True)
class Forecast:
    """Evenly spaced values, each of which holds until the next; NaN where there is none. Times are in ms."""

    first: int
    step: int
    values: list[float]
    repeats: bool = False

    @property
    def end(self) -> float:
        return math.inf if self.repeats else self.first + self.step * len(self.values)

    def covers(self, start: int, length: int) -> bool:
        return self.repeats or self.first <= start <= self.end - length

    def around(self, start: int) -> "Forecast":
        """The stretch with no NaN that holds this time, or else the last one before it."""
        known = [row for row, value in enumerate(self.values) if not math.isnan(value)]
        if len(known) == len(self.values) or not known:
            return self
        low = high = max(bisect_right(known, (start - self.first) // self.step) - 1, 0)
        while low and known[low - 1] == known[low] - 1:
            low -= 1
        while high + 1 < len(known) and known[high + 1] == known[high] + 1:
            high += 1
        return Forecast(self.first + known[low] * self.step, self.step, self.values[known[low] : known[high] + 1])

    def over(self, start: int, length: int, periods: int) -> list[float]:
        """The mean of each period. Past either end, the nearest whole day stands in, or else the nearest value."""
        return [self._mean(start + period * length, length) for period in range(periods)]

    def _mean(self, start: int, length: int) -> float:
        rows = range((start - self.first) // self.step, (start + length - 1 - self.first) // self.step + 1)
        edges = ((self.first + row * self.step, self._value(row)) for row in rows)
        return math.fsum((min(at + self.step, start + length) - max(at, start)) / length * x for at, x in edges)

    def _value(self, row: int) -> float:
        count = len(self.values)
        a_day = DAY // self.step
        if self.repeats:
            cycle = count
        elif DAY % self.step == 0 and a_day <= count:
            cycle = a_day
        else:
            cycle = 1
        if row >= count:
            return self.values[count - cycle + (row - count) % cycle]
        return self.values[row if row >= 0 else row % cycle]


def forecast_of(values: list[float], first: str | None, hours: float) -> Forecast:
    """A list of an agent file as a forecast. With no date it repeats, from its clock time or else from midnight UTC."""
    if (dated := parse_instant(first)) is not None:
        return Forecast(dated, length_of(hours), values)
    clock = parse_instant(f"1970-01-01T{first}") if ":" in (first or "") else None
    return Forecast(clock or 0, length_of(hours), values, repeats=True)


def lists_begin(spec: AgentSpec, network: Network) -> str | None:
    """When the lists of an agent file begin. A service's `times` are one owner's, and say nothing of another's."""
    if spec.first_time:
        return spec.first_time
    return network.times[0] if network.times and not network.service else None


def labelled(spec: AgentSpec) -> Iterator[tuple[str, Unit]]:
    """Each unit under a label that no other has, whatever the letter case."""
    seen: Counter[str] = Counter()
    for label, unit in zip(spec.labels(), spec.units(), strict=True):
        key = " ".join(label.casefold().split())
        seen[key] += 1
        yield label if seen[key] == 1 else f"{label} #{seen[key]}", unit


def with_profiles(spec: AgentSpec, change: Callable[[str, Profile], Profile]) -> AgentSpec:
    """The same file with every profile changed.

    `change` gets each title and its value, be that one number or one a period.
    """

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


def wanted_profiles(spec: AgentSpec) -> dict[str, Wanted]:
    return {title: Wanted(quantity_of(title)) for title in profiles_of(spec)}


def wanted_readings(spec: AgentSpec) -> dict[str, Wanted]:
    wanted = {"demand": Wanted("power")}
    for label, unit in labelled(spec):
        for what, column in unit.readings().items():
            wanted[f"{what} of {label}"] = column
    return wanted


def quantity_of(title: str) -> Quantity:
    key = title.split()[0]
    return next((kind.profiles[key] for kind in KINDS.values() if key in kind.profiles), "power")
