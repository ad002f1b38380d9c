"""A heat pump with a tank, from which a heat demand is met."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

from msgspec import Meta
from msgspec.structs import replace

from dmac_agent.units.base.slot import Earlier, Slot, Wanted
from dmac_agent.units.base.store import Store, StoreUnit, Temperature
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Profile, Sides, UnitOutput, series
from dmac_protocol.schema import NonNegative, doc

_COLUMNS = {
    "cop": Column("number", "coefficientofperformance"),
    "heat": Column("power", "heatdemand heatload"),
    "loss": Column("loss", "standingloss standbyloss"),
    "empty_temperature": Column("temperature"),
    "full_temperature": Column("temperature"),
}


class HeatPump(StoreUnit, frozen=True, kw_only=True):
    pmax: Annotated[Profile, doc("Highest electric power, MW")]
    cop: Annotated[Profile, doc("Heat for each unit of electricity; 1 for a heating rod")]
    heat: Annotated[Profile, doc("Heat demand, MW")]
    energy: Annotated[NonNegative, doc("The heat that the tank holds, MWh")]
    start: Annotated[NonNegative, doc("Level before the first period, MWh. It ends no lower")] = 0.0
    loss: Annotated[float, Meta(ge=0, lt=1, description="The share of the level that is lost in an hour")] = 0.0
    empty_temperature: Annotated[Temperature | None, doc("The tank's at level 0, °C, for readings and plans")] = None
    full_temperature: Annotated[Temperature | None, doc("The same at `energy`")] = None
    now: Annotated[NonNegative | None, doc("Level before the first period, if not `start`, MWh")] = None

    kind = "heat_pump"
    rating = "pmax"
    state = ("now",)
    profiles = {"pmax": "power", "cop": "number", "heat": "power"}
    verbs = "", "Heat at"
    tells = "its size, and when heat is used"
    shortfall = "cannot meet its heat demand"
    words = 6, r"heat ?pumps?|w(?:ä|ae)rmepumpe|water heater|hot water|heating rod"
    columns = {key: key for key in ("pmax", "energy", "start", *_COLUMNS)}
    needs = ("pmax", "cop", "heat", "energy")
    own_columns = _COLUMNS

    def fault(self, periods: int, hours: float) -> str | None:
        if min(series(self.cop, periods)) <= 0:
            return "cop is 0 or less; give the heat for each unit of electricity, such as 3"
        if min(*series(self.pmax, periods), *series(self.heat, periods)) < 0:
            return "pmax or heat is negative; give both as 0 or more"
        if max(self.start, self.now or 0.0) > self.energy:
            return "start or now is above energy; give it within the capacity, in the same unit"
        if (self.empty_temperature, self.full_temperature) != (None, None) and not self._degrees:
            return "full_temperature must be above empty_temperature, and energy above 0; correct them, or give neither"
        return None

    @property
    def _degrees(self) -> tuple[float, float] | None:
        """The temperature at level 0, and its rise for each MWh."""
        low = self.empty_temperature
        high = self.full_temperature
        if low is None or high is None:
            return None
        if high <= low or not self.energy:
            return None
        return low, (high - low) / self.energy

    @property
    def first_level(self) -> float:
        return self.start if self.now is None else self.now

    @property
    def last_level(self) -> float:
        return self.start

    def limits(self, periods: int) -> Sides:
        return [-x for x in series(self.pmax, periods)], [0.0] * periods

    def firm_supply(self, periods: int, hours: float) -> Sides:
        drawn = [-heat / cop for heat, cop in zip(series(self.heat, periods), series(self.cop, periods), strict=True)]
        return drawn, drawn

    def store(self, periods: int, hours: float) -> Store:
        nothing = [0.0] * periods
        full = [self.energy] * periods
        keep = [(1 - self.loss) ** hours] * periods
        into = series(self.pmax, periods)
        cop = series(self.cop, periods)
        used = series(self.heat, periods)
        return Store(hours, self.first_level, into, nothing, cop, 1.0, nothing, full, keep, [-hours * x for x in used])

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        net, level, _ = self.flows(x, context)
        temperature = [self._degrees[0] + self._degrees[1] * each for each in level] if self._degrees else None
        return UnitOutput(label, self.kind, net, net, 0.0, level, temperature=temperature)

    def readings(self) -> dict[str, Wanted]:
        temperature = {"temperature": Wanted("temperature", None, (0.0, 100.0))} if self._degrees else {}
        return super().readings() | {"level": Wanted.level(self.energy)} | temperature

    def started(self, slot: Slot) -> Self:
        level = self.planned_level(slot.last, slot.start) if slot.last else None
        readings = []
        if reading := slot.reading("level", slot.start):
            readings.append(reading)
        if self._degrees and (reading := slot.reading("temperature", slot.start)):
            readings.append(reading._replace(value=(reading.value - self._degrees[0]) / self._degrees[1]))
        if readings:
            level = max(readings).value + self.planned_rise(slot, max(readings).time)
        return replace(self, now=min(max(self.first_level if level is None else level, 0.0), self.energy))

    def moved_by(self, energy: float, slot: Slot) -> Self:
        return replace(self, now=min(max(self.first_level + energy, 0.0), self.energy))

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        end = self.first_level + math.fsum(map(self.rise_in, plans))
        return replace(self, now=self.first_level, start=min(max(end, 0.0), self.energy))

    @classmethod
    def kind_for(cls, values: Values) -> str:
        return "house" if "outdoor" in values else cls.kind
