"""One agent's rounds under a gossip rule, as a state machine, with no socket, clock or file."""

from collections.abc import Callable, Sequence
from operator import itemgetter

from dmac_agent.algorithms.gossip.stopping import UNGRADED, ProgressMeter, StepControl, grade, highest
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules import diff_dmac
from dmac_agent.algorithms.rules.base import Pair, State
from dmac_agent.economics.best_response import OwnProblem, Respond
from dmac_agent.privacy.accountant import CLOSING_ROUNDS
from dmac_agent.privacy.masks import RoundMask
from dmac_agent.vectors import Vector, as_list, as_vector, largest
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import WIRE, Flags, Round


def first_supply(parameters: Parameters, price: Vector, respond: Respond) -> Vector:
    """The supply with which an agent starts.

    It depends on the public μ(0), and on the cost only as measured from the lower limits.
    """
    return respond(price, 0.0 if parameters.rule.needs_strong_convexity else parameters.step)


class GossipAgent:
    """One agent in a gossip run.

    `message` is what to send in the current round; `advance` takes the neighbours' and makes the next.
    """

    def __init__(
        self,
        parameters: Parameters,
        run: str,
        weights: Sequence[float],
        state: State,
        problem: OwnProblem,
        mask: RoundMask | None,
    ) -> None:
        self.state = state
        self.sent: Pair = state[:2]
        self.fixed_part: Vector = 0.0
        """All but the supply that this agent has added to the sum of the mismatches, its noise included."""
        self.rounds = 0
        self.level: int | None = None
        self.verdict: ExitStatus | None = None

        self._parameters = parameters
        self._run = run
        self._weights = weights
        self._mask = mask
        self._respond = problem.respond
        self._forget = problem.forget
        self._rule = parameters.new_gossip_rule().update
        self._read: Callable[[list[float]], Vector] = itemgetter(0) if isinstance(state[0], float) else as_vector

        self._meter = ProgressMeter(parameters, state, largest)
        self._control = StepControl(parameters)
        self._flags = UNGRADED
        self._last_mismatch: Vector = 0.0
        self._total: State = (0.0, 0.0, 0.0)
        self._epoch_start = 0
        self.message = self._compose()

    def _compose(self) -> Round:
        mask = self._mask
        self.sent = diff_dmac.transmit(self.state, mask.add_eta, mask.add_zeta) if mask else self.state[:2]
        mismatch = as_list(self.sent[1]) if self._parameters.rule.sends_mismatch else []
        return Round(WIRE, self._run, self.rounds, self._flags, as_list(self.sent[0]), mismatch)

    def advance(self, heard: Sequence[Round]) -> None:
        """Play one round with the neighbours' messages, which come in the order of the weights."""
        price, mismatch = sent = self.sent
        price_pull = 0.0 * price
        mismatch_pull = 0.0 * price
        flags = self._flags
        read = self._read
        for weight, other in zip(self._weights, heard, strict=True):
            price_pull += weight * (read(other.price) - price)
            if other.mismatch:
                mismatch_pull += weight * (read(other.mismatch) - mismatch)
            if other.flags != flags:
                flags = highest(flags, other.flags)
        pull = price_pull, mismatch_pull

        parameters = self._parameters
        round_number = self.rounds
        if self._mask:
            self.fixed_part = self.fixed_part + (mismatch - self.state[1])
            self._mask.notice(sent, pull, parameters.step)
            if round_number >= self._mask.rounds - CLOSING_ROUNDS:
                self._close_noise(last=round_number + 1 == self._mask.rounds)
        state = self.state = self._rule(self.state, sent, pull, self._control.step, self._respond)
        self.rounds += 1
        if parameters.adaptive:
            total = self._total
            self._total = total[0] + state[0], total[1] + state[1], total[2] + state[2]
        if round_number and not round_number % parameters.window:
            flags = self._end_window(flags, pull)
        self._flags = flags
        self._last_mismatch = mismatch
        if self.verdict is None and self.rounds >= parameters.max_rounds:
            self.verdict = ExitStatus.NOT_CONVERGED
        if self.verdict is None:
            self.message = self._compose()

    def _close_noise(self, last: bool) -> None:
        """Play one of paper mode's closing rounds.

        The solver starts cold, or its last bits would still depend on what the noise hides.
        """
        self.state = diff_dmac.closing(self.state, self.sent)
        self._forget()
        if last:
            self._mask = None

    def _end_window(self, agreed: Flags, pull: Pair) -> Flags:
        """Act on the grades that all agents now share, and return this agent's for the next window."""
        self.level = None if agreed == UNGRADED else agreed[0]
        self.verdict, new_epoch, average = self._control.decide(self.rounds - 1, agreed)
        own = grade(*map(float, self._meter.measure(self.state, self.sent, pull, self._last_mismatch)))
        if average:
            total = self._total
            count = self.rounds - self._epoch_start
            self.state = total[0] / count, total[1] / count, total[2] / count
        if new_epoch:
            self._meter.anchor = self.state
            self._total = (0.0, 0.0, 0.0)
            self._epoch_start = self.rounds
        return own
