"""A battery, or any store with a power, a capacity and losses."""

from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Annotated, Literal, Self

from msgspec.structs import asdict, replace

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot, Wanted
from dmac_agent.units.base.store import Efficiency, Store, StoreUnit, flow_prices
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Sides, Unit, UnitOutput
from dmac_protocol.errors import DmacError
from dmac_protocol.schema import NonNegative, Number, doc

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

_NEARLY = 0.999
"""The solver needs some room between its limits."""
_YES_OR_NO = dict.fromkeys(("yes", "y", "true", "1", "ja"), True)
_YES_OR_NO |= dict.fromkeys(("no", "n", "false", "0", "nein"), False)


def _titles(way: str, ways: str) -> str:
    sizes = f"{way}power {way}rate {way}limit {ways}power p{way}"
    return " ".join([sizes, *(f"max{x} {x}max" for x in [way, *sizes.split()]), f"maximum{way}power"])


_COLUMNS = {
    "efficiency": Column("share", "eff", "roundtripefficiency efficiencyroundtrip roundtrip rte onewayefficiency"),
    "start": Column(
        "energy", "startlevel", "initiallevel initialsoc socinit socinitial socstart startsoc soc0 soc", "energy"
    ),
    "end": Column("energy", "endlevel", "finallevel finalsoc socfinal socend endsoc", "energy"),
    "min_level": Column("energy", "minimumlevel socmin minsoc", "minimumsoc emin mine levelmin minenergy", "energy"),
    "max_level": Column("energy", "maximumlevel socmax maxsoc", "maximumsoc levelmax highestlevel", "energy"),
    "end_value": Column("price", "", "terminalvalue storedvalue"),
    "charge": Column("power", _titles("charge", "charging"), "ladeleistung", "pmax"),
    "discharge": Column("power", _titles("discharge", "discharging"), "entladeleistung", "pmax"),
    "charge_efficiency": Column(
        "share", "chargingefficiency efficiencycharge", "efficiencystore etacharge efficiencyin"
    ),
    "discharge_efficiency": Column(
        "share", "dischargingefficiency efficiencydischarge", "efficiencydispatch etadischarge efficiencyout"
    ),
    "grid_charging": Column("text", "gridcharge chargefromgrid chargesfromgrid chargingfromgrid netzladen"),
}


