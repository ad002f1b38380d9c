"""Which lines of a grid the agents must watch. Finding the critical ones takes every owner's files."""

from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np
from scipy.optimize import linprog

from dmac.studies.flows import Flow, flows_of
from dmac.studies.reference import Solution
from dmac.studies.reference.angles import branch_flows
from dmac.studies.reference.conic import solve_by_clarabel
from dmac.systems.whole_system import WholeSystem
from dmac_agent.units.base.unit import series
from dmac_agent.units.generator import Generator, convex_hull, slope
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.network import checked

CHOICES = ("none", "critical", "all")

_ADDED_AT_ONCE = 5
_NEARLY_FULL = 1 - 1e-4


def watching(whole: WholeSystem, choice: str) -> WholeSystem:
    """The system with its watched lines set by `choice`, one of `CHOICES`."""
    grid = whole.network.grid
    if choice not in CHOICES:
        raise DmacError(f"--lines is one of {', '.join(CHOICES)}")
    if grid is None and choice != "none":
        raise DmacError("--lines needs a MATPOWER case whose branches have reactances; for feeders, use --limits")
    if grid is None:
        return whole
    if choice == "critical":
        return _with(whole, _critical(_with(whole, [])))
    if choice == "none":
        return _with(whole, None)
    return _with(whole, [branch.number for branch in grid.branches if branch.rating])


def _with(whole: WholeSystem, watched: list[int] | None) -> WholeSystem:
    assert whole.network.grid
    grid = msgspec.structs.replace(whole.network.grid, watched=watched)
    return replace(whole, network=checked(msgspec.structs.replace(whole.network, grid=grid), "--lines"))


def _critical(whole: WholeSystem) -> list[int]:
    """The numbers of the lines that must be watched.

    Add the most overloaded lines until none is left, or until those already rule out any dispatch.
    """
    watched: set[int] = set()
    while True:
        try:
            best = solve_by_clarabel(whole, limited=watched)
        except DmacError as error:
            if error.status is not ExitStatus.INFEASIBLE:
                raise
            return sorted(watched)
        flows = [flow for flow in flows_of(whole, best.dispatch) if flow.ends]
        full = [flow for flow in flows if int(flow.name) not in watched and flow.loadings.max() > _NEARLY_FULL]
        full.sort(key=lambda flow: -flow.loadings.max())
        more = [int(flow.name) for flow in full[:_ADDED_AT_ONCE]] or _open_to_ties(whole, best, flows, watched)
        if not more:
            return sorted(watched)
        watched.update(more)


def _open_to_ties(whole: WholeSystem, best: Solution, flows: list[Flow], watched: set[int]) -> list[int]:
    """Unwatched lines that another dispatch of the same cost would overload.

    Units whose costs tie may share their output in any way, and the agents' way may overload another line.
    """
    grid = whole.network.grid
    tied = _tied_units(whole, best)
    if grid is None or len(tied) < 2:
        return []
    buses, costs, ranges = zip(*tied, strict=True)
    probes = np.eye(len(tied))
    fed = {bus: probes[[each == bus for each in buses]].sum(0) for bus in buses}
    effects = branch_flows(grid, fed, len(tied)) - branch_flows(grid, {}, 1)
    islands = []
    for island in grid.islands():
        inside = {grid.buses[at] for at in island}
        islands.append([float(bus in inside) for bus in buses])
    now, ratings = np.array([(flow.megawatts[0], flow.forward[0]) for flow in flows]).T
    held = [row for row, flow in enumerate(flows) if int(flow.name) in watched]
    # Of all the shares that keep the balances, the watched lines and the cost, which loads each other line most?
    rows = np.vstack([effects[held], -effects[held], costs])
    room = np.concatenate([(ratings - now)[held].clip(0), (ratings + now)[held].clip(0), [1e-9 * abs(best.cost)]])
    found = []
    for row in np.flatnonzero(np.abs(now) + np.abs(effects) @ np.abs(ranges).max(1) > ratings).tolist():
        if row in held:
            continue
        for side in (1, -1):
            most = linprog(-side * effects[row], rows, room, islands, np.zeros(len(islands)), ranges)
            if most.fun is not None and side * now[row] - most.fun > ratings[row]:
                found.append(int(flows[row].name))
    return found[:_ADDED_AT_ONCE]


def _tied_units(whole: WholeSystem, best: Solution) -> list[tuple[int | None, float, tuple[float, float]]]:
    """In the first period, each linear generator that costs just its bus's price: its bus, cost and room to move."""
    tied = []
    for owner in whole.owners:
        outputs = best.dispatch[owner.spec.id][:: owner.periods]
        for unit, output in zip(owner.spec.units_of(Generator), outputs, strict=False):
            bus = owner.spec.bus_of(unit)
            hull = convex_hull(unit.points) or [(0.0, 0.0), (1.0, 0.0)]
            c1, low, high = (series(each, owner.periods)[0] for each in (unit.c1, unit.pmin, unit.pmax))
            price = best.bus_prices[str(bus)][0]
            corners = [low, *(point[0] for point in hull[1:-1]), high]
            for (start, end), (left, right) in zip(pairwise(corners), pairwise(hull), strict=True):
                cost = (c1 + slope(left, right)) / unit.a
                if not unit.c2 and abs(cost - price) <= 1e-6 * max(abs(price), 1):
                    lowest = min(max(start, low), output)
                    highest = max(min(end, high), output)
                    down, up = sorted(unit.a * (x - output) for x in (lowest, highest))
                    tied.append((bus, cost, (down, up)))
    return tied
