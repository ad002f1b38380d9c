"""The totals rule for linked periods or lines: Douglas-Rachford splitting, with Anderson acceleration and jitter.

Agent i keeps an iterate v_i, with one value a period. In each step:

    v_i ← v_i + jitter                       secret, and Gaussian with σ = η·‖f‖/√(n·m)
    x_i = argmin f_i(x) + ρ/2·‖x − v_i‖²     its supply, measured from its lower limits
    f_i = x_i − v_i + c                      with the one c for which Σ (x_i + f_i) meets the demand
    v_i ← Σ_j w_j·(v_i + f_i)_j              over the last steps, with Anderson's weights w

At the fixed point f = 0, and the price is ρ·c. Finding c and w takes one total: of the mismatch, of h_i = x_i − v_i
plus the last c, and of h_i's inner products. Centring on the last c keeps those products small, and so precise.

`Splitting` is public, and every agent derives it from the totals. `Iterate` is one agent's secret.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.projection import projection_for
from dmac_agent.arrays import Array
from dmac_protocol.errors import ExitStatus

JITTER = 0.1
MEMORY = 20
MEMORY_WITH_LINES = 40
"""Many ports need more steps to span their directions; on a grid of 260 this halves the totals."""

_JITTER_DOUBT = 0.15
_FIRST_EPOCH = 10.0
_EPOCH_GROWTH = 1.1
_GOOD_GAIN = 16.0
"""An epoch that shrinks the residual by this factor keeps its penalty."""
_LARGEST_CHANGE = 8.0
_PENALTY_RANGE = 1e7


@dataclass(frozen=True)
class Step:
    """How each agent makes its next iterate, and what it then reports."""

    penalty: float
    centre: Array
    shift: Array
    """The last total moved c by this, so the last f_i is the last h_i plus it."""
    jitter: float = 0.0
    weights: tuple[float, ...] = ()
    """Of the plain steps before the latest; the latest takes what is left of 1."""
    rescale: float = 1.0
    """The old penalty over the new."""
    remembered: int = 0
    """How many past residuals stay in memory."""
    ends_epoch: bool = False

    def at(self, basis: Array | None) -> "Step":
        """The step for the ports that are these columns of the lines' basis. With no lines it is the same for all."""
        return self if basis is None else replace(self, centre=basis.T @ self.centre, shift=basis.T @ self.shift)


class Iterate:
    """The secret v. Arrays are ports × periods: an agent's own, or in the simulator everyone's."""

    def __init__(self, shape: tuple[int, ...], step: Step) -> None:
        self._v = np.broadcast_to(step.centre, shape).copy()
        self._plain = self._residuals = np.zeros((0, self._v.size))
        self._last: tuple[Array, Array] | None = None
        self._anchor: tuple[Array, Array] | None = None

    def aim(self, step: Step, normal: Array) -> Array:
        """Move, with `normal` as the standard Gaussian draw. Returns the price to respond to, at the step's penalty."""
        if self._last:
            supply, centred = self._last
            residual = centred + step.shift
            latest = self._v + residual
            if step.rescale != 1:
                self._v = supply + step.rescale * (self._v - supply)
            else:
                earlier = self._plain[len(self._plain) - len(step.weights) :] - latest.ravel()
                self._v = latest + (np.array(step.weights) @ earlier).reshape(latest.shape)
            forgotten = len(self._plain) + 1 - step.remembered
            self._plain = np.concatenate([self._plain, latest.reshape(1, -1)])[forgotten:]
            self._residuals = np.concatenate([self._residuals, residual.reshape(1, -1)])[forgotten:]
        self._v = self._v + step.jitter * normal
        return step.penalty * self._v

    def report(self, step: Step, supply: Array) -> tuple[Array, list[float]]:
        """h_i, and its products: with itself, with past residuals, and at an epoch's end how far things moved."""
        centred = supply - self._v + step.centre
        self._last = supply, centred
        squares = [float(np.vdot(centred, centred)), *(self._residuals @ centred.ravel()).tolist()]
        here = supply, step.penalty * (self._v - supply)
        if step.ends_epoch and self._anchor:
            moves = here[0] - self._anchor[0], (here[1] - self._anchor[1]) / step.penalty
            squares += [float(np.vdot(move, move)) for move in moves]
        if step.ends_epoch or not self._anchor:
            self._anchor = here
        return centred, squares


