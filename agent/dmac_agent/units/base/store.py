"""Batteries, cars and heat are one model. With h the period in hours:

level[t] = keep[t]·level[t−1] + h·(gain[t]·in[t] − out[t] / efficiency) + added[t]
"""

from collections.abc import Sequence
from itertools import pairwise
from operator import mul
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, Self

from msgspec import Meta

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot
from dmac_agent.units.base.unit import Context, Unit, UnitOutput

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

Efficiency = Annotated[float, Meta(ge=0.01, le=1)]
Temperature = Annotated[float, Meta(ge=-50, le=150)]

_QUARTER_HOUR = 0.25
_NOTICEABLE = 1e-4
"""Of what a unit can add in one period."""
_SLIVER = 1e-6
"""Of the same. A floor that full power passes by less takes full power, since Newton steps stall in so little room."""


class Store(NamedTuple):
    """One unit's numbers in the model above.

    Lists have one value a period. Powers are in MW, and levels in MWh at the period's end.
    """

    hours: float
    start: float
    charge: list[float]
    discharge: list[float]
    gain: list[float]
    efficiency: float
    floors: list[float]
    ceilings: list[float]
    keep: list[float]
    added: list[float]

    def levels(self, out: Sequence[float], into: Sequence[float]) -> list[float]:
        found = [self.start]
        for keep, gain, added, given, taken in zip(self.keep, self.gain, self.added, out, into, strict=True):
            found.append(keep * found[-1] + self.hours * (taken * gain - given / self.efficiency) + added)
        return found[1:]

    def within_reach(self) -> Self:
        """The same store, with limits that it can keep.

        A floor that full power cannot reach gives way, and so does a ceiling that it passes by itself.
        """
        floors = []
        ceilings = []
        low = self.start
        high = self.start
        sliver = _SLIVER * self.hours * max(map(mul, self.charge, self.gain))
        for at, (keep, added) in enumerate(zip(self.keep, self.added, strict=True)):
            low = keep * low + added - self.hours * self.discharge[at] / self.efficiency
            high = keep * high + added + self.hours * self.charge[at] * self.gain[at]
            floors.append(high if high < self.floors[at] + sliver else self.floors[at])
            ceilings.append(max(self.ceilings[at], low, floors[-1]))
            low = max(low, floors[-1])
            high = min(high, ceilings[-1])
        return self._replace(floors=floors, ceilings=ceilings)

    def falls_short(self, levels: Sequence[float]) -> bool:
        slack = _NOTICEABLE * self.hours * max(self.charge) + 1e-12
        return any(level < floor - slack for level, floor in zip(levels, self.floors, strict=True))

    def matrices(
        self, out_price: Sequence[float], in_price: Sequence[float], shortfall_price: float = 0.0
    ) -> "UnitMatrices":
        """The variables are each period's discharge, then its charge, then its closing level above the floor.

        With a `shortfall_price`, a fourth lets the level fall below the floor, as far as it would with no power.
        """
        import numpy as np
        from scipy import sparse

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        periods = len(self.keep)
        hours = self.hours
        gain = np.array(self.gain)
        keep = np.array(self.keep)
        each = diagonal(np.ones(periods))
        nothing = Matrix((periods, periods))
        # Levels are kept to the size of the powers: within twice their reach, and in smaller steps for short periods.
        most = max(max(self.discharge) / self.efficiency, float((gain * self.charge).max()))
        reach = 2 * periods * hours * most
        step = min(hours / _QUARTER_HOUR, 1.0)
        idle = np.array(self.levels([0.0] * periods, [0.0] * periods))
        floors, ceilings = (np.clip(side, idle - reach, idle + reach) for side in (self.floors, self.ceilings))
        width = np.concatenate([self.discharge, self.charge, (ceilings - floors) / step])
        rise = (floors - keep * np.append(self.start, floors[:-1]) - self.added) / step
        levels = Matrix(diagonal(keep) @ sparse.eye_array(periods, k=-1) - each)
        flows = [hours / step * (-1 / self.efficiency) * each, diagonal(hours / step * gain)]
        linear = np.concatenate([out_price, in_price, np.zeros(periods)])
        rows = [*flows, levels]
        supplies = [each, -each, nothing]
        if shortfall_price:
            width = np.append(width, (floors - idle).clip(0) / step)
            linear = np.append(linear, 0 * idle + shortfall_price)
            rows = [*rows, -levels]
            supplies = [*supplies, nothing]
        return UnitMatrices(
            width=width,
            hessian=diagonal(0 * width),
            linear=linear,
            coupling=Matrix(sparse.hstack(supplies)),
            origin=np.zeros(periods),
            base=np.zeros(2 * periods),
            pick=Matrix(sparse.eye_array(2 * periods, len(width))),
            limits=[Limits(Matrix(sparse.hstack(rows)), rise, rise)],
            sets_a_price=False,
            round_trip=self.efficiency * self.gain[0] if any(self.discharge) else 1.0,
        )


