"""The totals rule for independent periods: narrow a bracket on each period's price.

A query is two prices a period, and its total is the whole network's mismatch at each. At the end every agent supplies
the same blend of its answers at the bracket's two ends, so the balance is exact and ties need nothing more.

Only +, −, × and ÷ are used, so every machine derives the same prices from the same totals.
"""

from collections.abc import Callable
from typing import NamedTuple

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.vectors import Vector
from dmac_protocol.errors import ExitStatus

_RELATIVE_WIDTH = 1e-9
_BEYOND = (4.0, 1e4)
"""Spans past the public bounds. Blur and a block's constraints can put the price outside them."""
_STRADDLES = 2


class Probe(NamedTuple):
    """A price that was asked, and the whole network's mismatch at that price."""

    price: float
    mismatch: float
    answer: int
    """Its place among all the prices asked for this period."""


class Bracket:
    """The prices between which one period's price lies. Supply is short at `low`, and suffices at `high`."""

    def __init__(self, parameters: Parameters) -> None:
        self.low: Probe | None = None
        self.high: Probe | None = None
        self.is_open = True
        self._parameters = parameters
        self._slack = parameters.size * parameters.tolerance
        self._answers = 0
        self._straddles = _STRADDLES
        self._last_jump = float("inf")
        cheapest, dearest = parameters.price_bounds
        self.asking = cheapest - 1e-6 * parameters.span, dearest + 1e-6 * parameters.span

    def take(self, mismatches: list[float]) -> None:
        if not self.is_open:
            return  # It repeats its last query, whose answers tell nothing new.
        for price, mismatch in zip(self.asking, mismatches, strict=True):
            is_above_low = not self.low or self.low.price < price
            is_below_high = not self.high or price < self.high.price
            if is_above_low and is_below_high:
                if mismatch < -self._slack:
                    self.low = Probe(price, mismatch, self._answers)
                else:
                    self.high = Probe(price, mismatch, self._answers)
            self._answers += 1
        asking = self._inside(self.low, self.high) if self.low and self.high else self._outside()
        self.asking = asking or self.asking
        self.is_open = asking is not None

    def _outside(self) -> tuple[float, float] | None:
        """The next two prices while only one end is known; None if there is nothing more to ask."""
        if self._answers > 2 or not self.shortfall:
            return None
        near, far = (spans * self._parameters.span for spans in _BEYOND)
        cheapest, dearest = self.asking
        return (dearest + near, dearest + far) if self.low else (cheapest - far, cheapest - near)

    def _inside(self, low: Probe, high: Probe) -> tuple[float, float] | None:
        """The next two prices between the ends; None once the bracket is narrow enough."""
        width = high.price - low.price
        jump = high.mismatch - low.mismatch
        finest = max(self._parameters.price_tolerance, _RELATIVE_WIDTH * max(abs(low.price), abs(high.price)))
        if width <= 3 * finest or jump <= 5 * self._slack:
            return None
        is_smooth = jump < self._last_jump / 2
        self._last_jump = jump
        guess = self.price
        if self._straddles and min(-low.mismatch, high.mismatch) <= 3 * self._slack:
            self._straddles -= 1
            reach = max(finest, 2 * self._slack * width / jump)
            return max(guess - reach, low.price), min(guess + reach, high.price)
        if not is_smooth:
            return low.price + width / 3, high.price - width / 3
        # The second price halves the larger part, so the bracket halves whatever the totals are.
        return (guess, (guess + high.price) / 2) if self.share < 0.5 else ((low.price + guess) / 2, guess)

    @property
    def ends(self) -> tuple[Probe, Probe]:
        low = self.low or self.high
        high = self.high or self.low
        assert low and high
        return low, high

    @property
    def share(self) -> float:
        """How far from `low` to `high` the mismatch reaches 0."""
        low, high = self.ends
        return 0.0 if low is high else min(low.mismatch / (low.mismatch - high.mismatch), 1.0)

    @property
    def has_no_floor(self) -> bool:
        """Every unit rests on its lower limit, so no price is too low."""
        return self.high is not None and self.high.answer == 0

    @property
    def price(self) -> float:
        low, high = self.ends
        if self.has_no_floor:
            return self._parameters.price_bounds[0]
        return low.price + self.share * (high.price - low.price)

    @property
    def shortfall(self) -> float:
        low, high = self.ends
        return -low.mismatch if low is high and abs(low.mismatch) > self._slack else 0.0


class PriceSearch:
    """The brackets of all periods.

    `query` holds every period's lower price, and then every period's higher one. So does its total.
    """

    name: None = None

    def __init__(self, parameters: Parameters) -> None:
        self.brackets = [Bracket(parameters) for _ in range(parameters.periods)]
        self.verdict: ExitStatus | None = None
        self.values = 2 * parameters.periods
        self.squares = 0

    @property
    def query(self) -> list[float]:
        return [bracket.asking[side] for side in (0, 1) for bracket in self.brackets]

    @property
    def exact_query(self) -> list[float]:
        return self.query

    def take(self, total: list[float]) -> None:
        for period, bracket in enumerate(self.brackets):
            bracket.take(total[period :: len(self.brackets)])
        if any(not bracket.is_open and bracket.shortfall for bracket in self.brackets):
            self.verdict = ExitStatus.INFEASIBLE
        elif not any(bracket.is_open for bracket in self.brackets):
            self.verdict = ExitStatus.CONVERGED

    def blend(self, answered: Callable[[int, int], Vector]) -> list[Vector]:
        """The supply of each period, given what an agent `answered` to a period's numbered price."""
        supply = []
        for period, bracket in enumerate(self.brackets):
            low, high = (answered(end.answer, period) for end in bracket.ends)
            supply.append(low + bracket.share * (high - low))
        return supply

    @property
    def price(self) -> list[float]:
        return [bracket.price for bracket in self.brackets]

    @property
    def open_prices(self) -> list[int]:
        return [period for period, bracket in enumerate(self.brackets, 1) if bracket.has_no_floor]

    @property
    def shortfall(self) -> list[float]:
        return [bracket.shortfall for bracket in self.brackets]

    @property
    def residual(self) -> float:
        return max(high.mismatch - low.mismatch for low, high in (bracket.ends for bracket in self.brackets))
