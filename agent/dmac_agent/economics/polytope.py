"""Minimising quadratics over an agent's limits: from the last answer if that works, and else by PIQP."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.active_set import ActiveSet, PrimalDual
from dmac_agent.units.base.matrices import Limits, Matrix, diagonal
from dmac_protocol.errors import DmacError, ExitStatus

_TOLERANCES = (1e-12, 1e-10, 1e-8)
_MOST_ITERATIONS = 100


class Polytope:
    """0 ≤ x ≤ width in the first variables, and the rows of `limits`, scaled so that tolerances are relative."""

    def __init__(self, width: Array, limits: Limits, source: str) -> None:
        self._source = source
        self._scale = float(width.max(initial=0.0)) or 1.0
        norms = np.sqrt((limits.rows**2).sum(axis=1))
        used = np.flatnonzero(norms)
        size = limits.rows.shape[1]
        if (limits.low[norms == 0] > 1e-9).any() or (limits.high[norms == 0] < -1e-9).any():
            raise self._contradiction()
        rows = Matrix(diagonal(1 / norms[used]) @ limits.rows[used])
        low, high = (side[used] / norms[used] / self._scale for side in (limits.low, limits.high))
        width = width / self._scale
        self._equal = low == high
        boxed = Matrix(sparse.vstack([sparse.eye_array(len(width), size), rows]))
        self._limits = Limits(boxed, np.append(0 * width, low), np.append(width, high))
        equal = self._equal
        anywhere = np.full(size - len(width), np.inf)
        self._for_piqp = (
            *(sparse.csc_matrix(rows[equal]), low[equal]),
            *(sparse.csc_matrix(rows[~equal]), low[~equal], high[~equal]),
            *(np.append(0 * width, -anywhere), np.append(width, anywhere)),
        )
        self.forget()

    def forget(self) -> None:
        self._last: PrimalDual | None = None
        self._weight = 1.0

    def shape(self, hessian: Matrix, weight: float) -> None:
        """Set the Hessian for the minima that follow.

        `weight` is the size of the Hessian's entries, or of prices over powers where it has none.
        """
        if self._last:
            self._last = PrimalDual(self._last.x, self._last.multipliers * (self._weight / weight))
        self._hessian = Matrix(hessian / weight)
        self._weight = weight
        self._active_set = ActiveSet(self._hessian, self._limits)
        self._solver: Any = None

    def minimise(self, linear: Array) -> Array:
        linear = linear / (self._weight * self._scale)
        found = self._active_set.minimise(linear, self._last) if self._last else None
        if found is None:
            rough = self._interior(linear)
            found = self._active_set.minimise(linear, rough) or rough
        self._last = found
        return found.x * self._scale

    def _interior(self, linear: Array) -> PrimalDual:
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            self._solver.settings.max_iter = _MOST_ITERATIONS
            self._solver.setup(sparse.csc_matrix(sparse.triu(self._hessian)), linear, *self._for_piqp)
        solver = self._solver
        settings = self._solver.settings
        for tolerance in _TOLERANCES:
            settings.eps_abs = settings.eps_rel = tolerance
            settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance / 10
            solver.update(c=linear)
            status = solver.solve()
            if status == piqp.PIQP_SOLVED:
                result = solver.result
                of_rows = np.zeros(len(self._equal))
                of_rows[self._equal] = result.y
                of_rows[~self._equal] = result.z_u - result.z_l
                of_box = (result.z_bu - result.z_bl)[: len(self._limits.low) - len(of_rows)]
                return PrimalDual(result.x.copy(), np.append(of_box, of_rows))
        if self._is_empty():
            raise self._contradiction()
        raise DmacError(
            f"{self._source}: the local solver failed ({status.name}); look for extreme numbers or prices",
            ExitStatus.INTERNAL,
        )

    def _is_empty(self) -> bool:
        """Whether no point keeps all the limits.

        A second solver decides, since PIQP's status does not tell a contradiction from its own trouble.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        rows, low, high = self._limits
        return milp(np.zeros(rows.shape[1]), constraints=LinearConstraint(rows, low, high), bounds=Bounds()).status == 2

    def _contradiction(self) -> DmacError:
        return DmacError(
            f"{self._source}: at_most, equal, import_max or other limits contradict each other; loosen one. A limit on "
            "the import (`import` in a table) must leave room for the demand, even where a battery starts empty"
        )
