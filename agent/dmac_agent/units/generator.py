"""A generator, or anything else with a cost curve between two limits."""

import math
from collections.abc import Collection
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Annotated, Self

from msgspec.structs import replace

from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.units.base.slot import Slot, Wanted
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Profile, Sides, Unit, dot, series
from dmac_protocol.errors import DmacError
from dmac_protocol.schema import NonNegative, Number, doc

if TYPE_CHECKING:
    from dmac_agent.arrays import Array
    from dmac_agent.units.base.matrices import UnitMatrices

CostPoint = tuple[float, float]
"""An output in MW and its cost in $/h; or, in a table's steps, a size and its price."""

_WORDS = (
    r"generator|gen(?:set)?|diesel|(?:bio|natural )?gas|coal|lignite|oil|hfo|lng|nuclear|hydro|biomass|waste|chp"
    r"|ccgt|ocgt|(?:geo)?thermal|steam|(?:micro)?turbine|engine|fuel ?cell|peaker|conventional|dispatchable"
)
_OVERLOAD = 2.0
"""A reading of more than this many times the limits is a sensor's fault."""
_DENT = 1e-4
"""A piecewise cost may lie this far above its convex hull, relative to its size: rounding does that."""


class Generator(Unit, frozen=True, kw_only=True):
    c2: Annotated[NonNegative, doc("Cost is c2·x² + c1·x + c0, in $/h with x in MW")] = 0.0
    c1: Annotated[Profile, doc("$/MWh; one number, or one a period")] = 0.0
    c0: Annotated[Number, doc("$/h")] = 0.0
    pmin: Annotated[Profile, doc("Lowest output, MW; negative for a unit that can consume")] = 0.0
    pmax: Annotated[Profile, doc("Highest output, MW")]
    a: Annotated[Number, doc("The unit adds a·x to the balance; not 0")] = 1.0
    points: Annotated[
        list[tuple[Number, Number]], doc("[MW, $/h] pairs of a convex piecewise-linear cost, added to the above")
    ] = []
    emission: Annotated[list[tuple[NonNegative, Number]], doc("[k, λ] pairs; each adds k·exp(λ·x) to the cost")] = []
    ramp: Annotated[NonNegative | None, doc("Largest change from one period to the next, MW")] = None
    initial: Annotated[Number | None, doc("Output before the first period, for the ramp limit, MW")] = None

    kind = "generator"
    rating = "pmax"
    state = ("initial",)
    profiles = {"pmin": "power", "pmax": "power", "c1": "price"}
    may_be_infinite = {"pmin": -1, "pmax": 1}
    words = 9, _WORDS
    columns = {key: key for key in ("c2", "c1", "c0", "pmin", "pmax", "a", "ramp", "points")}
    own_columns = {
        "c0": Column("rate", "constant fixedcost noloadcost cost0", "cp0"),
        "a": Column("number", "coupling"),
        "ramp": Column("ramp", "ramplimit ramprate", "maxramp", share_of="pmax"),
        "steps": Column(None, "", "offers offer"),
    }

    def fault(self, periods: int, hours: float) -> str | None:
        lows, highs = self.limits(periods)
        if any(low > high for low, high in zip(lows, highs, strict=True)):
            return "pmin is above pmax; lower pmin or raise pmax"
        if not 1e-6 <= abs(self.a) <= 1e6:
            return "a must be between 1e-6 and 1e6 in size; remove the unit if it adds nothing to the balance"
        if any(rate * limit > 50 for _, rate in self.emission for limit in (*lows, *highs)):
            return "emission: exp(λ·x) is astronomical within the limits; give λ per MW"
        if len(self.points) == 1 or any(left[0] >= right[0] for left, right in pairwise(self.points)):
            return "points needs two or more pairs in order of rising MW; sort them, and drop repeats"
        size = max((abs(cost) for _, cost in self.points), default=0.0)
        for number, (output, cost) in enumerate(self.points, 1):
            if cost - piecewise_cost(self.points, output) > _DENT * size:
                return f"points: the cost is not convex at point {number}; make the slopes rise from each to the next"
        if self.ramp is not None:
            low, high = (lows[0], highs[0]) if self.initial is None else (self.initial, self.initial)
            for period, limits in enumerate(zip(lows, highs, strict=True), 1):
                low = max(low - self.ramp, limits[0])
                high = min(high + self.ramp, limits[1])
                if low > high + 1e-9:
                    return f"ramp is too low to reach the limits of period {period}; raise it, or change initial"
        return None

    def limits(self, periods: int) -> Sides:
        return series(self.pmin, periods), series(self.pmax, periods)

    @property
    def gain(self) -> float:
        return self.a

    @property
    def links_periods(self) -> bool:
        return self.ramp is not None

    @property
    def is_quadratic(self) -> bool:
        return not self.emission

    def variables(self, periods: int) -> int:
        return periods * max(len(self.points) - 1, 1)

    def segments(self, periods: int) -> list[list[tuple[float, float, float, float]]]:
        """In each period, each straight part of the piecewise cost: its start, its width, c1 and its own slope."""
        hull = convex_hull(self.points)
        slopes = [slope(left, right) for left, right in pairwise(hull)] or [0.0]
        spans = list(zip(pairwise([-math.inf, *(point[0] for point in hull[1:-1]), math.inf]), slopes, strict=True))
        found = []
        for low, high, c1 in zip(*self.limits(periods), series(self.c1, periods), strict=True):
            clipped = ((max(start, low), min(end, high), step) for (start, end), step in spans)
            found.append([(start, end - start, c1, step) for start, end, step in clipped if end > start])
        return found

    def offer(self, periods: int) -> Offer:
        rise = 2 * self.c2
        segments = self.segments(periods)
        pieces = [[Piece(width, c1 + step + rise * at, rise) for at, width, c1, step in each] for each in segments]
        return Offer(series(self.pmin, periods), pieces, self.a)

    def matrices(self, context: Context) -> "UnitMatrices":
        import numpy as np

        from dmac_agent.units.base.matrices import Limits, Matrix, Smooth, diagonal

        part = super().matrices(context)
        lows = part.base
        pick = part.pick
        if self.ramp is not None:
            change = np.diff(lows)
            part.limits.append(Limits(pick[1:] - pick[:-1], -self.ramp - change, self.ramp - change))
            if self.initial is not None:
                start = self.initial - lows[:1]
                part.limits.append(Limits(pick[:1], start - self.ramp, start + self.ramp))
        if self.emission:
            scale, rate = np.array(self.emission).T[:, :, None]
            at_low = scale * np.exp(rate * lows)

            def terms(u: "Array") -> "Array":
                return np.asarray(at_low * np.exp(rate * (pick @ u)))

            def spread(curvatures: "Array") -> Matrix:
                return Matrix(pick.T @ diagonal((rate**2 * curvatures).sum(0)) @ pick)

            part.smooth = Smooth(
                lambda u: (float(terms(u).sum()), pick.T @ (rate * terms(u)).sum(0)),
                lambda u: spread(terms(u)),
                spread(np.minimum(at_low, terms(part.width))),
            )
        return part

    def cost(self, x: list[float], context: Context) -> float:
        rate = self.c2 * dot(x, x) + dot(series(self.c1, context.periods), x) + self.c0 * context.periods
        rate += sum(piecewise_cost(self.points, value) for value in x)
        rate += sum(scale * math.exp(growth * value) for scale, growth in self.emission for value in x)
        return context.hours * rate

    def readings(self) -> dict[str, Wanted]:
        most = _OVERLOAD * max(map(abs, [*series(self.pmin, 1), *series(self.pmax, 1)])) or math.inf
        return {"output": Wanted("power", self.pmax if isinstance(self.pmax, float) else None, (-most, most))}

    def within_prices(self, low: float, high: float, periods: int) -> Self:
        low, high = sorted((self.a * low, self.a * high))
        ends = [(each[0].marginal, each[-1].top) if each else (low, high) for each in self.offer(periods).pieces]
        shifts = [min(high - top, 0.0) or max(low - first, 0.0) for first, top in ends]
        c1 = [each + shift for each, shift in zip(series(self.c1, periods), shifts, strict=True)]
        return replace(self, c1=c1) if any(shifts) else self

    def started(self, slot: Slot) -> Self:
        if self.ramp is None:
            return self
        (low, *_), (high, *_) = self.limits(slot.periods)
        output = self.initial
        last = slot.last
        if last and last.planned:
            output = last.planned.output[0] if last.period_at(slot.start) == 1 else None
        if reading := slot.reading("output"):
            # Since a reading from before the last slot, it has ramped toward that slot's plan.
            reach = self.ramp if last and reading.time < last.start else 0.0
            output = reading.value if output is None else min(max(output, reading.value - reach), reading.value + reach)
            if not min(low, 0.0) <= reading.value <= high:
                slot.warn_of_reading("output", "; check its unit")
        started = replace(self, initial=output)
        if output is None or not started.fault(slot.periods, slot.hours):
            return started
        slot.warnings.append(
            f"{slot.label} cannot ramp from its last output to its limits, so it is planned from those"
        )
        nearest = replace(self, initial=min(max(output, low), high))
        return self.without_state() if nearest.fault(slot.periods, slot.hours) else nearest

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        if steps := values.pop("steps", None):
            values["points"] = _points(steps, values.get("pmax"), place)
            values.setdefault("pmax", values["points"][-1][0])
            return ()
        if values.get("pmax") == 0:
            return ()
        return ("c2", "c1", "pmax") if "c2" in header else ("c1", "pmax")  # A forgotten c2 would make it linear.


