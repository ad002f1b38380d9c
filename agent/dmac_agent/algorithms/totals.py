"""The public side of the totals rule: from the totals so far, the next query or the verdict.

No query is ever sent. Each agent derives it here, so no one can choose a price for another, or ask for more totals.
"""

from typing import TYPE_CHECKING

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.price_search import PriceSearch
from dmac_protocol.errors import ExitStatus

if TYPE_CHECKING:
    from dmac_agent.algorithms.douglas_rachford import Splitting


class Inquiry:
    """With several periods and no lines, the first total says only whether any units link them, and sets `method`."""

    def __init__(self, parameters: Parameters) -> None:
        self.totals = 0
        self.verdict: ExitStatus | None = None
        self._parameters = parameters
        self.method: PriceSearch | Splitting | None = None
        if parameters.lines or parameters.periods == 1:
            self._choose(splitting=parameters.lines is not None)

    def _choose(self, splitting: bool) -> None:
        if splitting:
            from dmac_agent.algorithms.douglas_rachford import Splitting

            self.method = Splitting(self._parameters)
        else:
            self.method = PriceSearch(self._parameters)

    def take(self, total: list[float]) -> None:
        if self.method:
            self.method.take(total)
        else:
            self._choose(splitting=bool(total[0]))
        self.totals += 1
        self.verdict = self.method.verdict if self.method else None
        if self.verdict is None and self.totals >= self._parameters.max_rounds:
            self.verdict = ExitStatus.NOT_CONVERGED
