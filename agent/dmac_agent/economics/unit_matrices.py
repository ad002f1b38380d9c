"""An agent's units as sparse matrices, in variables u that run from 0 at the lower limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec, Battery, Block, FlexibleLoad, ShortBattery, series
from dmac_agent.economics.offers import Offer
from dmac_agent.economics.python_cost import CostFunction, load_cost
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE

Matrix = sparse.csr_array

_QUARTER_HOUR = 0.25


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


def diagonal(values: Array) -> Matrix:
    return Matrix(sparse.diags_array(values))


def blocks(*rows: list[Matrix | None]) -> Matrix:
    return Matrix(sparse.block_array(rows))


def unit_matrices(
    spec: AgentSpec, offers: list[Offer], periods: int, hours: float, folder: Path, loss_price: float
) -> list[UnitMatrices]:
    return [
        *(_generator(offer) for offer in offers),
        *(_battery(unit, periods, hours, loss_price) for unit in spec.batteries),
        *(_flexible_load(unit, periods, hours) for unit in spec.flexible_loads),
        *(_block(unit, folder) for unit in spec.blocks),
    ]


def _generator(offer: Offer) -> UnitMatrices:
    unit, lows, periods = offer.unit, np.array(offer.lows), len(offer.lows)
    width, marginal, rise = np.array([piece for pieces in offer.pieces for piece in pieces]).reshape(-1, 3).T
    starts = np.cumsum([0, *map(len, offer.pieces)])
    pick = Matrix((np.ones(len(width)), np.arange(len(width)), starts), shape=(periods, len(width)))
    part = UnitMatrices(width, diagonal(rise), marginal, unit.a * pick, unit.a * lows, lows, pick)
    if unit.ramp is not None:
        change = np.diff(lows)
        part.limits.append(Limits(pick[1:] - pick[:-1], -unit.ramp - change, unit.ramp - change))
        if unit.initial is not None:
            start = unit.initial - lows[:1]
            part.limits.append(Limits(pick[:1], start - unit.ramp, start + unit.ramp))
    if unit.emission:
        scale, rate = np.array(unit.emission).T[:, :, None]
        at_low = scale * np.exp(rate * lows)

        def terms(u: Array) -> Array:
            return np.asarray(at_low * np.exp(rate * (pick @ u)))

        def spread(curvatures: Array) -> Matrix:
            return Matrix(pick.T @ diagonal((rate**2 * curvatures).sum(0)) @ pick)

        part.smooth = Smooth(
            lambda u: (float(terms(u).sum()), pick.T @ (rate * terms(u)).sum(0)),
            lambda u: spread(terms(u)),
            spread(np.minimum(at_low, terms(width))),
        )
    return part


def _battery(unit: Battery, periods: int, hours: float, loss_price: float) -> UnitMatrices:
    """The variables are each period's discharge, then its charge, then its closing level above the lowest."""
    each, nothing = diagonal(np.ones(periods)), Matrix((periods, periods))
    gains = np.array([-1 / unit.efficiency, unit.efficiency])
    wear = unit.wear or loss_price * np.abs(np.abs(gains) - 1)
    lowest, highest = unit.final_levels
    # Levels are kept to the size of the powers: within twice their reach, and for short periods in smaller steps.
    reach, step = 2 * periods * hours * unit.power / unit.efficiency, min(hours / _QUARTER_HOUR, 1.0)
    active = unit.periods if isinstance(unit, ShortBattery) else periods
    resting = periods - active
    floors = np.array([*(unit.floor_after(hours * period) for period in range(1, active)), *[lowest] * (1 + resting)])
    ceilings = np.array([*[unit.energy] * (active - 1), *[highest] * (1 + resting)])
    floors, ceilings = (side.clip(unit.start - reach, unit.start + reach) for side in (floors, ceilings))
    width = np.append(([unit.power] * active + [0.0] * resting) * 2, (ceilings - floors) / step)
    rise = np.diff([unit.start, *floors]) / step
    levels = Matrix(sparse.eye_array(periods, k=-1) - each)
    stored = Matrix(sparse.hstack([hours / step * gains[0] * each, hours / step * gains[1] * each, levels]))
    return UnitMatrices(
        width=width,
        hessian=diagonal(0 * width),
        linear=np.repeat([*(wear - unit.end_value * gains), 0.0], periods),
        coupling=Matrix(sparse.hstack([each, -each, nothing])),
        origin=np.zeros(periods),
        base=np.zeros(2 * periods),
        pick=Matrix(sparse.eye_array(2 * periods, 3 * periods)),
        limits=[Limits(stored, rise, rise)],
        sets_a_price=False,
        round_trip=unit.efficiency**2,
    )


def _flexible_load(unit: FlexibleLoad, periods: int, hours: float) -> UnitMatrices:
    lows, each = np.array(series(unit.pmin, periods)), diagonal(np.ones(periods))
    width = np.array(series(unit.pmax, periods)) - lows
    rest = np.array([unit.energy / hours - lows.sum()]).clip(0, width.sum())
    limits = [Limits(Matrix(np.ones((1, periods))), rest, rest)]
    return UnitMatrices(width, 2 * unit.c2 * each, 2 * unit.c2 * lows, -each, -lows, lows, each, limits, None, False)


def _block(unit: Block, folder: Path) -> UnitMatrices:
    lows, coupling = np.array(unit.lower), Matrix(np.array(unit.coupling))
    size, width = len(lows), np.array(unit.upper) - lows
    hessian = Matrix(2 * np.array(unit.c2)) if unit.c2 else Matrix((size, size))
    linear = np.array(unit.c1 or [0.0] * size) + hessian @ lows
    part = UnitMatrices(width, hessian, linear, coupling, coupling @ lows, lows, diagonal(np.ones(size)))
    for rows, is_equality in ((unit.at_most, False), (unit.equal, True)):
        matrix = np.array(rows).reshape(-1, size + 1)
        room = matrix[:, -1] - matrix[:, :-1] @ lows
        part.limits.append(Limits(Matrix(matrix[:, :-1]), room if is_equality else np.full(len(room), -np.inf), room))
    if unit.python:
        part.smooth = _own_term(load_cost(folder, unit.python), lows, width, unit.curvature, folder)
    return part


def _own_term(cost: CostFunction, lows: Array, width: Array, curvature: float, folder: Path) -> Smooth:
    def shifted(u: Array) -> tuple[float, Array]:
        return cost(lows + u)

    def hessian(u: Array) -> Matrix:
        steps = 1e-6 * width * np.where(u < width / 2, 1, -1)
        here = shifted(u)[1]
        moves = zip(np.diag(steps), steps, strict=True)
        rows = np.array([(shifted(u + move)[1] - here) / (step or 1) for move, step in moves])
        values, vectors = np.linalg.eigh((rows + rows.T) / 2)
        return Matrix((vectors * np.maximum(values, curvature)) @ vectors.T)

    # A spot check: between any two points, a convex cost lies above its tangent by its curvature.
    for here, there in np.random.default_rng(0).random((50, 2, len(width))) * width:
        (value, gradient), move = shifted(here), there - here
        least = value + gradient @ move + curvature / 2 * move @ move
        if shifted(there)[0] < least - 1e-9 * (abs(value) + abs(least)):
            raise DmacError(
                f"{folder / AGENT_FILE}: python: the cost is less convex than `curvature` says, or its "
                "gradient is wrong; correct the function, or lower curvature"
            )
    return Smooth(shifted, hessian, diagonal(np.full(len(width), curvature)))
