"""Bisection on each period's price, for units that do not link periods."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dmac.studies.reference.program import Priced, as_generators
from dmac.studies.reference.solution import Solution
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.base.unit import series
from dmac_agent.units.generator import Generator, convex_hull, piecewise_cost, slope
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus


def solve_by_merit_order(specs: Sequence[AgentSpec], demand: Array, hours: float, shown: Display) -> Solution:
    periods = len(demand)
    # By owner and then by unit. A grid connection is two generators: one imports, and one exports.
    groups = []
    for spec in specs:
        groups.append([as_generators(unit, periods) for unit in spec.units() if isinstance(unit, Priced)])
    units = [unit for group in groups for sides in group for unit in sides]
    low, high, c1 = (
        np.array([series(getattr(unit, key), periods) for unit in units]).reshape(-1, periods)
        for key in ("pmin", "pmax", "c1")
    )
    a, c2, c0 = (np.array([getattr(unit, key) for unit in units]).reshape(-1, 1) for key in ("a", "c2", "c0"))

    segments = np.array([(n, *segment) for n, unit in enumerate(units) for segment in _segments(unit)]).reshape(-1, 4)
    unit_of = segments[:, 0].astype(int)
    start, end = (segments[:, [side]].clip(low[unit_of], high[unit_of]) for side in (1, 2))
    linear = c1[unit_of] + segments[:, [3]]
    gain = a[unit_of]
    curvature = np.maximum(2 * c2[unit_of], 1e-200)

    def above_minimum(price: Array) -> Array:
        return np.asarray(((gain * price - linear) / curvature).clip(start, end) - start)

    def supply(price: Array) -> Array:
        return np.asarray((a * low).sum(0) + (gain * above_minimum(price)).sum(0))

    marginals = np.stack([(linear + curvature * x) / gain for x in (start, end)])
    cheapest = marginals.min((0, 1), initial=0.0)
    dearest = marginals.max((0, 1), initial=0.0)
    under = cheapest - 1e-9 * (1 - cheapest)
    over = dearest + 1e-9 * (1 + dearest)
    _require_feasible(demand, supply(under), supply(over), shown)
    for _ in range(120):
        middle = (under + over) / 2
        short = supply(middle) < demand - 1e-13 * np.abs(demand)  # Rounding must not pass over the lowest price.
        under = np.where(short, middle, under)
        over = np.where(short, over, middle)
    # Linear units at the price take what is left, in proportion.
    jump = supply(over) - supply(under)
    share = ((demand - supply(under)) / np.where(jump > 0, jump, 1)).clip(0, 1)
    output = low.copy()
    np.add.at(output, unit_of, (1 - share) * above_minimum(under) + share * above_minimum(over))

    cost = (c2 * output**2 + c1 * output + c0).sum()
    cost += sum(
        piecewise_cost(unit.points, x) for unit, xs in zip(units, output, strict=True) if unit.points for x in xs
    )
    rows = iter(output)
    dispatch = {}
    for spec, group in zip(specs, groups, strict=True):
        by_unit = [sum(next(rows) for _ in sides) for sides in group]
        dispatch[spec.id] = np.ravel(by_unit) if by_unit else np.zeros(periods)
    return Solution(over, dispatch, float(hours * cost))


def _segments(unit: Generator) -> list[tuple[float, float, float]]:
    """From, to and slope of each straight part of the piecewise cost."""
    hull = convex_hull(unit.points) or [(0.0, 0.0), (1.0, 0.0)]
    return [
        (left[0] if left != hull[0] else -np.inf, right[0] if right != hull[-1] else np.inf, slope(left, right))
        for left, right in pairwise(hull)
    ]


def _require_feasible(demand: Array, least: Array, most: Array, shown: Display) -> None:
    gap = np.maximum(demand - most, least - demand)
    if (gap > 1e-9 * np.maximum(np.abs(least), np.abs(most)) + 1e-12).any():
        size = shown.text(gap.max(), spec=".5g")
        raise DmacError(
            f"infeasible: demand lies {size} outside what the units can supply; change demand or limits",
            ExitStatus.INFEASIBLE,
        )
