"""Generators and renewables as marginal-cost curves, measured from their lower limits.

Nothing in an offer's pieces changes when its cost curve is shifted along the MW axis. The privacy
proofs rest on that.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from dmac_agent.spec import AgentSpec, Generator, convex_hull, series, slope


class Piece(NamedTuple):
    """`width` MW whose marginal cost starts at `marginal` and climbs by `rise` per MW."""

    width: float
    marginal: float
    rise: float

    @property
    def top(self) -> float:
        return self.marginal + self.rise * self.width


class Offer(NamedTuple):
    unit: Generator
    lows: list[float]
    pieces: list[list[Piece]]


def offers_of(spec: AgentSpec, periods: int) -> list[Offer]:
    renewables = [Generator(pmax=unit.available, c1=unit.c1) for unit in spec.renewables]
    return [_offer(unit, periods) for unit in (*spec.generators, *renewables)]


def _offer(unit: Generator, periods: int) -> Offer:
    lows = series(unit.pmin, periods)
    hull = convex_hull(unit.points)
    slopes = [slope(left, right) for left, right in pairwise(hull)] or [0.0]
    spans = list(zip(pairwise([-math.inf, *(point[0] for point in hull[1:-1]), math.inf]), slopes, strict=True))
    pieces = []
    for low, high, c1 in zip(lows, series(unit.pmax, periods), series(unit.c1, periods), strict=True):
        clipped = ((max(start, low), min(end, high), step) for (start, end), step in spans)
        pieces.append(
            [
                Piece(end - start, c1 + step + 2 * unit.c2 * start, 2 * unit.c2)
                for start, end, step in clipped
                if end > start
            ]
        )
    return Offer(unit, lows, pieces)
