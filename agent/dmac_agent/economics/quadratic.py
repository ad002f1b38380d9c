"""Best responses of units that need a solver: a sparse QP, inside Newton's method if a cost is not quadratic."""

from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Extent
from dmac_agent.economics.extents import extent_of
from dmac_agent.economics.polytope import Polytope
from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, Wiring, blocks, diagonal
from dmac_agent.vectors import Vector

_MAX_STEPS = 50


class QuadraticProblem:
    """An owner's own problem as a QP. It is an `OwnProblem`.

    The variables are those of the units that can move, and then the supply of each period.

    With the supply as a variable, the penalty adds one diagonal entry a period, and does not join all units in pairs.
    """

    def __init__(
        self,
        parts: list[UnitMatrices],
        lowest: list[float],
        highest: list[float],
        source: str,
        wiring: Wiring | None = None,
    ) -> None:
        """`lowest` and `highest` limit the supply of each period. They may be infinite, or empty for no limit."""
        self._parts = parts
        wiring = wiring or Wiring()
        self._spans = [slice(*ends) for ends in pairwise(accumulate((len(p.width) for p in parts), initial=0))]
        self._is_curved = any(part.smooth for part in parts)
        origin = np.sum([part.origin for part in parts], axis=0) if wiring.origin is None else wiring.origin
        self.origin: list[float] = origin.tolist()

        width = np.concatenate([part.width for part in parts])
        periods = len(self.origin)
        free = self._free = np.flatnonzero(width)
        self._width = width[free]
        self._size = len(width)
        self._hessian = self._among_free([part.hessian for part in parts])
        self._linear = np.concatenate([part.linear for part in parts])[free]
        supplied = Matrix(sparse.hstack([part.coupling for part in parts]))
        self._coupling = (supplied if wiring.traded is None else wiring.traded)[:, free]

        rows = [sparse.vstack([Matrix((0, len(p.width))), *(each.rows for each in p.limits)]) for p in parts]
        own = Matrix(sparse.vstack([sparse.block_diag(rows), *(each.rows for each in wiring.limits)]))[:, free]
        own_limits = [*(each for part in parts for each in part.limits), *wiring.limits]
        low = np.concatenate([*(each.low for each in own_limits), np.zeros(periods)])
        high = np.concatenate([*(each.high for each in own_limits), np.zeros(periods)])
        each = diagonal(np.ones(periods))
        limited = np.flatnonzero(np.isfinite(lowest) | np.isfinite(highest))
        least, most = (np.array(side)[limited] - origin[limited] for side in (lowest, highest))
        all_rows = blocks([own, None], [self._coupling, -each], [None, each[limited]])
        limits = Limits(all_rows, np.append(low, least), np.append(high, most))
        self._polytope = Polytope(self._width, limits, source)

        marginals = np.abs(self._linear) + abs(self._hessian) @ self._width
        self._steepness = (float(marginals.max(initial=0.0)) or 1.0) / (float(width.max(initial=0.0)) or 1.0)
        self._polytope.shape(diagonal(np.ones(len(free) + periods)), 1.0)
        self._first_point = self._polytope.minimise(np.zeros(len(free) + periods))
        self.forget()

    def _among_free(self, blocks: list[Matrix]) -> Matrix:
        return Matrix(sparse.block_diag(blocks))[self._free][:, self._free]

    def forget(self) -> None:
        self._point = self._first_point
        self._penalty = -1.0
        self._polytope.forget()

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        assert isinstance(penalty, float)
        if penalty != self._penalty:
            self._penalty = penalty
            self._fixed_part = Matrix(sparse.block_diag([self._hessian, diagonal(np.full(len(self.origin), penalty))]))
            if not self._is_curved:
                self._polytope.shape(self._fixed_part, penalty or self._steepness)
        linear = np.append(self._linear, -price)
        self._point = self._newton(linear) if self._is_curved else self._polytope.minimise(linear)
        supply = self._point[len(self._free) :]
        return float(supply[0]) if isinstance(price, float) else supply

    def offered(self, prices: list[float]) -> list[list[float]]:
        return [[value] for value in np.atleast_1d(self.respond(np.array(prices), 0.0)).tolist()]

    def settle(self, prices: list[float], supply: list[float]) -> None:
        """Supply just this, by the method of multipliers, which starts all but at its answer."""
        price = np.array(prices)
        wanted = np.array(supply)
        for _ in range(_MAX_STEPS):
            miss = wanted - self.respond(price + self._steepness * wanted, self._steepness)
            if np.abs(miss).max() <= 1e-12 * self._width.max(initial=0.0):
                break
            price = price + self._steepness * miss

    def floors(self, prices: list[float], nudge: float, sliver: float) -> list[float]:
        """See `OwnProblem.floors`.

        Uneven cuts of the prices move the supply of every period in which some unit is at the margin.
        """
        kept = self._point
        penalty = self._steepness
        held = np.array(prices) + penalty * kept[len(self._free) :]
        cuts = np.random.default_rng(0).random((4, len(prices))) * [[0], [nudge], [nudge], [nudge]]
        still, *moved = (np.asarray(self.respond(held - cut, penalty)) for cut in cuts)
        self._point = kept
        is_marginal = np.abs(np.array(moved) - still).max(axis=0) > 1e-4 * nudge / penalty
        return [price if marginal else price - nudge for price, marginal in zip(prices, is_marginal, strict=True)]

    def _newton(self, linear: Array) -> Array:
        point = self._point
        periods = len(self.origin)
        value, gradient = self._objective(point, linear)
        for _ in range(_MAX_STEPS):
            u = self._of_units(point)
            pairs = zip(self._parts, self._spans, strict=True)
            curvature = [part.smooth.hessian(u[span]) if part.smooth else 0 * part.hessian for part, span in pairs]
            hessian = self._fixed_part + Matrix(
                sparse.block_diag([self._among_free(curvature), Matrix((periods, periods))])
            )
            self._polytope.shape(hessian, float(hessian.diagonal().max()) or self._steepness)
            move = self._polytope.minimise(gradient - hessian @ point) - point
            if np.abs(move).max() <= 1e-8 * self._width.max(initial=0.0):
                return np.asarray(point + move)
            for _ in range(30):
                new_value, new_gradient = self._objective(point + move, linear)
                if new_value <= value + 1e-4 * gradient @ move + 1e-12 * abs(value):
                    break
                move = move / 2
            point = point + move
            value = new_value
            gradient = new_gradient
        return point

    def _objective(self, point: Array, linear: Array) -> tuple[float, Array]:
        extra = np.zeros(self._size)
        u = self._of_units(point)
        gradient = self._fixed_part @ point + linear
        value = float((gradient + linear) @ point / 2)
        for part, span in zip(self._parts, self._spans, strict=True):
            if part.smooth:
                cost, extra[span] = part.smooth.cost(u[span])
                value += cost
        gradient[: len(self._free)] += extra[self._free]
        return value, gradient

    def _of_units(self, point: Array) -> Array:
        u = np.zeros(self._size)
        u[self._free] = point[: len(self._free)].clip(0, self._width)
        return u

    def values(self) -> list[list[float]]:
        u = self._of_units(self._point)
        spans = zip(self._parts, self._spans, strict=True)
        return [(part.base + part.pick @ u[span]).tolist() for part, span in spans]

    def extent(self) -> Extent:
        return extent_of(self._parts)
