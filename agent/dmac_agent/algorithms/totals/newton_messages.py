"""One total of the Newton search as bytes: exact integers go up the tree, and doubles come down it."""

import numpy as np

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.newton import Newton
from dmac_agent.algorithms.totals.newton_agent import NewtonAgent
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.privacy.wide_sum import WideLayout, Words

_FINER = 2**16
"""Than the grid of demand and offsets. Slopes span some 20 orders of magnitude, and the ring has 38."""
_LARGEST = 1e60


class NewtonMessages:
    """Numbers that a false total has driven out of range are caught where they are packed, so they raise no warning."""

    def __init__(self, newton: Newton, parameters: Parameters) -> None:
        self._newton, self._grids = newton, parameters.sum_grid / _FINER * newton.units
        self.layout = WideLayout(parameters.size, len(self._grids), newton.vetoes)
        self.total_size = 8 * (len(self._grids) + newton.vetoes + parameters.width)

    @np.errstate(all="ignore")
    def answer(self, agent: NewtonAgent, base: list[int], secret: bytes) -> Words:
        fixed = [steps * _FINER for steps in base] if self._newton.trial_change is None else []
        words = self.layout.pack(fixed, (answer / self._grids for answer in agent.answers()))
        return self.layout.with_vetoes(words, agent.vetoes(), secret)

    @np.errstate(all="ignore")
    def total(self, upward: bytes) -> bytes:
        """A sum whose masks have not cancelled becomes a total that nobody takes."""
        sums = self.layout.unpack(upward)
        if sums is None:
            return b"\xff" * self.total_size
        sums[: len(self._grids)] *= self._grids
        return self._newton.completed(sums).astype("<f8", copy=False).tobytes()

    @np.errstate(all="ignore")
    def take(self, search: TotalsSearch, total: bytes) -> tuple[list[float], bytes | None] | None:
        """Returns its numbers, with any matrix apart; or None if it holds none."""
        numbers, matrix = np.frombuffer(total, "<f8"), self._newton.matrix_span
        if not np.abs(numbers).max() < _LARGEST:
            return None
        search.take(numbers)
        return np.delete(numbers, matrix).tolist(), numbers[matrix].tobytes() or None
