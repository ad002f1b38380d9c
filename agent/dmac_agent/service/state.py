"""Where an owner's units stand when a slot begins: by its meters where they say, and else by its last plans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import asdict, replace

from dmac_agent.economics.agent_file import AgentSpec, Battery, Generator, ShortBattery, Unit, series
from dmac_agent.economics.checks import unit_fault
from dmac_agent.economics.forecasts import labelled, with_units
from dmac_agent.storage.plans import Plan
from dmac_protocol.layout import MEASURED_FILE
from dmac_protocol.slots import label_of, length_of

_ROUNDING = 1e-7
_FRESH_SLOTS = 2
_NEARLY = 0.999
"""The solver needs some room between its limits."""


class Reading(NamedTuple):
    time: int
    value: float


@dataclass
class State:
    """`plans` are the latest before the slot, oldest first. `readings` are by title, such as `level of store`."""

    slot: int
    periods: int
    known: int
    hours: float
    plans: Sequence[Plan]
    readings: Mapping[str, Reading]
    warnings: list[str] = field(default_factory=list)

    def applied_to(self, spec: AgentSpec) -> AgentSpec:
        return with_units(spec, self._started)

    def within_forecasts(self, spec: AgentSpec) -> AgentSpec:
        """No battery is staked on periods that the profiles do not cover."""

        def shortened(_: str, unit: Unit) -> Unit:
            is_short = isinstance(unit, Battery) and unit.end != "free" and self.known < self.periods
            return ShortBattery(**asdict(unit), periods=self.known) if is_short else unit

        return with_units(spec, shortened)

    def _started(self, label: str, unit: Unit) -> Unit:
        if isinstance(unit, Battery):
            return self._battery(label, unit)
        return self._ramped(label, unit) if isinstance(unit, Generator) and unit.ramp is not None else unit

    def _reading(self, title: str) -> Reading | None:
        """One that an earlier plan has long taken in is not used again."""
        reading, oldest = self.readings.get(title), self.slot - _FRESH_SLOTS * length_of(self.hours)
        if reading and self.plans and reading.time < min(oldest, self.plans[-1].start):
            self.warnings.append(f"{MEASURED_FILE}: the {title} of {label_of(reading.time)} is too old to use")
            return None
        return reading

    def _battery(self, label: str, unit: Battery) -> Battery:
        level = _planned_level(self.plans[-1], label, self.slot) if self.plans else None
        if reading := self._reading(f"level of {label}"):
            level = reading.value + self._planned_rise(label, reading.time)
            if not unit.min_level <= reading.value <= unit.energy:
                cure = "it is taken as full" if reading.value > unit.energy else "the plan charges it back"
                self.warnings.append(f"{MEASURED_FILE}: the level of {label} is outside its limits, so {cure}")
        start = min(max(unit.start if level is None else level, 0.0), unit.energy)
        if start > unit.min_level - _ROUNDING * unit.energy:
            start = max(start, unit.min_level)
        # The horizon ends where the file says, as far as its power gets it there, and not wherever it began.
        (lowest, highest), reach = unit.final_levels, _NEARLY * self.known * self.hours * unit.power * unit.efficiency
        if lowest < highest and lowest <= start + reach:
            return replace(unit, start=start, end="free")
        return replace(unit, start=start, end=min(max(lowest, start - reach), start + reach))

    def _planned_rise(self, label: str, since: int) -> float:
        """What the plans add to a level between then and the slot."""
        rise, edges = 0.0, [*(max(plan.start, since) for plan in self.plans), self.slot]
        for plan, span in zip(self.plans, pairwise(edges), strict=True):
            before, after = (_planned_level(plan, label, instant) or 0.0 for instant in span)
            rise += after - before
        return rise

    def _ramped(self, label: str, unit: Generator) -> Generator:
        low, high = series(unit.pmin, self.periods)[0], series(unit.pmax, self.periods)[0]
        output, last = unit.initial, self.plans[-1] if self.plans else None
        if last and (planned := last.unit(label)):
            output = planned.output[0] if last.expires == label_of(self.slot) else None
        if reading := self._reading(f"output of {label}"):
            # Since a reading from before the last slot, it has ramped toward that slot's plan.
            reach = (unit.ramp or 0.0) if last and reading.time < last.start else 0.0
            output = reading.value if output is None else min(max(output, reading.value - reach), reading.value + reach)
            if not min(low, 0.0) <= reading.value <= high:
                self.warnings.append(f"{MEASURED_FILE}: the output of {label} is outside its limits; check its unit")
        started = replace(unit, initial=output)
        if output is None or not unit_fault(started, self.periods, self.hours):
            return started
        self.warnings.append(f"{label} cannot ramp from its last output to its limits, so it is planned from those")
        nearest = replace(unit, initial=min(max(output, low), high))
        return replace(unit, initial=None) if unit_fault(nearest, self.periods, self.hours) else nearest


def _planned_level(plan: Plan, label: str, instant: int) -> float | None:
    """Once a plan has expired, the battery rests."""
    table, planned = dict(labelled(plan.inputs)).get(label), plan.unit(label)
    if not (isinstance(table, Battery) and planned and planned.level):
        return None
    share = min(plan.period_at(instant), 1.0)
    return (1 - share) * table.start + share * planned.level[0]