class Splitting:
    """The public side of the search, which every agent derives from the totals.

    A total holds each constraint's flow in each period, Σ h_i likewise, and then the products.

    With no lines the one flow is the mismatch. With lines, c and the sums of h are in the coordinates of their basis.
    """

    name: Literal["splitting"] = "splitting"

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._shared = projection_for(parameters)
        centre = np.outer(self._shared.ones, np.full(parameters.periods, parameters.start_price / parameters.step))
        self.step = Step(parameters.step, centre, 0 * centre)
        self.verdict: ExitStatus | None = None
        self.prices = np.zeros((self._shared.rows, parameters.periods))
        """Each constraint's multiplier in each period, in $/MWh."""
        self.residual = parameters.span / parameters.step
        self.values = self.prices.size + centre.size

        self._excess = self._epoch_excess = 0 * self.prices
        self._gram = np.zeros((0, 0))
        self._sums = np.zeros((0, centre.size))
        self._steps = 0
        self._epoch = _FIRST_EPOCH
        self._epoch_end = _FIRST_EPOCH
        self._epoch_residual = self._to_beat = math.inf

    @property
    def price(self) -> list[float]:
        """The price of the first balance in each period."""
        return list(self.prices[0].tolist())

    @property
    def query(self) -> list[float]:
        return [self.step.penalty, *(self.step.penalty * self.step.centre).ravel().tolist(), *self.step.weights]

    @property
    def exact_query(self) -> list[float]:
        """The part that every machine derives to the same bits. What comes from a matrix may differ in the last."""
        step = self.step
        decisions = [step.penalty, step.remembered, len(step.weights)]
        return decisions if self._parameters.lines else [*decisions, step.jitter, *step.centre.ravel().tolist()]

    @property
    def squares(self) -> int:
        """How many products end the coming total."""
        travels = 2 if self.step.ends_epoch else 0
        return 1 + self.step.remembered + travels

    @property
    def shortfall(self) -> list[float]:
        islands = self._parameters.lines.islands if self._parameters.lines else 1
        return [-value for value in self._excess[:islands].sum(0).tolist()]

    @property
    def broken_lines(self) -> list[int]:
        """The rows that cannot be kept.

        In an infeasible run, the constraints in conflict are those whose prices run away. One balance is no line.
        """
        lines = self._parameters.lines
        sizes = np.abs(self.prices).max(axis=1)
        rows = [row for row in np.argsort(-sizes).tolist() if sizes[row] > 0.02 * sizes.max()]
        return [row for row in rows if lines and (row or lines.islands > 1)]

    def take(self, total: list[float]) -> None:
        parameters = self._parameters
        step = self.step
        shared = self._shared
        flows, centred = np.split(np.reshape(total[: self.values], (-1, parameters.periods)), [shared.rows])
        own, *products = total[self.values :]
        shift, multipliers, is_possible = shared.project(flows, centred, step.centre, self.prices)
        self._excess = shared.excess(flows)
        self.prices = step.penalty * multipliers
        if not is_possible:
            self.verdict = ExitStatus.INFEASIBLE
            return
        moved = centred + shared.weight * shift  # Σ f_i.
        square = max(own + math.fsum((shift * (centred + moved)).ravel().tolist()), 0.0)
        centre = step.centre + shift
        self.residual = max(math.sqrt(square), parameters.sum_grid)
        with_past = np.array(products[: step.remembered]) + self._sums @ shift.ravel()
        self._remember(square - self._jitter_square, with_past, moved)
        self._steps += 1

        rescale = self._end_epoch(*products[-2:]) if step.ends_epoch else 1.0
        weights: tuple[float, ...] = ()
        if rescale != 1:
            self._forget()
        elif self.residual > self._to_beat:  # The jump did not help, so take the plain step that it replaced.
            weights = (1.0,)
            self._forget()
        else:
            weights = self._anderson()
        if self._steps == 1:
            self._epoch_residual = self.residual
        memory = MEMORY_WITH_LINES if parameters.lines else MEMORY
        self._gram = self._gram[-memory:, -memory:]
        self._sums = self._sums[-memory:]
        jitter = JITTER * self.residual / math.sqrt(shared.ports * parameters.periods)
        ends_epoch = self._steps + 1 >= self._epoch_end
        self.step = Step(
            step.penalty / rescale, centre * rescale, shift, jitter, weights, rescale, len(self._gram), ends_epoch
        )
        if self._has_converged(step.penalty):
            self.verdict = ExitStatus.CONVERGED

    def _has_converged(self, penalty: float) -> bool:
        parameters = self._parameters
        limit = parameters.tolerance * math.sqrt(self._shared.ports * parameters.periods)
        balanced = float(np.abs(self._excess).max()) <= parameters.size * parameters.tolerance
        # A large penalty would hide a disagreement on price behind a small residual.
        return balanced and self.residual * max(1.0, penalty / parameters.step / 10) <= limit

    @property
    def _jitter_square(self) -> float:
        """What jitter adds to ‖f‖² where most ports rest at a limit, as on a grid. It is gone one step later.

        Left in, it would stop Anderson's long jumps, and some grids would take thousands of totals.
        """
        return self.step.jitter**2 * self._shared.ports * self._parameters.periods if self._parameters.lines else 0.0

    def _remember(self, square: float, products: Array, moved: Array) -> None:
        gram = np.full((len(products) + 1,) * 2, square)
        gram[:-1, :-1] = self._gram
        gram[-1, :-1] = products
        gram[:-1, -1] = products
        self._gram = gram
        self._sums = np.concatenate([self._sums, moved.reshape(1, -1)])

    def _forget(self) -> None:
        self._gram = self._gram[:0, :0]
        self._sums = self._sums[:0]
        self._to_beat = math.inf

    def _anderson(self) -> tuple[float, ...]:
        """The blend of the remembered steps with the least residual."""
        gram = self._gram
        if len(gram) < 2:
            return ()
        rows = gram[1:] - gram[:-1]
        changes = rows[:, 1:] - rows[:, :-1]
        square = gram[-1, -1]
        damping = 1e-9 * abs(np.trace(changes)) + 1e-12 * abs(square) + 1e-300
        sizes, axes = np.linalg.eigh(changes)  # With the jitter taken out, some sizes may be negative.
        steps = axes @ (rows[:, -1] @ axes / (np.abs(sizes) + damping + _JITTER_DOUBT * self._jitter_square))
        self._to_beat = self.residual * (1 + JITTER if self._parameters.lines else 1)
        return (float(steps[0]), *(steps[1:] - steps[:-1]).tolist())

    def _end_epoch(self, supply_travel: float, price_travel: float) -> float:
        """Name infeasibility, or rebalance the penalty. Returns the old penalty over the new."""
        parameters = self._parameters
        penalty = self.step.penalty
        is_slow = self.residual > self._epoch_residual / _GOOD_GAIN
        self._epoch *= _EPOCH_GROWTH
        self._epoch_end = self._steps + self._epoch
        self._epoch_residual = self.residual
        if self._is_hopeless():
            self.verdict = ExitStatus.INFEASIBLE
        self._epoch_excess = self._excess
        # The best penalty is about the distance that prices must go over the distance that supplies must.
        change = math.sqrt(math.sqrt((max(price_travel, 0.0) + 1e-200) / (max(supply_travel, 0.0) + 1e-200)))
        if not (parameters.adaptive and is_slow) or 0.7 < change < 1.4:
            return 1.0
        wanted = penalty * min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return penalty / min(max(wanted, parameters.step / _PENALTY_RANGE), parameters.step * _PENALTY_RANGE)

    def _is_hopeless(self) -> bool:
        """Whether what is broken has stood still for an epoch, though its price is far past the public bounds."""
        parameters = self._parameters
        price = self.prices
        excess = self._excess
        low, high = parameters.price_reach
        slack = 2 * parameters.size * parameters.tolerance
        beyond = ((price > high) & (excess < -slack)) | ((price < low) & (excess > slack))
        return bool(beyond.any() and np.abs(excess - self._epoch_excess).max() <= 0.05 * np.abs(excess).max())
