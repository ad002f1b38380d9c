"""One agent's steps under the totals rule, as a state machine with no socket, clock or file."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from dmac_agent.algorithms.lowest_price import floors_of, holds_up
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.price_search import PriceSearch
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.economics.best_response import OwnProblem, Responder
from dmac_agent.privacy.masked_sum import Layout, Masks, as_number, in_steps, out_of_range
from dmac_agent.privacy.sampler import derive
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import SLOT_BYTES

if TYPE_CHECKING:
    from dmac_agent.algorithms.totals.newton import Newton
    from dmac_agent.algorithms.totals.newton_agent import NewtonAgent, NewtonMessages
    from dmac_agent.algorithms.totals.splitting import Splitting
    from dmac_agent.algorithms.totals.splitting_agent import Ports, SplittingAgent
    from dmac_agent.economics.standard_form import StandardForm
    from dmac_agent.privacy.wide_sum import Words

_log = logging.getLogger(__name__)

T = TypeVar("T")
Taught = tuple[list[float], list[float], bytes | None]
"""A step's query and its total. A matrix stands apart, as little-endian doubles."""


class TotalsAgent:
    """One agent in a run under the totals rule.

    In each step: `answer`, then `upward` for the parent or at the root `total`, then `take` the total.

    `base` is the mismatch at the lower limits, in grid steps and with any offset. Demand enters nowhere else.
    With lines it holds each constraint's flow, and `ported` the agent's problem and factors by port.
    `form` gives its units for Newton steps, unless some cost is not quadratic. `node` is its place in the network.
    `search` is given where other totals come first, so that all are counted together.
    """

    def __init__(
        self,
        parameters: Parameters,
        problem: OwnProblem,
        linked: bool,
        base: list[int],
        masks: Masks,
        secret: bytes,
        ported: "tuple[Responder, Ports | None] | None" = None,
        form: "Callable[[], StandardForm] | None" = None,
        node: int = 0,
        search: TotalsSearch | None = None,
    ) -> None:
        self.search = search or TotalsSearch(parameters)
        self.fault: str | None = None
        """Why this agent spoiled the run, for its owner alone."""
        self.open_prices: list[int] = []
        self._is_closing = False
        self._supply = [0.0] * parameters.periods

        self._parameters = parameters
        self._problem = problem
        self._holds = {"linked": linked, "not quadratic": form is None}
        self._base = base
        self._masks = masks
        self._secret = secret
        self._ported = ported
        self._form = form
        self._node = node

        self._offers: list[list[int]] = []
        self._splitter: SplittingAgent | None = None
        self._stepper: NewtonAgent | None = None
        self._messages: NewtonMessages | None = None
        """Set in the steps of the Newton search, whose messages are arrays."""

    @property
    def is_done(self) -> bool:
        return self.search.verdict is not None and not self._is_closing

    @property
    def supply(self) -> list[float]:
        """What the agent supplies in each period, measured from the lower limits."""
        return self._stepper.supply.tolist() if self._stepper else self._supply

    def values(self) -> list[list[float]]:
        """Each unit's variables, once the run has converged."""
        if self._stepper:
            return self._stepper.values()
        problem = self._ported[0] if self._ported else self._problem
        return problem.values()

    def answer(self) -> bytes:
        """Answer the query that the totals so far imply. Returns a digest of both, which the caller must record."""
        method = self.search.method
        self._context = self._masks.context(self.search.totals, method.exact_query if method else [])
        if method is not None and method.name == "newton":
            self._masked = self._stepped(method)
        else:
            self._masked = self._answered(method)
        # Through its masks, the masked answer stands for the query, the history and the neighbours' nonces too.
        return hashlib.blake2b(self._context + self._masked, key=self._secret, digest_size=16).digest()

    def _answered(self, method: "PriceSearch | Splitting | None") -> bytes:
        """The masked answer in any step but a Newton step."""
        parameters = self._parameters
        self._messages = None
        self._stepper = None
        if method is None:
            self._layout = Layout(parameters.size, 1, 0)
            question = self.search.question
            # A random number in the ring's last slot shows that it holds for someone, and not for how many.
            flag = as_number(derive(self._secret, question)[:SLOT_BYTES]) if self._holds[question] else 0
            plain = self._layout.pack([0]) + (flag << 8 * SLOT_BYTES)
        elif self._is_closing:
            self._layout = Layout(parameters.size, parameters.periods, 0)
            plain = self._packed(lambda: self._at_the_margin(method.price))
        else:
            self._layout = Layout(parameters.size, method.values, method.squares)
            plain = self._packed(
                lambda: self._offer(method) if isinstance(method, PriceSearch) else self._split(method)
            )
        return self._layout.as_bytes(plain + self._masks.mask(self._context, self._layout.size))

    def _stepped(self, newton: "Newton") -> bytes:
        """The masked answer in a Newton step."""
        from dmac_agent.algorithms.totals.newton_agent import NewtonAgent, NewtonMessages

        messages = self._messages = NewtonMessages(newton, self._parameters)
        secret = derive(self._secret, f"vetoes {self.search.totals}")

        def plain() -> "Words":
            if self._form is None:
                raise DmacError("a false total asked for Newton steps, which this owner's costs do not allow")
            self._stepper = self._stepper or NewtonAgent(
                newton, self._parameters, self._form(), self._node, self._secret
            )
            return messages.answer(self._stepper, self._base, secret)

        words = self._unless_it_fails(plain, messages.layout.junk)
        return messages.layout.masked(words, self._masks.keys(self._context))

    def _packed(self, numbers: Callable[[], list[int]]) -> int:
        layout = self._layout
        return self._unless_it_fails(
            lambda: layout.pack(numbers()), lambda secret: as_number(hashlib.shake_256(secret).digest(layout.size))
        )

    def _unless_it_fails(self, answer: Callable[[], T], junk: Callable[[bytes], T]) -> T:
        """The `answer`, or `junk` that spoils the sum if the answer fails.

        A false total can make just the agents with a solver fail. So one that fails spoils the sum, and stays unnamed.
        """
        try:
            return answer()
        except DmacError as error:
            self.fault = str(error)
        except (ArithmeticError, ValueError) as error:
            _log.debug("an answer raised %s, so it spoils the total", type(error).__name__)  # Its text may be private.
            self.fault = str(out_of_range())
        return junk(derive(self._secret, "spoil"))

    def _offer(self, search: PriceSearch) -> list[int]:
        periods = self._parameters.periods
        grid = self._parameters.sum_grid
        query = search.query
        for prices in (query[:periods], query[periods:]):
            # Each part is rounded by itself, so the total is the same to the last bit whoever owns it.
            self._offers.append([sum(in_steps(parts, grid)) for parts in self._problem.offered(prices)])
        return [steps + base for offer in self._offers[-2:] for steps, base in zip(offer, self._base, strict=True)]

    def _split(self, splitting: "Splitting") -> list[int]:
        from dmac_agent.algorithms.totals.splitting_agent import SplittingAgent

        if self._splitter is None:
            problem, ports = self._ported or (self._problem, None)
            self._splitter = SplittingAgent(splitting, problem, ports, self._parameters.sum_grid, self._secret)
        numbers = self._splitter.answer(self.search.totals, self._base)
        self._supply = self._splitter.supply.sum(0).tolist()
        return numbers

    def _at_the_margin(self, prices: list[float]) -> list[int]:
        floors = floors_of(self._problem, prices, self._parameters)
        return [holds_up(floor, price, self._parameters) for floor, price in zip(floors, prices, strict=True)]

    @property
    def size(self) -> int:
        """The size in bytes of what goes up the tree in this step."""
        return (self._messages.layout if self._messages else self._layout).size

    @property
    def total_size(self) -> int:
        return self._messages.total_size if self._messages else self.size

    def upward(self, from_children: Sequence[bytes]) -> bytes:
        """What goes to the parent: this agent's masked answer plus its children's."""
        return (self._messages.layout if self._messages else self._layout).add(self._masked, from_children)

    def total(self, upward: bytes) -> bytes:
        """What the root sends down, in whose sum the masks have cancelled."""
        return self._messages.total(upward) if self._messages else upward

    def take(self, total: bytes) -> Taught:
        """Move the search on by this total. Returns all that the step taught."""
        search = self.search
        method = self.search.method
        grid = self._parameters.sum_grid
        query = method.query if method else []
        was_closing = self._is_closing
        self._is_closing = False
        if method is not None and method.name == "newton":
            return self._take_step(method, total)
        numbers = self._layout.unpack(total)
        values = method.values if method else 1
        if numbers is None or self.fault:  # A total that hides this agent's spoiling is a false one.
            return self._spoiled(query)
        self._masks.record(self._context, total)
        if method and was_closing:
            search.totals += 1
            self.open_prices = [period for period, count in enumerate(numbers, 1) if not count]
            return method.price, list(map(float, numbers)), None
        per_mw = float(f"{1 / grid:.0e}")  # Dividing by it gives the decimal with the fewest digits.
        learned = [each / per_mw for each in numbers[:values]] + [each / per_mw / per_mw for each in numbers[values:]]
        if method is None:
            learned = [float(any(numbers))]
        search.take(learned)
        if isinstance(method, PriceSearch):
            self._supply = [float(each) for each in method.blend(lambda k, period: self._offers[k][period] * grid)]
            if search.verdict is ExitStatus.CONVERGED:
                self._problem.settle(method.price, self._supply)
                self.open_prices = method.open_prices
        elif search.verdict is ExitStatus.CONVERGED and self._reports_open_prices:
            self._is_closing = True  # One more total counts the owners at the margin of each period.
        return query, learned, None

    def _take_step(self, newton: "Newton", total: bytes) -> Taught:
        assert self._messages
        query = newton.query
        taught = None if self.fault else self._messages.take(self.search, total)
        if taught is None:
            return self._spoiled(query)
        self._masks.record(self._context, total)
        if self.search.verdict is ExitStatus.CONVERGED and self._stepper and not self._stepper.is_within_limits:
            self.fault = "a false total dropped this owner's veto, and its units cannot follow that dispatch"
            self.search.verdict = ExitStatus.SPOILED
        if self.search.verdict is ExitStatus.CONVERGED and self._reports_open_prices:
            self.open_prices = newton.open_prices
        return query, *taught

    def _spoiled(self, query: list[float]) -> Taught:
        self.search.totals = self.search.totals + 1
        self.search.verdict = ExitStatus.SPOILED
        return query, [], None

    @property
    def _reports_open_prices(self) -> bool:
        parameters = self._parameters
        return not (parameters.account.imbalance_rms or parameters.lines or parameters.has_suppliers)
