"""What the service knows of one unit when it plans a slot. Times are in milliseconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from msgspec import Struct

from dmac_agent.units.base.table import Quantity
from dmac_protocol.size_limits import MAX_NUMBER
from dmac_protocol.slots import label_of, length_of

_FRESH_SLOTS = 2
_SENSOR_ERROR = 0.05


class PlannedUnit(Struct):
    """A store's `level` and what a flexible load is still `owed`, in MWh, and °C, are for the end of each period."""

    name: str
    kind: str
    output: list[float]
    supply: list[float]
    level: list[float] | None
    owed: list[float] | None
    temperature: list[float] | None = None

    def from_period(self, done: int) -> "PlannedUnit":
        rests = (each and each[done:] for each in (self.level, self.owed, self.temperature))
        return PlannedUnit(self.name, self.kind, self.output[done:], self.supply[done:], *rests)


class Wanted(NamedTuple):
    """A column that a table may have: its quantity, and what a per cent would be of."""

    quantity: Quantity
    capacity: float | None = None
    possible: tuple[float, float] = (-MAX_NUMBER, MAX_NUMBER)
    """A reading outside these is a sensor's fault."""
    words: Mapping[str, float] = {}

    @classmethod
    def level(cls, capacity: float) -> "Wanted":
        return cls("energy", capacity, (-_SENSOR_ERROR * capacity, (1 + _SENSOR_ERROR) * capacity))


class Reading(NamedTuple):
    time: int
    value: float


class Earlier(NamedTuple):
    """An earlier plan, with the unit as it stood then and its part in that plan, if it had one."""

    start: int
    hours: float
    unit: Any
    planned: PlannedUnit | None

    def period_at(self, instant: int) -> float:
        return (instant - self.start) / length_of(self.hours)


@dataclass(frozen=True)
class Slot:
    """The slot that is being planned, as one unit sees it.

    `known` periods have profiles. `earlier` is oldest first. `readings` are by title, such as `level of store`.
    """

    label: str
    start: int
    periods: int
    known: int
    hours: float
    earlier: Sequence[Earlier]
    readings: Mapping[str, Reading]
    warnings: list[str]

    @property
    def last(self) -> Earlier | None:
        return self.earlier[-1] if self.earlier else None

    def reading(self, what: str, can_rest_from: int = 0) -> Reading | None:
        """The unit's reading of `what`, if there is one that can be used.

        An old one is used only if no plan has taken it in, and the unit can have rested ever since.
        """
        title = f"{what} of {self.label}"
        reading = self.readings.get(title)
        oldest = self.start - _FRESH_SLOTS * length_of(self.hours)
        if reading and reading.time < min(oldest, max(can_rest_from, self.last.start if self.last else 0)):
            self.warnings.append(f"the reading of the {title} is from {label_of(reading.time)}, too old to use")
            return None
        return reading

    def warn_of_reading(self, what: str, ending: str) -> None:
        self.warnings.append(f"the {what} of {self.label} is outside its limits{ending}")
