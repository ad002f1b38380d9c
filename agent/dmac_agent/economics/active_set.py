"""The exact minimum of a QP, from a good guess at which limits bind.

An interior-point answer is some digits short of what the rules need, and cannot start from the last one. This does
both: it solves the equations of the guessed limits, corrects the guess, and gives up if that does not soon settle.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.units.base.matrices import Limits, Matrix, blocks

_log = logging.getLogger(__name__)

_DAMPING = 1e-8
_UNBOUND = 1e30
_ACCURACY = 1e-14
_GUESSES = 8
_REFINEMENTS = 6


class PrimalDual(NamedTuple):
    """A QP's variables and multipliers, or a guess at them."""

    x: Array
    multipliers: Array
    """One for each row: positive where its upper limit binds, and negative where its lower one does."""


class ActiveSet:
    """Minimises ½xᵀ·hessian·x + linear·x within `limits`, all scaled to about 1."""

    def __init__(self, hessian: Matrix, limits: Limits) -> None:
        self._size = limits.rows.shape[1]
        self._limits = limits
        self._is_equality = limits.low == limits.high
        self._system = blocks([hessian, Matrix(limits.rows.T)], [limits.rows, None])
        # Damping makes the system solvable with no pivoting, so its pattern is factored once; refinement undoes it.
        self._damped = sparse.csc_matrix(sparse.triu(self._system + _DAMPING * sparse.eye_array(self._system.shape[0])))
        self._damped.sort_indices()
        self._row_diagonal = self._damped.indptr[self._size + 1 :] - 1
        self._factors: Any = None
        self._binding = np.zeros(0, bool)

    def minimise(self, linear: Array, start: PrimalDual) -> PrimalDual | None:
        """The exact minimum, or None if the guess that `start` gives does not soon lead to it."""
        rows, low, high = self._limits
        size = self._size
        state = np.concatenate(start)
        slack = _ACCURACY * max(1.0, float(np.abs(linear).max()))
        values = rows @ start.x
        at_high = values + start.multipliers > high
        at_low = values + start.multipliers < low
        for _ in range(_GUESSES):
            binding = at_high | at_low | self._is_equality
            try:
                self._factor(binding)
            except (RuntimeError, ValueError) as failure:
                _log.debug("factoring raised %s, so the interior-point answer stands", type(failure).__name__)
                self._factors = None
                self._binding = np.zeros(0, bool)
                return None
            state[size:] *= binding
            wanted = np.concatenate([-linear, np.where(at_high, high, np.where(binding, low, 0.0))])
            last = np.inf
            for _ in range(_REFINEMENTS):
                product = self._system @ state
                residual = wanted - product
                residual[size:] *= binding
                error = float(np.abs(residual).max())
                if error <= slack or not error < last / 4:
                    break
                state += self._factors.solve(residual)
                state[size:] *= binding
                last = error
            values = product[size:]
            multipliers = state[size:]
            new_high = np.where(at_high, multipliers > -slack, ~binding & (values > high + slack))
            new_low = np.where(at_low, multipliers < slack, ~binding & (values < low - slack))
            is_settled = not (((new_high != at_high) | (new_low != at_low)) & ~self._is_equality).any()
            if is_settled:
                return PrimalDual(state[:size], multipliers) if error <= slack else None
            at_high, at_low = new_high, new_low
        return None

    def _factor(self, binding: Any) -> None:
        if np.array_equal(binding, self._binding):
            return
        self._binding = binding
        self._damped.data[self._row_diagonal] = np.where(binding, -_DAMPING, -_UNBOUND)
        if self._factors is None:
            self._factors = qdldl.Solver(self._damped, upper=True)
        else:
            self._factors.update(self._damped, upper=True)
