"""Best responses of a convex program: warm-started DAQP, inside Newton's method if a cost is not quadratic."""

import math
from itertools import accumulate, pairwise
from typing import Any

import daqp
import numpy as np

from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Extent
from dmac_agent.economics.unit_matrices import UnitMatrices
from dmac_agent.vectors import Vector
from dmac_protocol.errors import DmacError, ExitStatus

_EQUALITY, _INFEASIBLE, _OVERDETERMINED = 5, -1, -6
_TOLERANCES = (1e-12, 1e-12, 1e-10, 1e-8, 1e-6)
_FAINT_PULL = 1e-3
_MAX_STEPS = 50


def _diagonal_blocks(blocks: list[Array]) -> Array:
    whole = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        whole[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return whole


class _Polytope:
    """Minimises quadratics over 0 ≤ u ≤ width, low ≤ rows·u ≤ high, scaled so that tolerances are relative."""

    def __init__(self, width: Array, rows: Array, low: Array, high: Array, source: str) -> None:
        self._source, self._scale = source, float(width.max(initial=0.0)) or 1.0
        self._has_a_point = False
        norms = np.linalg.norm(rows, axis=1)
        used = norms > 0
        if (low[~used] > 1e-9).any() or (high[~used] < -1e-9).any():
            raise self._failure(_INFEASIBLE)
        self._rows = np.ascontiguousarray(rows[used] / norms[used, None])
        self._low = np.concatenate([0 * width, low[used] / norms[used]]).clip(-1e30) / self._scale
        self._high = np.concatenate([width, high[used] / norms[used]]) / self._scale
        self._model: Any = None

    def shape(self, hessian: Array) -> None:
        self._weight = float(hessian.diagonal().max())
        self._hessian, self._model = hessian / self._weight, None

    def minimise(self, linear: Array) -> Array:
        scaled = linear / (self._weight * self._scale)
        # An active-set method can cycle on a degenerate corner; a cold, looser start gets past it.
        for tolerance in _TOLERANCES:
            if self._model is None:
                self._model = daqp.Model()
                sense = np.where(self._low == self._high, _EQUALITY, 0).astype(np.intc)
                flag = self._model.setup(self._hessian, scaled, self._rows, self._high, self._low, sense)[0]
                self._model.settings = {"primal_tol": tolerance * max(1.0, 1e-2 * np.abs(scaled).max())}
            else:
                flag = self._model.update(f=scaled)
            if flag >= 0:
                solution, _, flag, _ = self._model.solve()
            if flag > 0:
                self._has_a_point = True
                return np.asarray(solution * self._scale)
            self._model = None
        raise self._failure(flag)

    def _failure(self, flag: int) -> DmacError:
        if flag in (_INFEASIBLE, _OVERDETERMINED) and not self._has_a_point:
            return DmacError(f"{self._source}: at_most, equal and the limits contradict each other; loosen one")
        return DmacError(
            f"{self._source}: the local solver failed (DAQP code {flag}); look for extreme numbers or prices",
            ExitStatus.INTERNAL,
        )


class QuadraticProblem:
    def __init__(self, parts: list[UnitMatrices], source: str) -> None:
        self._parts = parts
        self._spans = [slice(*ends) for ends in pairwise(accumulate((len(p.width) for p in parts), initial=0))]
        self._curved = [(p.smooth, span) for p, span in zip(parts, self._spans, strict=True) if p.smooth]
        self.origin: list[float] = np.sum([part.origin for part in parts], axis=0).tolist()

        # Variables that cannot move are left out.
        width = np.concatenate([part.width for part in parts])
        free = self._free = width > 0
        self._square = np.ix_(free, free)
        self._width = width[free]
        self._hessian = _diagonal_blocks([part.hessian for part in parts])[self._square]
        self._linear = np.concatenate([part.linear for part in parts])[free]
        self._coupling = np.hstack([part.coupling for part in parts])[:, free]
        rows = [np.vstack([np.zeros((0, len(p.width))), *(limit[0] for limit in p.limits)]) for p in parts]
        low, high = (np.concatenate([[], *(limit[i] for p in parts for limit in p.limits)]) for i in (1, 2))
        self._polytope = _Polytope(self._width, _diagonal_blocks(rows)[:, free], low, high, source)
        floors = [part.hessian + (part.smooth.floor if part.smooth else 0) for part in parts]
        self._floor = _diagonal_blocks(floors)[self._square]
        self._penalty, self._pull, self._fixed_part = -1.0, 0.0, self._hessian
        self._u = np.zeros(len(self._width))
        self._strongly_convex, self._steepness = True, 1.0
        if len(self._u):
            eigenvalues = np.linalg.eigvalsh(self._floor)
            self._strongly_convex = eigenvalues[0] > 1e-10 * eigenvalues[-1]
            self._polytope.shape(np.eye(len(self._u)))
            self._u = self._polytope.minimise(self._u)
            marginals = np.abs(self._linear) + np.abs(self._floor) @ self._width
            self._steepness = (float(marginals.max()) or 1.0) / float(self._width.max())
        self._first_u = self._u

    def forget(self) -> None:
        self._u, self._penalty = self._first_u, -1.0

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        assert isinstance(penalty, float)
        if len(self._u):
            if penalty != self._penalty:
                self._set_penalty(penalty)
            linear = self._linear - np.atleast_1d(price) @ self._coupling
            self._u = self._newton(linear) if self._curved else self._quadratic(linear)
        supply = self._coupling @ self._u
        return float(supply[0]) if isinstance(price, float) else supply

    def offered(self, prices: list[float]) -> list[list[float]]:
        return [[value] for value in np.atleast_1d(self.respond(np.array(prices), 0.0)).tolist()]

    def settle(self, prices: list[float], supply: list[float]) -> None:
        """The method of multipliers, which starts all but at its answer."""
        price, wanted = np.array(prices), np.array(supply)
        for _ in range(_MAX_STEPS if len(self._u) else 0):
            miss = wanted - self.respond(price + self._steepness * wanted, self._steepness)
            if np.abs(miss).max() <= 1e-12 * self._width.max():
                break
            price = price + self._steepness * miss

    def floors(self, prices: list[float], nudge: float, sliver: float) -> list[float]:
        """Uneven cuts of the prices move the supply of every period in which some unit is at the margin."""
        kept, penalty = self._u, self._steepness
        held = np.array(prices) + penalty * (self._coupling @ kept)
        cuts = np.random.default_rng(0).random((4, len(prices))) * [[0], [nudge], [nudge], [nudge]]
        still, *moved = (np.asarray(self.respond(held - cut, penalty)) for cut in cuts)
        self._u = kept
        is_marginal = np.abs(np.array(moved) - still).max(axis=0) > 1e-4 * nudge / penalty
        return [price if marginal else price - nudge for price, marginal in zip(prices, is_marginal, strict=True)]

    def _set_penalty(self, penalty: float) -> None:
        """Where the cost is flat in some direction, a faint pull to the last point makes the answer unique."""
        self._penalty = penalty
        total = self._hessian + penalty * self._coupling.T @ self._coupling
        if not self._strongly_convex:
            self._pull = _FAINT_PULL * penalty * (float(np.square(self._coupling).max()) or 1.0)
            self._pull = max(
                self._pull, 1e-9 * float(total.diagonal().max()), 0.0 if penalty else 1e-6 * self._steepness
            )
        self._fixed_part = total
        if not self._curved:
            self._polytope.shape(total + self._pull * np.eye(len(total)))

    def _quadratic(self, linear: Array) -> Array:
        u = self._u
        for _ in range(_MAX_STEPS):
            last, u = u, self._polytope.minimise(linear - self._pull * u)
            if not self._pull:
                break
            # A move that shows in the supply keeps the run going, so the next round can finish it.
            move = u - last
            if (
                np.abs(move).max()
                <= 100 * bool(self._penalty) * np.abs(self._coupling @ move).max() + 1e-9 * self._width.max()
            ):
                break
        return u

    def _newton(self, linear: Array) -> Array:
        u = self._u.clip(0, self._width)
        value, gradient = self._objective(u, linear)
        for _ in range(_MAX_STEPS):
            curvature = np.zeros((len(self._free),) * 2)
            for term, span in self._curved:
                curvature[span, span] = term.hessian(self._whole(u)[span])
            hessian = self._fixed_part + curvature[self._square] + self._pull * np.eye(len(u))
            self._polytope.shape(hessian)
            move = self._polytope.minimise(gradient - hessian @ u).clip(0, self._width) - u
            if np.abs(move).max() <= 1e-8 * self._width.max():
                return np.asarray(u + move)
            for _ in range(30):
                new_value, new_gradient = self._objective(u + move, linear)
                if new_value <= value + 1e-4 * gradient @ move + 1e-12 * abs(value):
                    break
                move = move / 2
            u, value, gradient = u + move, new_value, new_gradient
        return u

    def _objective(self, u: Array, linear: Array) -> tuple[float, Array]:
        extra, whole = np.zeros(len(self._free)), self._whole(u)
        gradient = self._fixed_part @ u + linear
        value = float((gradient + linear) @ u / 2)
        for term, span in self._curved:
            cost, extra[span] = term.cost(whole[span])
            value += cost
        return value, gradient + extra[self._free]

    def _whole(self, u: Array) -> Array:
        whole = np.zeros(len(self._free))
        whole[self._free] = u
        return whole

    def values(self) -> list[list[float]]:
        whole = self._whole(self._u.clip(0, self._width))
        spans = zip(self._parts, self._spans, strict=True)
        return [(part.base + part.pick @ whole[span]).tolist() for part, span in spans]

    def extent(self) -> Extent:
        prices: list[float] = []
        for part in self._parts:
            for corner in (0 * part.width, part.width) if part.width.any() and part.sets_a_price else ():
                gradient = part.linear + part.hessian @ corner + (part.smooth.cost(corner)[1] if part.smooth else 0)
                reach = np.abs(part.coupling).argmax(axis=0)
                weight = part.coupling[reach, np.arange(len(corner))]
                counted = (weight != 0) & (part.width > 0)
                prices += (gradient[counted] / weight[counted]).tolist()
        response = math.inf
        if self._strongly_convex:
            sensitivity = self._coupling @ np.linalg.solve(self._floor, self._coupling.T)
            response = float(np.linalg.eigvalsh(sensitivity)[-1])
        span = float((np.abs(self._coupling) @ self._width).max())
        return Extent(min(prices, default=math.inf), max(prices, default=-math.inf), span, response)
