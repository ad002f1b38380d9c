"""One program's secret iterate in the Newton search: a primal-dual interior point, with Mehrotra's corrector.

With g the distances of x from its two bounds, z their multipliers and y those of the program's own rows E·x = e:

    h  = 1 / (curvature + Σ z/g)
    dx = h·(Aᵀ·dprice + Eᵀ·dy − residual ± push/g)      with the dy for which E·dx = e − E·x
    dz = (push − z·dg) / g                               so that g·z changes by `push`

So the supply A·dx is linear in dprice, and its slopes are A·h·Aᵀ less what the rows take back.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dmac_agent.algorithms.totals.newton import NewtonStep, Slopes, Trial, step_length
from dmac_agent.arrays import Array
from dmac_agent.economics.standard_form import Program
from dmac_agent.units.base.matrices import Matrix

_SIDES = np.array([[1.0], [-1.0]])
_DAMPING = 1e-7
"""Of a large price over a variable's width. It caps h, whose rounding errors would otherwise show in the balance."""
_ROW_DAMPINGS = (1e-15, 1e-12, 1e-9, 1e-6)
_ROW_TOLERANCE = 1e-9
_TRACE = 0.01
_CORRECTION = 3.0


class Move(NamedTuple):
    distances: Array
    multipliers: Array
    row_prices: Array
    primal: float
    """The share of the move that keeps the distances positive."""
    dual: float


class Start(NamedTuple):
    """Where an interior point starts. An owner keeps all three fields secret."""

    x: Array
    weights: Array
    """Of each bound's barrier."""
    stiffness: float = 1.0
    """h takes the curvature times this. Residuals do not, so the answer stays exact."""


class InteriorPoint:
    """One program's iterate.

    It starts with g·z = barrier·weights. `price` and `power` are the sizes of a large price and a large power.
    """

    def __init__(self, program: Program, start: Start, barrier: float, price: float, power: float) -> None:
        self._program = program
        self._weights = start.weights
        self._power = power
        self._distances = np.array([start.x, program.width - start.x])
        self._multipliers = barrier * start.weights / self._distances
        self._row_prices = np.zeros(len(program.targets))
        self._curvature = start.stiffness * program.curvature + _DAMPING * price / np.minimum(program.width, power)
        self._by_price = Matrix(program.coupling.T)
        self._by_row = Matrix(program.rows.T)
        self._row_slack = _ROW_TOLERANCE * (abs(program.rows) @ program.width)

    @property
    def x(self) -> Array:
        return np.asarray(self._distances[0])

    @property
    def meets_its_rows(self) -> bool:
        return bool((np.abs(self._miss) <= self._row_slack).all())

    def slopes(self, prices: Array) -> Slopes:
        """This program's part in a step's first total."""
        program = self._program
        x = self.x
        distances = self._distances
        multipliers = self._multipliers
        self._products = distances * multipliers
        self._h = 1 / (self._curvature + (multipliers / distances).sum(0))
        marginal = program.curvature * x + program.cost - self._by_price @ prices - self._by_row @ self._row_prices
        self._residual = marginal - multipliers[0] + multipliers[1]
        # A trace of the miss is left, or limits with no room between them would drive the multipliers without bound.
        miss = program.targets - program.rows @ x
        trace = _TRACE * self._row_slack
        self._miss = miss - miss.clip(-trace, trace)
        matrix = self._factor()
        # What moving each variable as far as it can go, at these prices, could still save.
        saving = np.abs(marginal) @ np.where(marginal > 0, distances[0], distances[1]).clip(max=self._power)
        drift = program.coupling @ self._solve(-marginal, self._miss)[0]
        sums = np.array([self._products.sum(), self._weights.sum(), saving])
        return Slopes(program.coupling @ x, 0 * drift, drift, sums, lapack.dtrttp(matrix.T)[0])

    def trial(self, change: Array) -> Trial:
        """This program's part in a step's second total, along the step that aims at a gap of 0."""
        move = self._move(change, 1.0, -self._products)
        distances = self._distances + move.primal * move.distances
        gap = np.vdot(distances, self._multipliers + move.dual * move.multipliers)
        # After a short trial step the second-order term can be far too large, and would blow the gap up.
        second_order = move.distances * move.multipliers
        most = _CORRECTION * self._products.sum()
        self._correction = second_order * most / max(np.abs(second_order).sum(), most)
        pushes = self._weights, self._products, self._correction
        centring, held, correction = (self._program.coupling @ self._solve(self._pull(push), 0.0)[0] for push in pushes)
        return Trial(centring, held, correction, np.array([gap]))

    def advance(self, step: NewtonStep) -> None:
        """Take the step.

        Each program goes as far as its own bounds allow. What that leaves unbalanced, the next step makes up.
        """
        move = self._move(step.change, step.share, step.aim * self._weights - self._products - self._correction)
        dual = min(move.dual, step.length)
        self._distances = self._distances + move.primal * move.distances
        self._multipliers = self._multipliers + dual * move.multipliers
        self._row_prices = self._row_prices + dual * move.row_prices

    def _factor(self) -> Array:
        """Factor E·h·Eᵀ, which is banded. Returns the slopes."""
        program = self._program
        supplied = _times(program.coupling, self._h)
        slopes = (supplied @ self._by_price).toarray()
        if len(program.targets):
            self._factors = _banded_cholesky(Matrix(_times(program.rows, self._h) @ self._by_row))
            crossed = supplied @ self._by_row
            slopes -= crossed @ lapack.dpbtrs(self._factors, crossed.toarray().T, lower=1)[0]
        return np.asarray(slopes)

    def _pull(self, push: Array) -> Array:
        return np.asarray(np.subtract(*(push / self._distances)))

    def _solve(self, pull: Array, miss: Array | float) -> tuple[Array, Array]:
        """dx and dy."""
        if not len(self._row_prices):
            return self._h * pull, self._row_prices
        row_prices = lapack.dpbtrs(self._factors, miss - self._program.rows @ (self._h * pull), lower=1)[0]
        return self._h * (pull + self._by_row @ row_prices), row_prices

    def _move(self, change: Array, share: float, push: Array) -> Move:
        pull = self._by_price @ change - share * self._residual + self._pull(push)
        dx, row_prices = self._solve(pull, share * self._miss)
        distances = _SIDES * dx
        multipliers = (push - self._multipliers * distances) / self._distances
        primal = step_length(self._distances, distances)
        dual = step_length(self._multipliers, multipliers)
        gap = np.vdot(self._distances + primal * distances, self._multipliers + dual * multipliers)
        if gap > max(self._products.sum(), (self._products + push).sum()):  # Unequal lengths can blow the gap up.
            primal = dual = min(primal, dual)
        return Move(distances, multipliers, row_prices, primal, dual)


def _times(matrix: Matrix, by_column: Array) -> Matrix:
    return Matrix((matrix.data * by_column[matrix.indices], matrix.indices, matrix.indptr), matrix.shape)


def _banded_cholesky(matrix: Matrix) -> Array:
    """The Cholesky factor of a banded matrix.

    Rows may depend on each other, so the diagonal gets the least damping that works.
    """
    below = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)) - matrix.indices
    lower = below >= 0
    band = np.zeros((below.max() + 1, matrix.shape[0]))
    band[below[lower], matrix.indices[lower]] = matrix.data[lower]
    for damping in _ROW_DAMPINGS:
        band[0] *= 1 + damping
        factors, failed = lapack.dpbtrf(band, lower=1)
        if not failed:
            return np.asarray(factors)
    raise ArithmeticError("the rows could not be factored")
