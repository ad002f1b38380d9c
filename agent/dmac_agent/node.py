"""One agent's rounds as a state machine, with no socket, clock or file."""

from collections.abc import Sequence

from dmac_agent.accountant import CLOSING_ROUNDS
from dmac_agent.local import LocalProblem
from dmac_agent.masking import RoundMask
from dmac_agent.plan import Plan
from dmac_agent.rules import RULES, Pair, Respond, State
from dmac_agent.supervisor import UNGRADED, Supervisor, Watch, grade
from dmac_agent.vectors import Vector
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import WIRE, Round


def first_supply(plan: Plan, price: Vector, respond: Respond) -> Vector:
    """The start depends on the public μ(0), and on the cost only as measured from the lower limits."""
    return respond(price, plan.step if plan.is_admm else 0.0)


class Node:
    """`message` is what to send in the current round; `advance` takes the neighbours' and makes the next."""

    def __init__(
        self,
        plan: Plan,
        run: str,
        weights: Sequence[float],
        state: State,
        problem: LocalProblem,
        mask: RoundMask | None,
    ) -> None:
        self.state = state
        self.sent: Pair = state[:2]
        self.rounds = 0
        self.level: int | None = None
        self.verdict: ExitStatus | None = None
        self._plan, self._run, self._weights, self._mask = plan, run, weights, mask
        self._respond, self._forget = problem.respond, problem.forget
        self._rule = RULES[plan.rule]
        self._scalar = type(state[0]) is float
        self._watch = Watch(plan, state, float if self._scalar else lambda vector: float(vector.max()))
        self._supervisor = Supervisor(plan)
        self._flags = UNGRADED
        self._last_mismatch: Vector = None
        self._total: State = (0.0, 0.0, 0.0)
        self._epoch_start = 0
        self.message = self._compose()

    def _compose(self) -> Round:
        price, mismatch = self.sent = self._mask(*self.state[:2]) if self._mask else self.state[:2]
        prices, mismatches = ([price], [mismatch]) if self._scalar else (price.tolist(), mismatch.tolist())
        return Round(WIRE, self._run, self.rounds, self._flags, prices, mismatches if self._plan.sends_mismatch else [])

    def advance(self, heard: Sequence[Round]) -> None:
        flags, scalar = self._flags, self._scalar
        price, mismatch = sent = self.sent
        price_pull, mismatch_pull = 0.0 * price, 0.0 * price
        for weight, other in zip(self._weights, heard, strict=True):
            price_pull += weight * ((other.price[0] if scalar else other.price) - price)
            if other.mismatch:
                mismatch_pull += weight * ((other.mismatch[0] if scalar else other.mismatch) - mismatch)
            if other.flags != flags:
                (a, b, c, d), (e, f, g, h) = flags, other.flags  # A third of the time that map(max) takes.
                flags = a if a > e else e, b if b > f else f, c if c > g else g, d if d > h else h
        pull = price_pull, mismatch_pull

        plan, round_number, state = self._plan, self.rounds, self.state
        if self._mask:
            self._mask.notice(sent, pull, plan.step)
            if round_number >= self._mask.rounds - CLOSING_ROUNDS:
                # The price follows the masked mismatch and the solver starts cold, so that all that is sent
                # after the last noise follows from what was sent before.
                state = state[0], mismatch, state[2]
                self._forget()
            if round_number + 1 == self._mask.rounds:
                self._mask = None
        state = self._rule(state, sent, pull, self._supervisor.step, self._respond)
        self.rounds += 1
        if plan.adaptive:
            total = self._total
            self._total = total[0] + state[0], total[1] + state[1], total[2] + state[2]
        if round_number and not round_number % plan.window:
            self.level = None if flags == UNGRADED else flags[0]
            self.verdict, new_epoch, average = self._supervisor.decide(round_number, flags)
            flags = grade(*self._watch.measure(state, sent, pull, self._last_mismatch))
            if average:
                total, count = self._total, self.rounds - self._epoch_start
                state = total[0] / count, total[1] / count, total[2] / count
            if new_epoch:
                self._watch.anchor, self._total, self._epoch_start = state, (0.0, 0.0, 0.0), self.rounds
        if self.verdict is None and self.rounds >= plan.max_rounds:
            self.verdict = ExitStatus.NOT_CONVERGED
        self.state, self._flags, self._last_mismatch = state, flags, mismatch
        if self.verdict is None:
            self.message = self._compose()