class StoreUnit(Unit, frozen=True, kw_only=True):
    """A kind that is a `Store`. Its variables are each period's discharge, and then its charge."""

    shortfall: ClassVar[str] = ""
    """What to say where it cannot keep above its floors. With this, they are met as nearly as can be."""

    def store(self, periods: int, hours: float) -> Store:
        """The unit as a `Store`, just as its file has it."""
        raise NotImplementedError

    @property
    def first_level(self) -> float:
        """Its level before the first period."""
        raise NotImplementedError

    @property
    def last_level(self) -> float | None:
        """The level, if any, below which it does not end if it can help it, so that it does not live off its store."""
        return None

    def moved_by(self, energy: float, slot: Slot) -> Self:
        """Once it is `started`: the same unit with so much more in it, as far as it holds that."""
        return self

    def levels_of(self, planned: PlannedUnit) -> list[float]:
        return planned.level or []

    def reachable(self, periods: int, hours: float) -> Store:
        store = self.store(periods, hours)
        if self.last_level is not None:
            end = max(store.floors[-1], min(self.last_level, store.ceilings[-1]))
            store = store._replace(floors=[*store.floors[:-1], end])
        return store.within_reach()

    def warnings(self, periods: int, hours: float) -> list[str]:
        if not self.shortfall:
            return []
        store = self.store(periods, hours)
        is_short = store.falls_short(store.within_reach().floors)
        return [f"it {self.shortfall}, so it runs at full power"] if is_short else []

    def matrices(self, context: Context) -> "UnitMatrices":
        free = [0.0] * context.periods
        return self.reachable(context.periods, context.hours).matrices(free, free, context.shortfall_price)

    def planned(self, outputs: Sequence[UnitOutput], slot: Slot) -> PlannedUnit:
        found = super().planned(outputs, slot)
        if self.shortfall and self.store(slot.periods, slot.hours).within_reach().falls_short(self.levels_of(found)):
            slot.warnings.append(f"{slot.label}: it {self.shortfall}, since a connection or a feeder is full")
        return found

    def carried(self, planned: PlannedUnit, done: int) -> PlannedUnit | None:
        """An earlier plan from so many periods on, but only if the unit stands where that plan left it."""
        levels = self.levels_of(planned)
        is_on_plan = levels and abs(levels[done - 1] - self.first_level) <= 1e-6 * max(map(abs, levels))
        return planned.from_period(done) if is_on_plan and (self.first_level or not levels[done]) else None

    def variables(self, periods: int) -> int:
        return 2 * periods

    def flows(self, x: list[float], context: Context) -> tuple[list[float], list[float], bool]:
        """Its output, its levels, and whether it wastes energy by charging and discharging at once."""
        store = self.store(context.periods, context.hours)
        out = x[: context.periods]
        into = x[context.periods :]
        is_lossy = store.efficiency * store.gain[0] < 1
        wasteful = is_lossy and max(map(min, out, into)) > 1e-6 * max(store.charge + store.discharge)
        return [given - taken for given, taken in zip(out, into, strict=True)], store.levels(out, into), wasteful

    def first_values(self, planned: PlannedUnit) -> list[float]:
        return [max(side * planned.output[0], 0.0) for side in (1, -1)]

    def planned_level(self, plan: Earlier, instant: int) -> float | None:
        """Its level at this time by that plan, if it had a part in it. Once a plan has expired, the unit rests."""
        if not isinstance(plan.unit, type(self)) or not plan.planned:
            return None
        levels = plan.unit.levels_of(plan.planned)
        if not levels:
            return None
        share = min(plan.period_at(instant), 1.0)
        return (1 - share) * plan.unit.first_level + share * levels[0]

    def rise_in(self, plan: Earlier) -> float:
        """How far the plan lifts its level in the plan's own slot."""
        return (self.planned_level(plan, 2**53) or 0.0) - (self.planned_level(plan, plan.start) or 0.0)

    def planned_rise(self, slot: Slot, since: int) -> float:
        """What the plans add to its level between then and the slot."""
        rise = 0.0
        edges = [*(max(plan.start, since) for plan in slot.earlier), slot.start]
        for plan, span in zip(slot.earlier, pairwise(edges), strict=True):
            before, after = (self.planned_level(plan, instant) or 0.0 for instant in span)
            rise += after - before
        return rise


def flow_prices(store: Store, wear: float, context: Context) -> tuple[float, float]:
    """The cost of a MWh out, and of one in. With no wear, the losses have a token price."""
    return wear or context.loss_price * (1 / store.efficiency - 1), wear or context.loss_price * (1 - store.gain[0])
