"""A house that a heat pump keeps within a band of temperatures. Its walls are the store.

With C its heat capacity and L its heat loss, C·dT/dt = cop·power + gains − L·(T − outdoor).
"""

import math
from collections.abc import Sequence
from typing import Annotated, Self

from msgspec.structs import replace

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot, Wanted
from dmac_agent.units.base.store import Store, StoreUnit, Temperature
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Profile, Sides, UnitOutput, series
from dmac_protocol.schema import Positive, doc

_COLUMNS = {
    "heat_capacity": Column("heat capacity", "thermalcapacity thermalmass"),
    "heat_loss": Column("heat loss", "ua heatlosscoefficient"),
    "outdoor": Column("temperature", "outdoortemperature outside outsidetemperature ambient"),
    "comfort_min": Column("temperature", "mintemperature temperaturemin mintemp"),
    "comfort_max": Column("temperature", "maxtemperature temperaturemax maxtemp"),
    "temperature": Column("temperature", "starttemperature indoor indoortemperature"),
    "gains": Column("power", "heatgains internalgains"),
}


class House(StoreUnit, frozen=True, kw_only=True):
    pmax: Annotated[Profile, doc("Its heat pump's highest electric power, MW")]
    cop: Annotated[Profile, doc("Heat for each unit of electricity")]
    heat_capacity: Annotated[Positive, doc("The heat that warms it by a kelvin, MWh/K")]
    heat_loss: Annotated[Positive, doc("What it loses for each kelvin above the outdoor temperature, MW/K")]
    outdoor: Annotated[Profile, doc("°C")]
    comfort_min: Annotated[Profile, doc("The lowest temperature at a period's end, °C")]
    comfort_max: Annotated[Profile, doc("The highest to which it is heated, °C")]
    gains: Annotated[Profile, doc("Heat from the sun, people and appliances, MW")] = 0.0
    temperature: Annotated[Temperature, doc("Before the first period, °C. It ends no lower")]
    now: Annotated[Temperature | None, doc("Before the first period, if not `temperature`, °C")] = None

    kind = "house"
    rating = "pmax"
    state = ("now",)
    profiles = {"pmax": "power", "cop": "number", "gains": "power"}
    profiles |= dict.fromkeys(("outdoor", "comfort_min", "comfort_max"), "temperature")
    verbs = "", "Heat at"
    tells = "its size, and the hours of its comfort band"
    shortfall = "cannot stay as warm as comfort_min"
    words = 7, r"house|building|space heating"
    columns = {key: key for key in ("pmax", "cop", *_COLUMNS)}
    needs = tuple(key for key in columns if key != "gains")
    own_columns = _COLUMNS

    def fault(self, periods: int, hours: float) -> str | None:
        lows = series(self.comfort_min, periods)
        highs = series(self.comfort_max, periods)
        if min(series(self.cop, periods)) <= 0:
            return "cop is 0 or less; give the heat for each unit of electricity, such as 3"
        if min(series(self.pmax, periods)) < 0:
            return "pmax is negative; give 0 or more"
        if any(low > high for low, high in zip(lows, highs, strict=True)):
            return "comfort_min is above comfort_max; lower the one or raise the other"
        if max(*lows, *series(self.outdoor, periods)) > 55 or min(series(self.outdoor, periods)) < -90:
            return "outdoor or comfort_min is no temperature in °C; convert it"
        return None

    @property
    def first_level(self) -> float:
        return self.heat_capacity * (self.temperature if self.now is None else self.now)

    @property
    def last_level(self) -> float:
        return self.heat_capacity * self.temperature

    def levels_of(self, planned: PlannedUnit) -> list[float]:
        return [self.heat_capacity * each for each in planned.temperature or ()]

    def limits(self, periods: int) -> Sides:
        return [-x for x in series(self.pmax, periods)], [0.0] * periods

    def firm_supply(self, periods: int, hours: float) -> Sides:
        rows = zip(*(series(each, periods) for each in (self.comfort_min, self.outdoor, self.cop)), strict=True)
        drawn = [-max(low - outdoor, 0.0) * self.heat_loss / cop for low, outdoor, cop in rows]
        return drawn, drawn

    def store(self, periods: int, hours: float) -> Store:
        """The equation's exact solution for a power that is steady over each period. A level is C·T."""
        rate = hours * self.heat_loss / self.heat_capacity
        kept = -math.expm1(-rate) / rate  # The share of a period's heat that is still there at its end.
        floors, ceilings = (
            [self.heat_capacity * x for x in series(band, periods)] for band in (self.comfort_min, self.comfort_max)
        )
        free = zip(series(self.outdoor, periods), series(self.gains, periods), strict=True)
        added = [kept * hours * (self.heat_loss * outdoor + gains) for outdoor, gains in free]
        into = series(self.pmax, periods)
        gain = [kept * cop for cop in series(self.cop, periods)]
        keep = [math.exp(-rate)] * periods
        return Store(hours, self.first_level, into, [0.0] * periods, gain, 1.0, floors, ceilings, keep, added)

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        net, level, _ = self.flows(x, context)
        return UnitOutput(label, self.kind, net, net, 0.0, temperature=[each / self.heat_capacity for each in level])

    def readings(self) -> dict[str, Wanted]:
        return super().readings() | {"temperature": Wanted("temperature", None, (-20.0, 50.0))}

    def started(self, slot: Slot) -> Self:
        level = self.planned_level(slot.last, slot.start) if slot.last else None
        if reading := slot.reading("temperature", slot.start):
            level = self.heat_capacity * reading.value + self.planned_rise(slot, reading.time)
        return replace(self, now=(self.first_level if level is None else level) / self.heat_capacity)

    def moved_by(self, energy: float, slot: Slot) -> Self:
        return replace(self, now=(self.first_level + energy) / self.heat_capacity)

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        end = self.first_level + math.fsum(map(self.rise_in, plans))
        return replace(self, now=self.first_level / self.heat_capacity, temperature=end / self.heat_capacity)

    @classmethod
    def kind_for(cls, values: Values) -> str:
        return cls.kind if values.keys() & cls.columns.keys() else "load"
