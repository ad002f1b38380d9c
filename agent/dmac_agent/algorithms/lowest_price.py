"""Where supply is exactly at a limit, many prices are valid. The lowest is the highest of the agents' floors."""

from collections.abc import Sequence

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.economics.best_response import OwnProblem
from dmac_protocol.messages import WIRE, Round

_NUDGE = 1e-5
"""Of the span of prices: a price that is unique to within this counts as unique."""


def floors_of(problem: OwnProblem, prices: list[float], parameters: Parameters) -> list[float]:
    """The lowest price of each period at which this agent would still supply what it does."""
    nudge = _NUDGE * parameters.span
    floors = problem.floors(prices, nudge, 4 * parameters.size * parameters.tolerance)
    return [max(floor, parameters.price_bounds[0] - parameters.span) for floor in floors]


def holds_up(floor: float, price: float, parameters: Parameters) -> bool:
    """Whether this floor is so near the price that no lower price would be valid."""
    return floor > price - _NUDGE * parameters.span / 2


class FloorGossip:
    """After a gossip rule has converged with no noise, neighbours pass on the highest floors for one window."""

    def __init__(self, parameters: Parameters, last: Round, first_round: int, problem: OwnProblem) -> None:
        self.rounds = first_round
        self._end = first_round + parameters.window
        self._parameters = parameters
        self._last = last
        self._floors = floors_of(problem, last.price, parameters)

    @property
    def is_done(self) -> bool:
        return self.rounds == self._end

    @property
    def message(self) -> Round:
        last = self._last
        return Round(WIRE, last.run, self.rounds, last.flags, self._floors, [0.0] * len(last.mismatch))

    def advance(self, heard: Sequence[Round]) -> None:
        self._floors = [max(each) for each in zip(self._floors, *(other.price for other in heard), strict=True)]
        self.rounds += 1

    def prices(self) -> tuple[list[float], list[int]]:
        """The lowest valid prices, and the periods for which only some valid one is known."""
        parameters = self._parameters
        prices = []
        open_periods = []
        for period, (price, floor) in enumerate(zip(self._last.price, self._floors, strict=True), 1):
            is_known = parameters.price_bounds[0] - parameters.span < floor < price - 2 * _NUDGE * parameters.span
            prices.append(floor if is_known else price)
            if not is_known and not holds_up(floor, price, parameters):
                open_periods.append(period)
        return prices, open_periods
