"""What the public bounds bound, for units that need a solver."""

import math

import numpy as np
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Extent
from dmac_agent.units.base.matrices import Matrix, UnitMatrices, diagonal


def extent_of(parts: list[UnitMatrices]) -> Extent:
    moving = [part for part in parts if part.width.any()]
    prices = [price for part in moving if part.sets_a_price for price in _marginal_prices(part)]
    span = float(np.max(sum(abs(part.coupling) @ part.width for part in parts if part.has_range)))
    return Extent(min(prices, default=math.inf), max(prices, default=-math.inf), span, _response(moving))


def _marginal_prices(part: UnitMatrices) -> list[float]:
    """Each variable's marginal price at the two corners of the limits, in the period that it supplies most."""
    reach = np.ravel(abs(part.coupling).argmax(axis=0))
    weight = part.coupling[reach, np.arange(len(reach))]
    counted = (weight != 0) & (part.width > 0)
    prices = []
    for corner in (0 * part.width, part.width):
        gradient = part.linear + part.hessian @ corner + (part.smooth.cost(corner)[1] if part.smooth else 0)
        prices += (gradient[counted] / weight[counted]).tolist()
    return prices


def _response(parts: list[UnitMatrices]) -> float:
    """‖A·Q⁻¹·Aᵀ‖, or infinity where a cost is flat in some direction."""
    total: Matrix | None = None
    for part in parts:
        free = np.flatnonzero(part.width)
        floor = Matrix(part.hessian + part.smooth.floor if part.smooth else part.hessian)[free][:, free]
        inverse = _inverse(floor)
        if inverse is None:
            return math.inf
        share = Matrix(part.coupling[:, free] @ inverse @ part.coupling[:, free].T)
        total = share if total is None else total + share
    if total is None:
        return 0.0
    return float(total.diagonal().max() if _is_diagonal(total) else np.linalg.eigvalsh(total.toarray())[-1])


def _inverse(matrix: Matrix) -> Matrix | None:
    """The inverse, or None unless the matrix is positive definite.

    Only blocks, and the pieces of one period, are not diagonal; those are inverted one group at a time.
    """
    if matrix.diagonal().min() <= 0:
        return None
    if _is_diagonal(matrix):
        return diagonal(1 / matrix.diagonal())
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix)
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])
    blocks: list[Array] = [matrix[group][:, group].toarray() for group in groups]
    spectra = (np.linalg.eigvalsh(block) for block in blocks)
    if any(spectrum[0] <= 1e-10 * spectrum[-1] for spectrum in spectra):
        return None
    back = np.argsort(order)
    return Matrix(sparse.block_diag([np.linalg.inv(block) for block in blocks]))[back][:, back]


def _is_diagonal(matrix: Matrix) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))
