"""Batteries, cars and heat are one model. With h the period in hours:

level[t] = keep[t]·level[t−1] + h·(gain[t]·in[t] − out[t] / efficiency) + added[t]
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot
from dmac_agent.units.base.unit import Context, Sides, Unit

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

_QUARTER_HOUR = 0.25


class Store(NamedTuple):
    """Lists have one value a period. Powers are in MW, and levels in MWh at the period's end."""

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

    def matrices(self, out_price: Sequence[float], in_price: Sequence[float]) -> "UnitMatrices":
        """The variables are each period's discharge, then its charge, then its closing level above the floor."""
        import numpy as np
        from scipy import sparse

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        periods, hours, gain, keep = len(self.keep), self.hours, np.array(self.gain), np.array(self.keep)
        each, nothing = diagonal(np.ones(periods)), Matrix((periods, periods))
        # Levels are kept to the size of the powers: within twice their reach, and in smaller steps for short periods.
        most = max(max(self.discharge) / self.efficiency, float((gain * self.charge).max()))
        reach, step = 2 * periods * hours * most, min(hours / _QUARTER_HOUR, 1.0)
        idle = np.array(self.levels([0.0] * periods, [0.0] * periods))
        floors, ceilings = (np.clip(side, idle - reach, idle + reach) for side in (self.floors, self.ceilings))
        width = np.concatenate([self.discharge, self.charge, (ceilings - floors) / step])
        rise = (floors - keep * np.append(self.start, floors[:-1]) - self.added) / step
        levels = Matrix(diagonal(keep) @ sparse.eye_array(periods, k=-1) - each)
        flows = [hours / step * (-1 / self.efficiency) * each, diagonal(hours / step * gain)]
        return UnitMatrices(
            width=width,
            hessian=diagonal(0 * width),
            linear=np.concatenate([out_price, in_price, np.zeros(periods)]),
            coupling=Matrix(sparse.hstack([each, -each, nothing])),
            origin=np.zeros(periods),
            base=np.zeros(2 * periods),
            pick=Matrix(sparse.eye_array(2 * periods, 3 * periods)),
            limits=[Limits(Matrix(sparse.hstack([*flows, levels])), rise, rise)],
            sets_a_price=False,
            round_trip=self.efficiency * self.gain[0] if any(self.discharge) else 1.0,
        )


class StoreUnit(Unit, frozen=True, kw_only=True):
    """A kind that is a `Store`. Its variables are each period's discharge, and then its charge."""

    def store(self, periods: int, hours: float) -> Store:
        raise NotImplementedError

    @property
    def first_level(self) -> float:
        """Before the first period."""
        raise NotImplementedError

    def limits(self, periods: int) -> Sides:
        raise NotImplementedError

    def variables(self, periods: int) -> int:
        return 2 * periods

    def flows(self, x: list[float], context: Context) -> tuple[list[float], list[float], bool]:
        """Its output, its levels, and whether it wastes energy by charging and discharging at once."""
        store, out, into = self.store(context.periods, context.hours), x[: context.periods], x[context.periods :]
        is_lossy = store.efficiency * store.gain[0] < 1
        wasteful = is_lossy and max(map(min, out, into)) > 1e-6 * max(store.charge + store.discharge)
        return [given - taken for given, taken in zip(out, into, strict=True)], store.levels(out, into), wasteful

    def first_values(self, planned: PlannedUnit) -> list[float]:
        return [max(side * planned.output[0], 0.0) for side in (1, -1)]

    def planned_level(self, plan: Earlier, instant: int) -> float | None:
        """Once a plan has expired, the unit rests."""
        if not (isinstance(plan.unit, type(self)) and plan.planned and plan.planned.level):
            return None
        share = min(plan.period_at(instant), 1.0)
        return (1 - share) * plan.unit.first_level + share * plan.planned.level[0]

    def planned_rise(self, slot: Slot, since: int) -> float:
        """What the plans add to its level between then and the slot."""
        rise, edges = 0.0, [*(max(plan.start, since) for plan in slot.earlier), slot.start]
        for plan, span in zip(slot.earlier, pairwise(edges), strict=True):
            before, after = (self.planned_level(plan, instant) or 0.0 for instant in span)
            rise += after - before
        return rise


def flow_prices(store: Store, wear: float, context: Context) -> tuple[float, float]:
    """Of a MWh out and in. With no wear, the losses have a token price."""
    return wear or context.loss_price * (1 / store.efficiency - 1), wear or context.loss_price * (1 - store.gain[0])
