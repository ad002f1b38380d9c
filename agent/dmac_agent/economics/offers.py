"""Generators, renewables and grid connections as marginal-cost curves, measured from their lower limits.

Nothing in an offer's pieces changes when its cost curve is shifted along the MW axis. The privacy
proofs rest on that.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from dmac_agent.economics.agent_file import AgentSpec, Generator, Grid, convex_hull, series, slope


class Piece(NamedTuple):
    """`width` MW whose marginal cost starts at `marginal` and climbs by `rise` per MW."""

    width: float
    marginal: float
    rise: float

    @property
    def top(self) -> float:
        return self.marginal + self.rise * self.width

    def taken_at(self, price: float) -> float:
        if price >= self.top:
            return self.width
        return (price - self.marginal) / self.rise if price > self.marginal else 0.0


class Offer(NamedTuple):
    unit: Generator
    lows: list[float]
    pieces: list[list[Piece]]
    steps: list[list[tuple[float, float]]]
    """For each piece, how its linear cost and its starting MW differ from the first piece's."""


def offers_of(spec: AgentSpec, periods: int) -> list[Offer]:
    renewables = [Generator(pmax=unit.available, c1=unit.c1) for unit in spec.renewables]
    offers = [_offer(unit, periods) for unit in (*spec.generators, *renewables)]
    return offers + [_connection(unit, periods) for unit in spec.grids]


def _connection(unit: Grid, periods: int) -> Offer:
    """From the full export, each MW more forgoes the selling price, and then costs the buying one."""
    exports, imports = series(unit.export_max, periods), series(unit.import_max, periods)
    sides = zip(exports, series(unit.sell, periods), imports, series(unit.buy, periods), strict=True)
    pieces = [[Piece(*side, 0.0) for side in ((out, sell), (into, buy)) if side[0]] for out, sell, into, buy in sides]
    return Offer(Generator(pmax=0.0), [-out for out in exports], pieces, [])


def _offer(unit: Generator, periods: int) -> Offer:
    lows = series(unit.pmin, periods)
    hull = convex_hull(unit.points)
    slopes = [slope(left, right) for left, right in pairwise(hull)] or [0.0]
    spans = list(zip(pairwise([-math.inf, *(point[0] for point in hull[1:-1]), math.inf]), slopes, strict=True))
    parts = []
    for low, high, c1 in zip(lows, series(unit.pmax, periods), series(unit.c1, periods), strict=True):
        clipped = ((max(start, low), min(end, high), step) for (start, end), step in spans)
        parts.append([(start, end - start, c1, step) for start, end, step in clipped if end > start])
    start_0, _, c1_0, step_0 = next((period[0] for period in parts if period), (0.0, 0.0, 0.0, 0.0))
    rise = 2 * unit.c2
    pieces = [[Piece(width, c1 + step + rise * start, rise) for start, width, c1, step in period] for period in parts]
    # Differences before sums, or the last digits of c1 would survive blur.
    steps = [[((c1 - c1_0) + (step - step_0), start - start_0) for start, _, c1, step in period] for period in parts]
    return Offer(unit, lows, pieces, steps)