def _points(steps: list[CostPoint], pmax: object, place: str) -> list[CostPoint]:
    """The points of the cost curve that a table's steps give.

    Steps are sizes, unless pmax shows that they are running totals.
    """
    sizes, prices = (list(each) for each in zip(*steps, strict=True))
    if isinstance(pmax, float) and not math.isclose(math.fsum(sizes), pmax):
        if not math.isclose(sizes[-1], pmax) or sizes != sorted(set(sizes)):
            raise DmacError(
                f"{place}: the steps neither add up to pmax nor end at it; correct them, or leave pmax empty"
            )
        sizes = [end - start for start, end in zip([0.0, *sizes], sizes, strict=False)]
    offers = [(size, price) for size, price in zip(sizes, prices, strict=True) if size]
    if not offers or min(sizes) < 0 or [price for _, price in offers] != sorted(price for _, price in offers):
        raise DmacError(f"{place}: steps need sizes above 0, and prices that do not fall; put the cheapest first")
    ends = accumulate(size for size, _ in offers)
    costs = accumulate(size * price for size, price in offers)
    return [(0.0, 0.0), *zip(ends, costs, strict=True)]


def convex_hull(points: list[CostPoint]) -> list[CostPoint]:
    """The points that remain once every dent is bridged."""
    hull: list[CostPoint] = []
    for point in points:
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def slope(left: CostPoint, right: CostPoint) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def piecewise_cost(points: list[CostPoint], output: float) -> float:
    """The convex curve through the points, with its end segments extended."""
    lines = (left[1] + slope(left, right) * (output - left[0]) for left, right in pairwise(convex_hull(points)))
    return max(lines, default=0.0)
