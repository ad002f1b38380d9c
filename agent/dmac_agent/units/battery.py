"""A battery, or any store with a power, a capacity and losses."""

from collections.abc import Collection, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Annotated, Literal, Self

from msgspec import Meta
from msgspec.structs import asdict, replace

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot, Wanted
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Sides, Unit, UnitOutput
from dmac_protocol.schema import NonNegative, Number, doc

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

_QUARTER_HOUR = 0.25
_NEARLY = 0.999
"""The solver needs some room between its limits."""
_COLUMNS = {
    "efficiency": Column("share", "eff", "roundtripefficiency efficiencyroundtrip roundtrip rte onewayefficiency"),
    "start": Column(
        "energy", "startlevel", "initiallevel initialsoc socinit socinitial socstart startsoc soc0 soc", "energy"
    ),
    "end": Column("energy", "endlevel", "finallevel finalsoc socfinal socend endsoc", "energy"),
    "min_level": Column("energy", "minimumlevel socmin minsoc", "minimumsoc emin mine levelmin minenergy", "energy"),
    "end_value": Column("price", "", "terminalvalue storedvalue"),
}


class Battery(Unit, frozen=True, kw_only=True):
    power: Annotated[NonNegative, doc("Largest rate of charge and of discharge, MW")]
    energy: Annotated[NonNegative, doc("Capacity, MWh")]
    efficiency: Annotated[float, Meta(ge=0.01, le=1, description="One way: applies on charge and on discharge")] = 1.0
    start: Annotated[NonNegative, doc("Level before the first period, MWh")] = 0.0
    end: Annotated[
        NonNegative | Literal["free"] | None,
        doc('Level after the last period, MWh, or `"free"`; if unset, `start`, or free with an `end_value`'),
    ] = None
    wear: Annotated[NonNegative, doc("Cost of each MWh charged or discharged, $/MWh")] = 0.0
    min_level: Annotated[NonNegative, doc("Lowest level, MWh")] = 0.0
    end_value: Annotated[Number, doc("What each MWh gained by the end is worth, $/MWh; it lowers the cost")] = 0.0

    kind, rating, state = "battery", "power", ("start",)
    words = 1, r"batter(?:y|ies)|storage|b?ess|pumped|li ?ion|lithium|speicher|flywheel"
    columns = {"pmax": "power", "c1": "wear", "energy": "energy"} | {key: key for key in _COLUMNS}
    needs, own_columns = ("pmax", "energy"), _COLUMNS

    @property
    def final_levels(self) -> tuple[float, float]:
        """The lowest and the highest."""
        if self.end == "free" or (self.end is None and self.end_value):
            return self.min_level, self.energy
        level = self.start if self.end is None else self.end
        return level, level

    def floor_after(self, hours: float) -> float:
        """The lowest level. One that was measured below `min_level` must climb back, at half power or more."""
        return min(self.min_level, self.start + hours * self.power * self.efficiency / 2)

    def active_periods(self, periods: int) -> int:
        return periods

    def fault(self, periods: int, hours: float) -> str | None:
        (lowest, highest), reach = self.final_levels, self.power * (periods * hours)
        if max(self.start, highest) > self.energy:
            return "start or end is above energy; give levels in MWh, within the capacity"
        if min(self.start, lowest) < self.min_level:
            return "start or end is below min_level; raise it, or lower min_level"
        if highest < self.start - reach / self.efficiency or lowest > self.start + reach * self.efficiency:
            return "end cannot be reached from start at this power; bring them closer"
        return None

    def limits(self, periods: int) -> Sides:
        return [-self.power] * periods, [self.power] * periods

    def firm_supply(self, periods: int, hours: float) -> Sides:
        return [0.0] * periods, [0.0] * periods

    @property
    def hidden_price(self) -> float:
        return self.wear + abs(self.end_value)

    def variables(self, periods: int) -> int:
        return 2 * periods

    def matrices(self, context: Context) -> "UnitMatrices":
        """The variables are each period's discharge, then its charge, then its closing level above the lowest."""
        import numpy as np
        from scipy import sparse

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        periods, hours, _, loss_price = context
        each, nothing = diagonal(np.ones(periods)), Matrix((periods, periods))
        gains = np.array([-1 / self.efficiency, self.efficiency])
        wear = self.wear or loss_price * np.abs(np.abs(gains) - 1)
        lowest, highest = self.final_levels
        # Levels are kept to the size of the powers: within twice their reach, and in smaller steps for short periods.
        reach, step = 2 * periods * hours * self.power / self.efficiency, min(hours / _QUARTER_HOUR, 1.0)
        active = self.active_periods(periods)
        resting = periods - active
        floors = np.array(
            [*(self.floor_after(hours * period) for period in range(1, active)), *[lowest] * (1 + resting)]
        )
        ceilings = np.array([*[self.energy] * (active - 1), *[highest] * (1 + resting)])
        floors, ceilings = (side.clip(self.start - reach, self.start + reach) for side in (floors, ceilings))
        width = np.append(([self.power] * active + [0.0] * resting) * 2, (ceilings - floors) / step)
        rise = np.diff([self.start, *floors]) / step
        levels = Matrix(sparse.eye_array(periods, k=-1) - each)
        stored = Matrix(sparse.hstack([hours / step * gains[0] * each, hours / step * gains[1] * each, levels]))
        return UnitMatrices(
            width=width,
            hessian=diagonal(0 * width),
            linear=np.repeat([*(wear - self.end_value * gains), 0.0], periods),
            coupling=Matrix(sparse.hstack([each, -each, nothing])),
            origin=np.zeros(periods),
            base=np.zeros(2 * periods),
            pick=Matrix(sparse.eye_array(2 * periods, 3 * periods)),
            limits=[Limits(stored, rise, rise)],
            sets_a_price=False,
            round_trip=self.efficiency**2,
        )

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        flows, hours = list(zip(x[: context.periods], x[context.periods :], strict=True)), context.hours
        net = [out - into for out, into in flows]
        stored = (hours * (into * self.efficiency - out / self.efficiency) for out, into in flows)
        level = list(accumulate(stored, initial=self.start))[1:]
        cost = hours * self.wear * sum(x) - self.end_value * (level[-1] - self.start)
        wasteful = self.efficiency < 1 and max(map(min, flows)) > 1e-6 * self.power
        return UnitOutput(label, self.kind, net, net, cost, level, wasteful)

    def readings(self) -> dict[str, Wanted]:
        return super().readings() | {"level": Wanted("energy", self.energy)}

    def started(self, slot: Slot) -> Self:
        level = _planned_level(slot.last, slot.start) if slot.last else None
        if reading := slot.reading("level"):
            level = reading.value + _planned_rise(slot, reading.time)
            if not self.min_level <= reading.value <= self.energy:
                cure = "it is taken as full" if reading.value > self.energy else "the plan charges it back"
                slot.warn_of_reading("level", f", so {cure}")
        start = min(max(self.start if level is None else level, 0.0), self.energy)
        if start > self.min_level - 1e-7 * self.energy:
            start = max(start, self.min_level)
        # The horizon ends where the file says, as far as its power gets it there, and not wherever it began.
        (lowest, highest), reach = self.final_levels, _NEARLY * slot.known * slot.hours * self.power * self.efficiency
        if lowest < highest and lowest <= start + reach:
            return replace(self, start=start, end="free")
        return replace(self, start=start, end=min(max(lowest, start - reach), start + reach))

    def without_state(self) -> Self:
        return replace(self, start=self.min_level, end=None)

    def parts(self, slot: Slot) -> Sequence[Unit]:
        """It is not staked on periods that the profiles do not cover."""
        is_short = self.end != "free" and slot.known < slot.periods
        return [_ShortBattery(**asdict(self), periods=slot.known) if is_short else self]

    def carried(self, planned: PlannedUnit, done: int) -> PlannedUnit | None:
        """Its levels move with where it now stands."""
        rest, slack = planned.from_period(done), 1e-6 * self.energy
        if not planned.level:
            return rest
        rest.level = [each + (self.start - planned.level[done - 1]) for each in planned.level[done:]]
        return rest if min(self.min_level, self.start) - slack <= rest.level[0] <= self.energy + slack else None

    def first_values(self, planned: PlannedUnit) -> list[float]:
        return [max(side * planned.output[0], 0.0) for side in (1, -1)]

    def in_hindsight(self, planned: Sequence[PlannedUnit], hours: float) -> Self:
        end = min(max((planned[-1].level or [self.start])[0], 0.0), self.energy)
        return replace(self, end=end, end_value=0.0, min_level=min(self.min_level, self.start, end))

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        if "min_level" in values:
            values.setdefault("start", values["min_level"])
        if isinstance(values.get("pmax"), float) and values.get("pmin") == -values["pmax"]:
            del values["pmin"]
        return super().complete(values, header, place)


class _ShortBattery(Battery, frozen=True, kw_only=True):
    """One that reaches its end level after only so many periods, and then rests."""

    periods: int

    def active_periods(self, periods: int) -> int:
        return self.periods


def _planned_level(plan: Earlier, instant: int) -> float | None:
    """Once a plan has expired, the battery rests."""
    if not (isinstance(plan.unit, Battery) and plan.planned and plan.planned.level):
        return None
    share = min(plan.period_at(instant), 1.0)
    return (1 - share) * plan.unit.start + share * plan.planned.level[0]


def _planned_rise(slot: Slot, since: int) -> float:
    """What the plans add to a level between then and the slot."""
    rise, edges = 0.0, [*(max(plan.start, since) for plan in slot.earlier), slot.start]
    for plan, span in zip(slot.earlier, pairwise(edges), strict=True):
        before, after = (_planned_level(plan, instant) or 0.0 for instant in span)
        rise += after - before
    return rise
