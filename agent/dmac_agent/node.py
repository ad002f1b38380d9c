"""One agent's rounds as a state machine, with no socket, clock or file."""

from collections.abc import Callable, Sequence

from dmac_agent import Vector
from dmac_agent.plan import Plan
from dmac_agent.rules import RULES, Respond, State
from dmac_agent.supervisor import UNGRADED, Supervisor, Watch, grade
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import WIRE, Round

Mask = Callable[[list[float]], list[float]]


def as_vector(values: list[float]) -> Vector:
    """One period stays a plain float: that is several times faster, and keeps numpy out of the process."""
    if len(values) == 1:
        return values[0]
    import numpy as np

    return np.array(values)


def as_list(vector: Vector) -> list[float]:
    return [vector] if type(vector) is float else vector.tolist()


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
        respond: Respond,
        masks: tuple[Mask, Mask] | None,
    ) -> None:
        self.state = state
        self.rounds = 0
        self.level: int | None = None
        self.verdict: ExitStatus | None = None
        self._plan, self._run, self._weights, self._respond, self._masks = plan, run, weights, respond, masks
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
        price, mismatch, _ = self.state
        price, mismatch = ([price], [mismatch]) if self._scalar else (price.tolist(), mismatch.tolist())
        if self._masks:
            price, mismatch = self._masks[0](price), self._masks[1](mismatch)
        return Round(WIRE, self._run, self.rounds, self._flags, price, mismatch)

    def advance(self, heard: Sequence[Round]) -> None:
        own, flags, scalar = self.message, self._flags, self._scalar
        price, mismatch = sent = as_vector(own.price), as_vector(own.mismatch)
        price_pull, mismatch_pull = 0.0 * price, 0.0 * mismatch
        for weight, other in zip(self._weights, heard, strict=True):
            price_pull += weight * ((other.price[0] if scalar else other.price) - price)
            mismatch_pull += weight * ((other.mismatch[0] if scalar else other.mismatch) - mismatch)
            if other.flags != flags:
                flags = tuple(map(max, flags, other.flags))  # type: ignore[assignment]
        pull = price_pull, mismatch_pull

        plan, round_number = self._plan, self.rounds
        state = self._rule(self.state, sent, pull, self._supervisor.step, self._respond)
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
