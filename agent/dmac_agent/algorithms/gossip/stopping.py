"""The stop flag, and the decisions that all agents take alike from it.

At the start of a window each agent grades what it has just sent and heard. Neighbours pass on the
highest grades, so one window later every agent holds the same ones and decides the same.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules.base import Pair, State
from dmac_agent.vectors import Vector, magnitude
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import MAX_LEVEL, Flags

UNGRADED: Flags = (MAX_LEVEL - 1, 1, 0, 0)

_EPOCH_GROWTH = 1.05
_GOOD_HALVINGS = 4
"""An epoch that halves the residual this often is left alone."""
_LARGEST_CHANGE = 8.0
_PENALTY_RANGE = 1e7
_UNSTABLE_ROUNDS = 1000


class ProgressMeter:
    """Measures progress. `largest` takes the maximum over periods (and over a simulated fleet's agents)."""

    def __init__(self, parameters: Parameters, state: State, largest: Callable[[Vector], Vector]) -> None:
        self._parameters = parameters
        self._largest = largest
        self._earlier_mismatch: Vector = 0.0
        self.anchor = state

    def measure(self, state: State, sent: Pair, pull: Pair, last_mismatch: Vector) -> tuple[Vector, ...]:
        """Sizes in units of the tolerances, all of them functions of masked values. See `grade`."""
        parameters = self._parameters
        largest = self._largest
        price, mismatch = sent
        tolerance = parameters.tolerance
        size = largest(magnitude(mismatch))
        # Two quiet rounds in a row show a fixed point; one could be an oscillation passing through zero.
        residual = largest(magnitude(mismatch) + magnitude(last_mismatch)) / (2 * tolerance)
        disagreement = largest(magnitude(pull[0])) / parameters.price_tolerance
        drift = largest(magnitude(mismatch - self._earlier_mismatch) + magnitude(pull[1])) / (1e-4 * size + tolerance)
        self._earlier_mismatch = mismatch
        low, high = parameters.price_reach
        short = (price > high) & (mismatch < -2 * tolerance)
        over = (price < low) & (mismatch > 2 * tolerance)
        beyond = largest(cast("Vector", short | over))
        if not parameters.adaptive:
            return residual, disagreement, drift, beyond, 0 * size, 0 * size
        # The ADMM rules add no noise in a round, so their state follows from the masked values.
        price_travel = largest(magnitude(state[0] - self.anchor[0])) / parameters.price_tolerance
        trade_travel = largest(magnitude(state[2] - state[1] - self.anchor[2] + self.anchor[1])) / parameters.tolerance
        return residual, disagreement, drift, beyond, price_travel, trade_travel


def grade(
    residual: float, disagreement: float, drift: float, beyond: float, price_travel: float, trade_travel: float
) -> Flags:
    """The flag: how far from settled; whether supply may yet meet demand; how far prices and trades moved."""
    hope = 0 if beyond and drift <= 1 else 1
    return _level(max(residual, disagreement)), hope, _level(16 * price_travel), _level(16 * trade_travel)


@lru_cache(maxsize=1024)
def highest(first: Flags, second: Flags) -> Flags:
    """The higher of the two in each grade. It is cached, since a run meets the same few pairs again and again."""
    return cast(Flags, tuple(map(max, first, second)))


def _level(size: float) -> int:
    """0 up to 1, and one more for each doubling."""
    if size <= 1:
        return 0
    return math.frexp(size)[1] if size < 2.0 ** (MAX_LEVEL - 2) else MAX_LEVEL


class Decision(NamedTuple):
    verdict: ExitStatus | None = None
    new_epoch: bool = False
    average: bool = False


_CARRY_ON = Decision()


class StepControl:
    """Ends the run. Between epochs it rebalances ADMM's penalty, and damps oscillation by averaging."""

    def __init__(self, parameters: Parameters) -> None:
        self.step = parameters.step
        self._parameters = parameters
        self._epoch = parameters.epoch
        self._epoch_end = max(parameters.epoch, 2 * parameters.window)
        self._level = self._best_level = MAX_LEVEL
        self._best_round = 0

    def decide(self, round_number: int, flags: Flags) -> Decision:
        """What all agents do at the end of a window, given the grades that they share."""
        parameters = self._parameters
        level, hope, price_travel, trade_travel = flags
        if level == 0:
            return Decision(ExitStatus.CONVERGED)
        if round_number < parameters.account.noisy_rounds + parameters.window:
            return _CARRY_ON  # Noise moves prices and keeps the residual up, so it could pass for a failure.
        if not hope:
            return Decision(ExitStatus.INFEASIBLE)
        if level < self._best_level:
            self._best_level = level
            self._best_round = round_number
        stagnant = round_number - self._best_round > _UNSTABLE_ROUNDS
        if level == MAX_LEVEL or (stagnant and parameters.step > parameters.stable_step):
            return Decision(ExitStatus.NOT_CONVERGED)
        if not parameters.adaptive or round_number < self._epoch_end:
            return _CARRY_ON

        self._epoch *= _EPOCH_GROWTH
        self._epoch_end = round_number + max(self._epoch, 2 * parameters.window)
        slow = self._level - level < _GOOD_HALVINGS
        self._level = level
        # The best penalty is about the distance that prices must go over the distance that trades must.
        off = 2.0 ** (price_travel - trade_travel) * parameters.price_tolerance / parameters.tolerance / self.step
        if slow and not 0.5 < off < 2:
            step = self.step * min(max(math.sqrt(off), 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            self.step = min(max(step, parameters.step / _PENALTY_RANGE), parameters.step * _PENALTY_RANGE)
        return Decision(None, True, slow)
