"""An agent's units as one convex program, in variables u that run from 0 at the lower limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec, Battery, Block, FlexibleLoad, series
from dmac_agent.economics.offers import Offer
from dmac_agent.economics.python_cost import CostFunction, load_cost
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.limits import MAX_VARIABLES


class Smooth(NamedTuple):
    """A cost term that is not quadratic. `floor` lies below its Hessian everywhere within the limits."""

    cost: CostFunction
    hessian: Callable[[Array], Array]
    floor: Array


@dataclass
class UnitMatrices:
    """One unit: cost ½uᵀ·hessian·u + linear·u, supply origin + coupling·u, variables base + pick·u."""

    width: Array
    hessian: Array
    linear: Array
    coupling: Array
    origin: Array
    base: Array
    pick: Array
    limits: list[tuple[Array, Array, Array]] = field(default_factory=list)
    smooth: Smooth | None = None
    sets_a_price: bool = True
    """A unit that only moves energy between periods has no marginal cost for the public bounds to bound."""


def unit_matrices(
    spec: AgentSpec, offers: list[Offer], periods: int, hours: float, folder: Path, loss_price: float
) -> list[UnitMatrices]:
    count = sum(len(pieces) for offer in offers for pieces in offer.pieces)
    count += periods * (2 * len(spec.batteries) + len(spec.flexible_loads))
    if count + sum(len(block.lower) for block in spec.blocks) > MAX_VARIABLES:
        raise DmacError(
            f"{folder / AGENT_FILE}: with ramps, storage or blocks, an agent may have {MAX_VARIABLES:,} "
            "variables (about units × periods); split it into several agents"
        )
    return [
        *(_generator(offer) for offer in offers),
        *(_battery(unit, periods, hours, loss_price) for unit in spec.batteries),
        *(_flexible_load(unit, periods, hours) for unit in spec.flexible_loads),
        *(_block(unit, folder) for unit in spec.blocks),
    ]


def _generator(offer: Offer) -> UnitMatrices:
    unit, lows, periods = offer.unit, np.array(offer.lows), len(offer.lows)
    width, marginal, rise = np.array([piece for pieces in offer.pieces for piece in pieces]).reshape(-1, 3).T
    pick = np.repeat(np.eye(periods), [len(pieces) for pieces in offer.pieces], axis=1)
    part = UnitMatrices(width, np.diag(rise), marginal, unit.a * pick, unit.a * lows, lows, pick)
    if unit.ramp is not None:
        change = np.diff(lows)
        part.limits.append((np.diff(pick, axis=0), -unit.ramp - change, unit.ramp - change))
        if unit.initial is not None:
            start = unit.initial - lows[:1]
            part.limits.append((pick[:1], start - unit.ramp, start + unit.ramp))
    if unit.emission:
        scale, rate = np.array(unit.emission).T[:, :, None]
        at_low = scale * np.exp(rate * lows)

        def terms(u: Array) -> Array:
            return np.asarray(at_low * np.exp(rate * (pick @ u)))

        def spread(curvatures: Array) -> Array:
            return np.asarray(pick.T @ ((rate**2 * curvatures).sum(0)[:, None] * pick))

        part.smooth = Smooth(
            lambda u: (float(terms(u).sum()), pick.T @ (rate * terms(u)).sum(0)),
            lambda u: spread(terms(u)),
            spread(np.minimum(at_low, terms(width))),
        )
    return part


def _battery(unit: Battery, periods: int, hours: float, loss_price: float) -> UnitMatrices:
    size, each, so_far = 2 * periods, np.eye(periods), np.tri(periods)
    stored = hours * np.hstack([-so_far / unit.efficiency, so_far * unit.efficiency])
    low, high = np.full(periods, unit.min_level - unit.start), np.full(periods, unit.energy - unit.start)
    low[-1], high[-1] = (level - unit.start for level in unit.final_levels)
    gains = np.array([-1 / unit.efficiency, unit.efficiency])
    wear = unit.wear or loss_price * np.abs(np.abs(gains) - 1)
    return UnitMatrices(
        width=np.full(size, unit.power),
        hessian=np.zeros((size, size)),
        linear=np.repeat(wear - unit.end_value * gains, periods),
        coupling=np.hstack([each, -each]),
        origin=np.zeros(periods),
        base=np.zeros(size),
        pick=np.eye(size),
        limits=[(stored, low, high)],
        sets_a_price=False,
    )


def _flexible_load(unit: FlexibleLoad, periods: int, hours: float) -> UnitMatrices:
    lows, each = np.array(series(unit.pmin, periods)), np.eye(periods)
    width = np.array(series(unit.pmax, periods)) - lows
    rest = np.array([unit.energy / hours - lows.sum()])
    limits = [(np.ones((1, periods)), rest, rest)]
    return UnitMatrices(
        width, 2 * unit.c2 * each, 2 * unit.c2 * lows, -each, -lows, lows, each, limits, sets_a_price=False
    )


def _block(unit: Block, folder: Path) -> UnitMatrices:
    lows, coupling = np.array(unit.lower), np.array(unit.coupling)
    size, width = len(lows), np.array(unit.upper) - lows
    hessian = 2 * np.array(unit.c2) if unit.c2 else np.zeros((size, size))
    linear = np.array(unit.c1 or [0.0] * size) + hessian @ lows
    part = UnitMatrices(width, hessian, linear, coupling, coupling @ lows, lows, np.eye(size))
    for rows, is_equality in ((unit.at_most, False), (unit.equal, True)):
        matrix = np.array(rows).reshape(-1, size + 1)
        room = matrix[:, -1] - matrix[:, :-1] @ lows
        part.limits.append((matrix[:, :-1], room if is_equality else np.full(len(room), -np.inf), room))
    if unit.python:
        part.smooth = _own_term(load_cost(folder, unit.python), lows, width, unit.curvature, folder)
    return part


def _own_term(cost: CostFunction, lows: Array, width: Array, curvature: float, folder: Path) -> Smooth:
    def shifted(u: Array) -> tuple[float, Array]:
        return cost(lows + u)

    def hessian(u: Array) -> Array:
        steps = 1e-6 * width * np.where(u < width / 2, 1, -1)
        here = shifted(u)[1]
        moves = zip(np.diag(steps), steps, strict=True)
        rows = np.array([(shifted(u + move)[1] - here) / (step or 1) for move, step in moves])
        values, vectors = np.linalg.eigh((rows + rows.T) / 2)
        return np.asarray((vectors * np.maximum(values, curvature)) @ vectors.T)

    # A spot check: between any two points, a convex cost lies above its tangent by its curvature.
    for here, there in np.random.default_rng(0).random((50, 2, len(width))) * width:
        (value, gradient), move = shifted(here), there - here
        least = value + gradient @ move + curvature / 2 * move @ move
        if shifted(there)[0] < least - 1e-9 * (abs(value) + abs(least)):
            raise DmacError(
                f"{folder / AGENT_FILE}: python: the cost is less convex than `curvature` says, or its "
                "gradient is wrong; correct the function, or lower curvature"
            )
    return Smooth(shifted, hessian, curvature * np.eye(len(width)))
