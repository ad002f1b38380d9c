"""A load that must consume a given energy, at times of its own choosing.

In the service, a load that owed its energy to each new horizon could put it off for ever. So time is cut into fixed
stretches as long as the horizon, such as UTC days, and it owes its energy to each. A horizon then holds the rest of one
stretch and the beginning of the next, and the load is planned as two.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Annotated, Self

from msgspec.structs import replace

from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot
from dmac_agent.units.base.unit import Context, Profile, Sides, Unit, UnitOutput, dot, series
from dmac_protocol.schema import NonNegative, doc
from dmac_protocol.slots import length_of

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices


class FlexibleLoad(Unit, frozen=True, kw_only=True):
    energy: Annotated[NonNegative, doc("What it must consume over all periods, MWh; in the service, each horizon")]
    pmin: Annotated[Profile, doc("Lowest consumption, MW")] = 0.0
    pmax: Annotated[Profile, doc("Highest consumption, MW")]
    c2: Annotated[NonNegative, doc("Cost c2·x² of consuming x in a period, which spreads the load")] = 0.0

    kind = "flexible_load"
    rating = "pmax"
    profiles = {"pmin": "power", "pmax": "power"}
    service_note = "A flexible load's energy is for every {periods} periods, not for all the profiles together."
    words = 3, r"flexible|deferrable|shiftable"
    columns = {key: key for key in ("energy", "pmin", "pmax", "c2")}
    needs = ("pmax", "energy")

    def fault(self, periods: int, hours: float) -> str | None:
        lows = series(self.pmin, periods)
        highs = series(self.pmax, periods)
        if any(low > high for low, high in zip(lows, highs, strict=True)):
            return "pmin is above pmax; lower pmin or raise pmax"
        if not sum(lows) * hours - 1e-9 <= self.energy <= sum(highs) * hours + 1e-9:
            return "energy cannot be consumed between pmin and pmax; change energy or the limits"
        return None

    def limits(self, periods: int) -> Sides:
        return [-x for x in series(self.pmax, periods)], [-x for x in series(self.pmin, periods)]

    def firm_supply(self, periods: int, hours: float) -> Sides:
        mean = [-self.energy / hours / periods] * periods
        return mean, mean

    def matrices(self, context: Context) -> "UnitMatrices":
        import numpy as np

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        periods = context.periods
        lows = np.array(series(self.pmin, periods))
        each = diagonal(np.ones(periods))
        width = np.array(series(self.pmax, periods)) - lows
        rest = np.array([self.energy / context.hours - lows.sum()]).clip(0, width.sum())
        limits = [Limits(Matrix(np.ones((1, periods))), rest, rest)]
        rise = 2 * self.c2
        return UnitMatrices(width, rise * each, rise * lows, -each, -lows, lows, each, limits, sets_a_price=False)

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        net = [-value for value in x]
        return UnitOutput(label, self.kind, net, net, context.hours * self.c2 * dot(x, x))

    def parts(self, slot: Slot) -> Sequence[Unit]:
        rest = _rest_of_stretch(slot)
        last = slot.last
        planned = last.planned if last and last.period_at(slot.start) <= slot.periods - rest else None
        now = self._part(slot, range(rest), planned.owed[0] if planned and planned.owed else None)
        return [now] if rest == slot.periods else [now, self._part(slot, range(rest, slot.periods), None)]

    def _part(self, slot: Slot, periods: range, owed: float | None) -> Self:
        """The load in just these periods. Where `owed` is not known, they owe their share of its energy."""
        lows, highs = (
            [value if period in periods else 0.0 for period, value in enumerate(series(limit, slot.periods))]
            for limit in (self.pmin, self.pmax)
        )
        energy = self.energy * len(periods) / slot.periods if owed is None else owed
        energy = min(max(energy, slot.hours * sum(lows)), slot.hours * sum(highs))
        return replace(self, energy=energy, pmin=lows, pmax=highs)

    def planned(self, outputs: Sequence[UnitOutput], slot: Slot) -> PlannedUnit:
        rest = _rest_of_stretch(slot)
        owed = []
        now = outputs[0].output[:rest]
        later = outputs[-1].output[rest:]
        for start, part in ((-slot.hours * sum(now), now), (self.energy, later)):
            owed += list(accumulate((slot.hours * power for power in part), initial=start))[1:]
        return PlannedUnit(slot.label, self.kind, now + later, now + later, None, [max(each, 0.0) for each in owed])

    def first_values(self, planned: PlannedUnit) -> list[float]:
        return [max(-planned.output[0], 0.0)]

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        return replace(self, energy=max(-math.fsum(x.hours * x.planned.output[0] for x in plans if x.planned), 0.0))


def _rest_of_stretch(slot: Slot) -> int:
    return slot.periods - slot.start // length_of(slot.hours) % slot.periods
