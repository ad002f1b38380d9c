"""The public side of the totals rule: from the totals so far, the next query or the verdict.

Each agent derives every query here, so no one can choose a price for one agent alone, or ask for more totals.
"""

from typing import TYPE_CHECKING, Any, Literal

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.price_search import PriceSearch
from dmac_protocol.errors import ExitStatus

if TYPE_CHECKING:
    from dmac_agent.algorithms.totals.newton import Newton
    from dmac_agent.algorithms.totals.splitting import Splitting

Question = Literal["linked", "not quadratic"]


class TotalsSearch:
    """Chooses a search, and counts its totals.

    While there is no `method`, a total says only whether `question` holds for any owner's units.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.totals = 0
        self.verdict: ExitStatus | None = None
        self._parameters = parameters
        self.method: PriceSearch | Splitting | Newton | None = None
        self.question: Question = "linked"
        if parameters.lines or parameters.has_suppliers:
            self._choose(is_so=True)
        elif parameters.periods == 1:
            self._choose(is_so=False)

    def _choose(self, is_so: bool) -> None:
        """Take the answer to `question`, and then choose the method or ask the next question."""
        search = self._parameters.search
        if self.question == "linked" and not is_so:
            self.method = PriceSearch(self._parameters)
        elif self.question == "linked" and search != "splitting":
            self.question = "not quadratic"
        elif not is_so:
            from dmac_agent.algorithms.totals.newton import Newton

            self.method = Newton(self._parameters)
        elif search == "newton":
            self.verdict = ExitStatus.NOT_CONVERGED
        else:
            self._split()

    def _split(self) -> None:
        from dmac_agent.algorithms.totals.splitting import Splitting

        self.method = Splitting(self._parameters)
        self.verdict = None

    def take(self, total: Any) -> None:
        """Move on by one total, which is a list of numbers, or for Newton an array."""
        if self.method:
            self.method.take(total)
            self.verdict = self.method.verdict
            if self.verdict is ExitStatus.NOT_CONVERGED and self._parameters.search == "auto":
                self._split()  # Only Newton gives up by itself.
        else:
            self._choose(is_so=bool(total[0]))
        self.totals += 1
        if self.verdict is None and self.totals >= self._parameters.max_rounds:
            self.verdict = ExitStatus.NOT_CONVERGED
