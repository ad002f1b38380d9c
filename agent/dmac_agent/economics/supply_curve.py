"""The closed form for units that do not link periods: one supply curve a period."""

import math
from bisect import bisect_right
from collections import defaultdict
from itertools import pairwise

from dmac_agent.economics.best_response import Extent
from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.vectors import Vector, as_list, as_vector


class SupplyCurve:
    """The pieces of all units, merged in order of price into `stretches` that follow one another."""

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.stretches = pieces if len(pieces) < 2 else _merge(pieces)
        self._penalty = -1.0
        self._starts: list[float] = []
        self._lines: list[tuple[float, float, float, float]] = []
        self.supply = 0.0

    def respond(self, price: float, penalty: float) -> float:
        """Solve marginal(P) + penalty·P = price."""
        if penalty != self._penalty:
            self._tilt(penalty)
        place = bisect_right(self._starts, price)
        if place:
            start, below, width, gain = self._lines[place - 1]
            taken = (price - start) * gain
            self.supply = below + (taken if taken < width else width)
        else:
            self.supply = 0.0
        return self.supply

    def _tilt(self, penalty: float) -> None:
        self._penalty = penalty
        self._lines = []
        below = 0.0
        for width, marginal, rise in self.stretches:
            self._lines.append((marginal + penalty * below, below, width, 1 / ((rise + penalty) or 1e-300)))
            below += width
        self._starts = [line[0] for line in self._lines]

    def marginal_at(self, supply: float) -> float:
        """The cost of the last MW; −∞ where nothing is supplied."""
        cost = -math.inf
        for stretch in self.stretches:
            if supply > 0:
                cost = stretch.marginal + stretch.rise * min(supply, stretch.width)
            supply -= stretch.width
        return cost

    def shares(self) -> list[float]:
        """The last response, split among the pieces in order of merit. Ties share in proportion."""
        left = self.supply
        if len(self.pieces) < 2:
            return [left] * len(self.pieces)
        for stretch in self.stretches:
            if left <= stretch.width:
                break
            left -= stretch.width
        else:
            left = stretch.width
        fraction = left / stretch.width
        return [_share(piece, stretch, fraction) for piece in self.pieces]


def _share(piece: Piece, stretch: Piece, fraction: float) -> float:
    """What `piece` supplies when the merged curve stands `fraction` of the way along `stretch`."""
    if piece.top > piece.marginal:
        above = stretch.marginal - piece.marginal + fraction * stretch.width * stretch.rise
        return piece.width * min(max(above / (piece.top - piece.marginal), 0.0), 1.0)
    if piece.marginal == stretch.marginal and not stretch.rise:
        return fraction * piece.width
    return piece.width if piece.marginal <= stretch.marginal else 0.0


def _merge(pieces: list[Piece]) -> list[Piece]:
    """The joint curve of these pieces, as stretches in order of price."""
    flat: defaultdict[float, float] = defaultdict(float)
    rising = sorted((piece for piece in pieces if piece.top > piece.marginal), key=lambda piece: -piece.marginal)
    for piece in pieces:
        if piece.top == piece.marginal:
            flat[piece.marginal] += piece.width
    prices = sorted({price for piece in pieces for price in (piece.marginal, piece.top)})
    stretches: list[Piece] = []
    active: list[Piece] = []
    for price, following in pairwise([*prices, math.inf]):
        if price in flat:
            stretches.append(Piece(flat[price], price, 0.0))
        while rising and rising[-1].marginal == price:
            active.append(rising.pop())
        active = [piece for piece in active if piece.top > price]
        if active:
            gain = math.fsum(piece.width / (piece.top - piece.marginal) for piece in active)
            stretches.append(Piece(gain * (following - price), price, 1 / gain))
    return stretches


def _delivered(piece: Piece, a: float) -> Piece:
    """A piece in terms of a·x. With a negative, supply grows as the unit backs down from its upper limit."""
    return Piece(piece.width * abs(a), (piece.marginal if a > 0 else piece.top) / a, piece.rise / a**2)


class CurveProblem:
    """An owner's own problem where each period stands by itself. It is an `OwnProblem`."""

    def __init__(self, offers: list[Offer], periods: int) -> None:
        self._offers = offers
        self.curves = [
            SupplyCurve([_delivered(piece, offer.a) for offer in offers for piece in offer.pieces[period]])
            for period in range(periods)
        ]
        self.origin = [
            math.fsum(offer.a * _least_supply_at(offer, period) for offer in offers) for period in range(periods)
        ]

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        assert isinstance(penalty, float)
        if isinstance(price, float):
            return self.curves[0].respond(price, penalty)
        return as_vector(
            [curve.respond(each, penalty) for curve, each in zip(self.curves, as_list(price), strict=True)]
        )

    def offered(self, prices: list[float]) -> list[list[float]]:
        return [
            [piece.taken_at(price) for piece in curve.pieces] for curve, price in zip(self.curves, prices, strict=True)
        ]

    def settle(self, prices: list[float], supply: list[float]) -> None:
        for curve, value in zip(self.curves, supply, strict=True):
            curve.supply = value

    def floors(self, prices: list[float], nudge: float, sliver: float) -> list[float]:
        return [curve.marginal_at(curve.supply - sliver) for curve in self.curves]

    def forget(self) -> None:
        """A curve has no memory."""

    def values(self) -> list[list[float]]:
        shares = [iter(curve.shares()) for curve in self.curves]  # A curve lists its pieces offer by offer.
        values = []
        for offer in self._offers:
            outputs = []
            for period, pieces in enumerate(offer.pieces):
                supplied = math.fsum(next(shares[period]) for _ in pieces)
                outputs.append(_least_supply_at(offer, period) + supplied / offer.a)
            values.append(outputs)
        return values

    def extent(self) -> Extent:
        pieces = [piece for curve in self.curves for piece in curve.pieces]
        return Extent(
            min((piece.marginal for piece in pieces), default=math.inf),
            max((piece.top for piece in pieces), default=-math.inf),
            max(sum(piece.width for piece in curve.pieces) for curve in self.curves),
            max(sum(1 / piece.rise if piece.rise else math.inf for piece in curve.pieces) for curve in self.curves),
        )


def _least_supply_at(offer: Offer, period: int) -> float:
    span = 0.0 if offer.a > 0 else math.fsum(piece.width for piece in offer.pieces[period])
    return offer.lows[period] + span