class Battery(StoreUnit, frozen=True, kw_only=True):
    power: Annotated[NonNegative | None, doc("Largest rate of charge and of discharge, MW")] = None
    energy: Annotated[NonNegative, doc("Capacity, MWh")]
    efficiency: Annotated[Efficiency, doc("One way: applies on charge and on discharge")] = 1.0
    start: Annotated[NonNegative, doc("Level before the first period, MWh")] = 0.0
    end: Annotated[
        NonNegative | Literal["free"] | None,
        doc('Level after the last period, MWh, or `"free"`; if unset, `start`, or free with an `end_value`'),
    ] = None
    wear: Annotated[NonNegative, doc("Cost of each MWh charged or discharged, $/MWh")] = 0.0
    min_level: Annotated[NonNegative, doc("Lowest level, MWh")] = 0.0
    end_value: Annotated[Number, doc("What each MWh gained by the end is worth, $/MWh; it lowers the cost")] = 0.0
    max_level: Annotated[NonNegative | None, doc("Highest level, MWh; if unset, `energy`")] = None
    charge: Annotated[NonNegative | None, doc("Largest rate of charge, MW; if unset, `power`")] = None
    discharge: Annotated[NonNegative | None, doc("Largest rate of discharge, MW; if unset, `power`")] = None
    charge_efficiency: Annotated[Efficiency | None, doc("If unset, `efficiency`")] = None
    discharge_efficiency: Annotated[Efficiency | None, doc("If unset, `efficiency`")] = None
    grid_charging: Annotated[
        bool, doc("If false, it charges only from what its owner's roofs give beyond the owner's fixed demand")
    ] = True

    kind = "battery"
    state = ("start",)
    verbs = "Discharge", "Charge"
    tells = "its size, its losses and its wear"
    words = 1, r"batter(?:y|ies)|storage|b?ess|pumped|li ?ion|lithium|speicher|flywheel"
    columns = {"pmax": "power", "c1": "wear", "energy": "energy"} | {key: key for key in _COLUMNS}
    needs = ("pmax", "energy")
    own_columns = _COLUMNS

    @property
    def powers(self) -> tuple[float, float]:
        """Its largest rates of charge and of discharge."""
        both_ways = self.power or 0.0
        into = both_ways if self.charge is None else self.charge
        out = both_ways if self.discharge is None else self.discharge
        return into, out

    @property
    def efficiencies(self) -> tuple[float, float]:
        return self.charge_efficiency or self.efficiency, self.discharge_efficiency or self.efficiency

    @property
    def top(self) -> float:
        return self.energy if self.max_level is None else self.max_level

    @property
    def first_level(self) -> float:
        return self.start

    @property
    def final_levels(self) -> tuple[float, float]:
        """The lowest and the highest level at which it may end."""
        if self.end == "free" or (self.end is None and self.end_value):
            return self.min_level, self.top
        level = self.start if self.end is None else self.end
        return level, level

    def _reach(self, hours: float) -> tuple[float, float]:
        """How far its level can rise and fall."""
        into, out = self.powers
        gain, efficiency = self.efficiencies
        return hours * into * gain, hours * out / efficiency

    def active_periods(self, periods: int) -> int:
        return periods

    def fault(self, periods: int, hours: float) -> str | None:
        lowest, highest = self.final_levels
        rise, fall = self._reach(periods * hours)
        if self.power is None and None in (self.charge, self.discharge):
            return "power is missing; add it, or both charge and discharge"
        if not self.min_level <= self.top <= self.energy:
            return "min_level, max_level and energy must rise in that order; correct them"
        if max(self.start, highest) > self.top:
            return "start or end is above energy or max_level; give levels within the capacity, in its unit"
        if min(self.start, lowest) < self.min_level:
            return "start or end is below min_level; raise it, or lower min_level"
        if highest < self.start - fall or lowest > self.start + rise:
            return "end cannot be reached from start at this power; bring them closer"
        return None

    def limits(self, periods: int) -> Sides:
        return [-self.powers[0]] * periods, [self.powers[1]] * periods

    def firm_supply(self, periods: int, hours: float) -> Sides:
        return [0.0] * periods, [0.0] * periods

    def sizes(self) -> tuple[float, float]:
        return max(self.powers), self.energy

    @property
    def hidden_price(self) -> float:
        return self.wear + abs(self.end_value)

    def store(self, periods: int, hours: float) -> Store:
        """The battery as a `Store`.

        A level that was measured outside its limits must come back, at half power or more.
        """
        lowest, highest = self.final_levels
        active = self.active_periods(periods)
        gain, efficiency = self.efficiencies
        reaches = [self._reach(hours * period / 2) for period in range(1, active)]
        resting = periods - active
        floors = [min(self.min_level, self.start + rise) for rise, _ in reaches] + [lowest] * (1 + resting)
        ceilings = [max(self.top, self.start - fall) for _, fall in reaches] + [highest] * (1 + resting)
        into, out = ([power] * active + [0.0] * resting for power in self.powers)
        gains = [gain] * periods
        keep = [1.0] * periods
        added = [0.0] * periods
        return Store(hours, self.start, into, out, gains, efficiency, floors, ceilings, keep, added)

    def _from_roofs(self, surplus_per_mw: Sequence[float], hours: float) -> Store:
        """Its store when it may charge only from a surplus. A level that the sun cannot bring it to gives way."""
        store = self.store(len(surplus_per_mw), hours)
        charge = [power * min(share, 1.0) for power, share in zip(store.charge, surplus_per_mw, strict=True)]
        rises = accumulate(_NEARLY * hours * self.efficiencies[0] * power for power in charge)
        floors = [min(floor, self.start + rise) for floor, rise in zip(store.floors, rises, strict=True)]
        return store._replace(charge=charge, floors=floors)

    def lacks_sun(self, surplus_per_mw: Sequence[float], hours: float) -> bool:
        """Whether that surplus is too small to bring it to its end level."""
        return self._from_roofs(surplus_per_mw, hours).floors[-1] < self.final_levels[0] - 1e-3 * self.energy

    def matrices(self, context: Context) -> "UnitMatrices":
        gain, efficiency = self.efficiencies
        if self.grid_charging:
            store = self.store(context.periods, context.hours)
        else:
            store = self._from_roofs(context.surplus_per_mw, context.hours)
        out, into = flow_prices(store, self.wear, context)
        out = out + self.end_value / efficiency
        into = into - self.end_value * gain
        return store.matrices([out] * context.periods, [into] * context.periods)

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        net, level, wasteful = self.flows(x, context)
        cost = context.hours * self.wear * sum(x) - self.end_value * (level[-1] - self.start)
        return UnitOutput(label, self.kind, net, net, cost, level, wasteful)

    def readings(self) -> dict[str, Wanted]:
        return super().readings() | {"level": Wanted.level(self.energy)}

    def started(self, slot: Slot) -> Self:
        level = self.planned_level(slot.last, slot.start) if slot.last else None
        if reading := slot.reading("level"):
            level = reading.value + self.planned_rise(slot, reading.time)
            if not self.min_level <= min(max(reading.value, 0.0), self.energy) <= self.top:
                slot.warn_of_reading("level", ", so the plan brings it back")
        return self._starting_at(self.start if level is None else level, slot)

    def moved_by(self, energy: float, slot: Slot) -> Self:
        return self._starting_at(self.start + energy, slot)

    def _starting_at(self, level: float, slot: Slot) -> Self:
        start = min(max(level, 0.0), self.energy)
        if self.min_level - 1e-7 * self.energy < start < self.top + 1e-7 * self.energy:
            start = min(max(start, self.min_level), self.top)
        # The horizon ends where the file says, as far as its power gets it there, and not wherever it began.
        lowest, highest = self.final_levels
        rise, fall = self._reach(_NEARLY * slot.known * slot.hours)
        if lowest < highest and lowest <= start + rise and highest >= start - fall:
            return replace(self, start=start, end="free")
        return replace(self, start=start, end=min(max(lowest, start - fall), start + rise))

    def without_state(self) -> Self:
        return replace(self, start=self.min_level, end=None)

    def parts(self, slot: Slot) -> Sequence[Unit]:
        """The battery as it is solved. It is not staked on periods that the profiles do not cover."""
        is_short = self.end != "free" and slot.known < slot.periods
        return [_ShortBattery(**asdict(self), periods=slot.known) if is_short else self]

    def carried(self, planned: PlannedUnit, done: int) -> PlannedUnit | None:
        """An earlier plan from so many periods on, with its levels moved to where the battery stands."""
        rest = planned.from_period(done)
        slack = 1e-6 * self.energy
        if not planned.level:
            return rest
        rest.level = [each + (self.start - planned.level[done - 1]) for each in planned.level[done:]]
        lowest = min(self.min_level, self.start) - slack
        highest = max(self.top, self.start) + slack
        return rest if lowest <= rest.level[0] <= highest else None

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        level = self.planned_level(plans[-1], 2**53)
        end = min(max(self.start if level is None else level, 0.0), self.energy)
        lowest = min(self.min_level, self.start, end)
        highest = max(self.top, self.start, end)
        return replace(self, end=end, end_value=0.0, min_level=lowest, max_level=highest)

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        if "grid_charging" in values:
            values["grid_charging"] = _YES_OR_NO.get(values["grid_charging"].casefold().removesuffix(".0"))
            if values["grid_charging"] is None:
                raise DmacError(f"{place}: grid charging must be yes or no; correct it, or leave it empty for yes")
        if "min_level" in values:
            values.setdefault("start", values["min_level"])
        if isinstance(values.get("pmax"), float) and values.get("pmin") == -values["pmax"]:
            del values["pmin"]
        if isinstance(values.get("pmin"), float) and values["pmin"] < 0 and "charge" not in values:
            values["charge"] = -values.pop("pmin")
        if "charge" in values and "discharge" in values:
            values.setdefault("pmax", max(values["charge"], values["discharge"]))
        return super().complete(values, header, place)


class _ShortBattery(Battery, frozen=True, kw_only=True):
    """One that reaches its end level after only so many periods, and then rests."""

    periods: int

    def active_periods(self, periods: int) -> int:
        return self.periods
