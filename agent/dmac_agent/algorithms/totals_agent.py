"""One agent's steps under the totals rule, as a state machine with no socket, clock or file."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from dmac_agent.algorithms.lowest_price import floors_of, holds_up
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.price_search import PriceSearch
from dmac_agent.algorithms.totals import Inquiry
from dmac_agent.economics.best_response import OwnProblem, Responder
from dmac_agent.privacy.masked_sum import Layout, Masks, as_number, in_steps, out_of_range
from dmac_agent.privacy.sampler import derive
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import SLOT_BYTES

if TYPE_CHECKING:
    from dmac_agent.algorithms.douglas_rachford import Splitting
    from dmac_agent.algorithms.splitting_agent import Ports, SplittingAgent


class TotalsAgent:
    """In each step: `answer`, then `upward` for the parent, then `take` the total that comes down.

    `base` is the mismatch at the lower limits, in grid steps and with any offset. Demand enters nowhere else.
    With lines it holds each constraint's flow, and `ported` the agent's problem and factors by port.
    """

    def __init__(
        self,
        parameters: Parameters,
        problem: OwnProblem,
        linked: bool,
        base: list[int],
        masks: Masks,
        secret: bytes,
        ported: "tuple[Responder, Ports] | None" = None,
    ) -> None:
        self.inquiry = Inquiry(parameters)
        self.fault: str | None = None
        """Why this agent spoiled the run, for its owner alone."""
        self.open_prices: list[int] = []
        self._is_closing = False
        self.supply = [0.0] * parameters.periods
        self._parameters, self._problem, self._linked = parameters, problem, linked
        self._base, self._masks, self._secret = base, masks, secret
        self._offers: list[list[int]] = []
        self._splitter: SplittingAgent | None = None
        self._ported = ported

    @property
    def is_done(self) -> bool:
        return self.inquiry.verdict is not None and not self._is_closing

    def answer(self) -> bytes:
        """Answer the query that the totals so far imply. Returns a digest of both, which the caller must pledge."""
        method, parameters = self.inquiry.method, self._parameters
        self._context = self._masks.context(self.inquiry.totals, method.exact_query if method else [])
        if method is None:
            self._layout = Layout(parameters.size, 1, 0)
            # A random number in the ring's last slot shows that someone links periods, and not how many do.
            flag = as_number(derive(self._secret, "linked")[:SLOT_BYTES]) if self._linked else 0
            plain = self._layout.pack([0]) + (flag << 8 * SLOT_BYTES)
        elif self._is_closing:
            self._layout = Layout(parameters.size, parameters.periods, 0)
            plain = self._packed(lambda: self._at_the_margin(method.price))
        else:
            self._layout = Layout(parameters.size, method.values, method.squares)
            plain = self._packed(
                lambda: self._offer(method) if isinstance(method, PriceSearch) else self._split(method)
            )
        self._masked = plain + self._masks.mask(self._context, self._layout.size)
        # Through its masks, the masked answer stands for the query, the history and the neighbours' nonces too.
        return hashlib.blake2b(self._context + self.upward([]), key=self._secret, digest_size=16).digest()

    def _packed(self, numbers: Callable[[], list[int]]) -> int:
        """A false total can make just the agents with a solver fail. So one that fails spoils the sum, unnamed."""
        try:
            return self._layout.pack(numbers())
        except DmacError as error:
            self.fault = str(error)
        except (ArithmeticError, ValueError):
            self.fault = str(out_of_range())
        return as_number(hashlib.shake_256(derive(self._secret, "spoil")).digest(self._layout.size))

    def _offer(self, search: PriceSearch) -> list[int]:
        periods, grid, query = self._parameters.periods, self._parameters.sum_grid, search.query
        for prices in (query[:periods], query[periods:]):
            # Each part is rounded by itself, so the total is the same to the last bit whoever owns it.
            self._offers.append([sum(in_steps(parts, grid)) for parts in self._problem.offered(prices)])
        return [steps + base for offer in self._offers[-2:] for steps, base in zip(offer, self._base, strict=True)]

    def _split(self, splitting: "Splitting") -> list[int]:
        from dmac_agent.algorithms.splitting_agent import SplittingAgent

        if self._splitter is None:
            problem, ports = self._ported or (self._problem, None)
            self._splitter = SplittingAgent(splitting, problem, ports, self._parameters.sum_grid, self._secret)
        numbers = self._splitter.answer(self.inquiry.totals, self._base)
        self.supply = self._splitter.supply.sum(0).tolist()
        return numbers

    def _at_the_margin(self, prices: list[float]) -> list[int]:
        floors = floors_of(self._problem, prices, self._parameters)
        return [holds_up(floor, price, self._parameters) for floor, price in zip(floors, prices, strict=True)]

    @property
    def size(self) -> int:
        """Of every message in this step, in bytes."""
        return self._layout.size

    def upward(self, from_children: Sequence[bytes]) -> bytes:
        """At the root, this is the total."""
        return self._layout.as_bytes(self._masked + sum(map(as_number, from_children)))

    def take(self, total: bytes) -> tuple[list[float], list[float]]:
        """Returns all that the step taught: its query and its total."""
        inquiry, method, grid = self.inquiry, self.inquiry.method, self._parameters.sum_grid
        query, numbers, values = (
            method.query if method else [],
            self._layout.unpack(total),
            method.values if method else 1,
        )
        was_closing, self._is_closing = self._is_closing, False
        if numbers is None or self.fault:  # A total that hides this agent's spoiling is a false one.
            inquiry.totals, inquiry.verdict = inquiry.totals + 1, ExitStatus.SPOILED
            return query, []
        self._masks.record(self._context, total)
        if method and was_closing:
            inquiry.totals += 1
            self.open_prices = [period for period, count in enumerate(numbers, 1) if not count]
            return method.price, list(map(float, numbers))
        per_mw = float(f"{1 / grid:.0e}")  # Dividing by it gives the decimal with the fewest digits.
        learned = [each / per_mw for each in numbers[:values]] + [each / per_mw / per_mw for each in numbers[values:]]
        inquiry.take(learned := learned if method else [float(any(numbers))])
        if isinstance(method, PriceSearch):
            self.supply = [float(each) for each in method.blend(lambda k, period: self._offers[k][period] * grid)]
            if inquiry.verdict is ExitStatus.CONVERGED:
                self._problem.settle(method.price, self.supply)
                self.open_prices = method.open_prices
        elif inquiry.verdict is ExitStatus.CONVERGED and not (self._parameters.account.imbalance_rms or self._ported):
            self._is_closing = True  # One more total counts the owners at the margin of each period.
        return query, learned
