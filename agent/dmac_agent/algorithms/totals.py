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
    """With several periods, the first total says only whether any units link them. Till then `method` is None."""

    def __init__(self, parameters: Parameters) -> None:
        self.totals = 0
        self.verdict: ExitStatus | None = None
        self.method: PriceSearch | Splitting | None = PriceSearch(parameters) if parameters.periods == 1 else None
        self._parameters = parameters

    def take(self, total: list[float]) -> None:
        if self.method:
            self.method.take(total)
        elif total[0]:
            from dmac_agent.algorithms.douglas_rachford import Splitting

            self.method = Splitting(self._parameters)
        else:
            self.method = PriceSearch(self._parameters)
        self.totals += 1
        self.verdict = self.method.verdict
        if self.verdict is None and self.totals >= self._parameters.max_rounds:
            self.verdict = ExitStatus.NOT_CONVERGED
