"""Units as marginal-cost curves, measured from their lower limits.

Nothing in an offer's pieces changes when its cost curve is shifted along the MW axis. The privacy
proofs rest on that.
"""

from typing import NamedTuple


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
    """Both lists have an entry for each period. An output x supplies a·x."""

    lows: list[float]
    pieces: list[list[Piece]]
    a: float = 1.0
