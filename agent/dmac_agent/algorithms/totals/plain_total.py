"""One masked total of given numbers, before or after the search."""

import hashlib
from collections.abc import Sequence

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.agent import Taught
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.privacy.masked_sum import Layout, Masks, as_number
from dmac_agent.privacy.sampler import derive
from dmac_protocol.errors import DmacError, ExitStatus


class PlainTotal:
    """It is played as a step of a `TotalsAgent` is, and counts as one of the search's totals.

    `numbers` are in steps of the grid. Once the total is taken, `sums` has their sums, unless it was spoiled.
    """

    def __init__(
        self, parameters: Parameters, search: TotalsSearch, masks: Masks, secret: bytes, numbers: list[int]
    ) -> None:
        self.sums: list[float] = []
        self.fault: str | None = None
        self._layout = Layout(parameters.size, len(numbers), 0)
        self.size = self.total_size = self._layout.size
        self._grid = parameters.sum_grid
        self._search = search
        self._masks = masks
        self._secret = secret
        self._numbers = numbers

    def answer(self) -> bytes:
        """Mask the numbers. Returns a digest of the answer, which the caller must record."""
        self._context = self._masks.context(self._search.totals, [])
        try:
            plain = self._layout.pack(self._numbers)
        except DmacError as error:  # It spoils the sum in place of stopping, so that it stays unnamed.
            self.fault = str(error)
            plain = as_number(hashlib.shake_256(derive(self._secret, "spoil")).digest(self.size))
        self._masked = self._layout.as_bytes(plain + self._masks.mask(self._context, self.size))
        return hashlib.blake2b(self._context + self._masked, key=self._secret, digest_size=16).digest()

    def upward(self, from_children: Sequence[bytes]) -> bytes:
        return self._layout.add(self._masked, from_children)

    def total(self, upward: bytes) -> bytes:
        return upward

    def take(self, total: bytes) -> Taught:
        numbers = self._layout.unpack(total)
        self._search.totals += 1
        if numbers is None or self.fault:
            self._search.verdict = ExitStatus.SPOILED
        else:
            self._masks.record(self._context, total)
            self.sums = [number * self._grid for number in numbers]
        return [], self.sums, None
