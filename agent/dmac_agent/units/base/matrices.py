"""A unit as sparse matrices, in variables u that run from 0 at the lower limits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmac_agent.arrays import Array, CostFunction
from dmac_agent.units.base.offers import Offer

Matrix = sparse.csr_array


class Smooth(NamedTuple):
    """A cost term that is not quadratic. `floor` lies below its Hessian everywhere within the limits."""

    cost: CostFunction
    hessian: Callable[[Array], Matrix]
    floor: Matrix


class Limits(NamedTuple):
    """low ≤ rows·u ≤ high."""

    rows: Matrix
    low: Array
    high: Array


@dataclass
class UnitMatrices:
    """One unit: cost ½uᵀ·hessian·u + linear·u, supply origin + coupling·u, variables base + pick·u."""

    width: Array
    hessian: Matrix
    linear: Array
    coupling: Matrix
    origin: Array
    base: Array
    pick: Matrix
    limits: list[Limits] = field(default_factory=list)
    smooth: Smooth | None = None
    sets_a_price: bool = True
    """A unit that only moves energy between periods has no marginal cost for the public bounds to bound."""
    round_trip: float = 1.0
    """A battery's efficiency. Below 1, it wastes energy when it charges and discharges at once."""
    has_range: bool = True
    """A meter only passes on what the other units do, so the public bound on an owner's range leaves it out."""


class Wiring(NamedTuple):
    """What joins one owner's units. Each matrix has a column for every variable of every unit, in order."""

    limits: tuple[Limits, ...] = ()
    traded: Matrix | None = None
    """What the variables add to the community's balance, where that is not what the units supply."""
    origin: Array | None = None
    """With `traded`: what the owner adds to that balance when all its variables are 0."""


def diagonal(values: Array) -> Matrix:
    return Matrix(sparse.diags_array(values))


def blocks(*rows: list[Matrix | None]) -> Matrix:
    return Matrix(sparse.block_array(rows))


def offer_matrices(offer: Offer) -> UnitMatrices:
    lows = np.array(offer.lows)
    width, marginal, rise = np.array([piece for pieces in offer.pieces for piece in pieces]).reshape(-1, 3).T
    starts = np.cumsum([0, *map(len, offer.pieces)])
    pick = Matrix((np.ones(len(width)), np.arange(len(width)), starts), shape=(len(lows), len(width)))
    return UnitMatrices(width, diagonal(rise), marginal, offer.a * pick, offer.a * lows, lows, pick)


_SMALLEST_SHARE = 1e-6


def with_tie_break(part: UnitMatrices, price: float) -> UnitMatrices:
    """Each power with a flat cost gets price·x²/(2·limit), so that units which are alike take like shares."""
    is_flat = (abs(part.coupling).sum(axis=0) > 0) & (part.hessian.diagonal() == 0) & (part.width > 0)
    # A roof's 1e-20 MW at dusk would be so steep that no solver could cope.
    limits = part.width.clip(_SMALLEST_SHARE * part.width[is_flat].max(initial=0.0))
    curvature = np.zeros(len(part.width))
    curvature[is_flat] = price / limits[is_flat]
    return replace(part, hessian=part.hessian + diagonal(curvature))
