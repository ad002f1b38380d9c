"""The whole problem for Clarabel's interior-point method, with Newton steps for costs that are not quadratic."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dmac.studies.reference.program import CentralProgram, Terms
from dmac.studies.reference.solution import Solution
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_protocol.errors import DmacError, ExitStatus


class Pool(NamedTuple):
    """The prices at which members with their own suppliers together buy and sell all that they do not share."""

    buy: Array
    sell: Array
    margin: Array
    """What each MWh costs by which a member's meter leaves its plan alone."""
    nets_alone: dict[str, Array]


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    return sparse.csc_matrix((values, (rows, columns)), shape=shape, dtype=float)


def _program_of(
    whole: WholeSystem, extra_demand: Array | float, limited: Collection[int] | None, pool: Pool | None
) -> tuple[CentralProgram, list[list[Terms]], dict[int | None, int]]:
    """The program, each owner's outputs, and where each bus's balances begin among the equalities."""
    network = whole.network
    grid = whole.network.watched_grid
    program = CentralProgram(network.periods, network.period_hours)
    outputs = []
    by_owner = {}
    supply: defaultdict[int | None, list[Terms]] = defaultdict(program.no_terms)
    demand: defaultdict[int | None, Array] = defaultdict(lambda: np.zeros(network.periods))
    for owner in whole.owners:
        own: defaultdict[int | None, list[Terms]] = defaultdict(program.no_terms)
        outputs.append(program.add_agent(owner.spec, owner.folder, own))
        by_owner[owner.spec.id] = _joined(own.values(), program), np.array(owner.demand)
        program.limit_net(*by_owner[owner.spec.id], owner.spec.import_max, owner.spec.export_max)
        if owner.spec.own_supplier:
            program.equal += zip(_joined([*own.values(), program.meter], program), owner.demand, strict=True)
        if pool:
            _add_margin(program, pool.nets_alone[owner.spec.id], pool.margin)
        for bus, terms in own.items():
            for period in range(network.periods):
                supply[bus if grid else None][period] += terms[period]
        for bus, load in owner.spec.demand_by_bus(network.periods).items():
            demand[bus if grid else None] += load
    for limit in network.limits:
        supplies, loads = zip(*(by_owner[name] for name in set(limit.owners)), strict=True)
        program.limit_net(_joined(supplies, program), np.sum(loads, axis=0), limit.import_max, limit.export_max)
    if grid:
        program.add_branches(grid, {branch.number for branch in grid.branches} if limited is None else limited, supply)
    buses: list[int | None] = [*grid.buses] if grid else [None]
    demand[buses[0]] += extra_demand
    if any(owner.spec.own_supplier for owner in whole.owners):
        _add_pool(program, supply[buses[0]], pool)
    balances = {bus: len(program.equal) + place * network.periods for place, bus in enumerate(buses)}
    program.equal += [row for bus in buses for row in zip(supply[bus], demand[bus].tolist(), strict=True)]
    return program, outputs, balances


def _add_margin(program: CentralProgram, net_alone: Array, margin: Array) -> None:
    """Charge `margin` for each MWh by which the last member's meter leaves its plan alone."""
    for imported, net, price in zip(program.meter, net_alone.tolist(), margin.tolist(), strict=True):
        more, less = (program.variable(0.0, np.inf, price) for _ in range(2))
        program.equal.append(([*imported, (more, -1.0), (less, 1.0)], -net))


def _add_pool(program: CentralProgram, supply: list[Terms], pool: Pool | None) -> None:
    """Add the pool, which takes up what the members do not share.

    With no prices it takes up any flow for nothing, so each member trades with its own supplier alone.
    """
    for period, terms in enumerate(supply):
        if pool is None:
            terms.append((program.variable(-np.inf, np.inf), 1.0))
        else:
            terms.append((program.variable(0.0, np.inf, pool.buy[period]), 1.0))
            terms.append((program.variable(0.0, np.inf, -pool.sell[period]), -1.0))


def _joined(supplies: Iterable[list[Terms]], program: CentralProgram) -> list[Terms]:
    """The sum of several supplies, period by period."""
    return [list(chain(*terms)) for terms in zip(program.no_terms(), *supplies, strict=True)]


def solve_by_clarabel(
    whole: WholeSystem,
    extra_demand: Array | float = 0.0,
    limited: Collection[int] | None = None,
    pool: Pool | None = None,
) -> Solution:
    """Find the cheapest dispatch.

    On a watched grid, the branches in `limited` keep their ratings; by default all do.
    """
    program, outputs, balances = _program_of(whole, extra_demand, limited, pool)
    specs = [owner.spec for owner in whole.owners]
    demand = whole.demand
    size = len(program.c1)
    rows = program.equal + program.at_most
    constraints = _matrix([(n, x, value) for n, (terms, _) in enumerate(rows) for x, value in terms], (len(rows), size))
    cones = [clarabel.ZeroConeT(len(program.equal)), clarabel.NonnegativeConeT(len(program.at_most))]
    solve_qp = partial(
        _solve_qp, constraints, np.array([bound for _, bound in rows]), cones, float(np.abs(demand).max()) or 1.0
    )
    quadratic = _matrix(program.c2, (size, size))
    linear = np.array(program.c1)
    low, high = np.array(program.limits).reshape(-1, 2).T

    def cost(x: Array) -> float:
        smooth = sum(function(x[xs])[0] for xs, function in program.smooth)
        return float(x @ (quadratic @ x) + linear @ x + program.c0 + smooth)

    x, duals = solve_qp(2 * quadratic, linear)
    newton_steps = 100 if program.smooth else 0
    for _ in range(newton_steps):
        x = x.clip(low, high)
        hessian, gradient = _local_model(program, x, low, high)
        target, duals = solve_qp(2 * quadratic + hessian, linear + gradient - hessian @ x)
        target = target.clip(low, high)
        before = x
        # The cheapest of ever shorter steps. Costs are rounded, so that the longest step wins a tie.
        candidates = [x + 0.5**k * (target - x) for k in range(12)]
        x = min(candidates, key=lambda point: float(f"{cost(point):.11e}"))
        if np.abs(x - before).max() <= 1e-10 * np.abs(x).max():
            break
    x = x.clip(low, high)
    dispatch = {}
    for spec, own_outputs in zip(specs, outputs, strict=True):
        values = [sum(x[index] * weight for index, weight in terms) for terms in own_outputs]
        dispatch[spec.id] = np.array(values, float)
    prices = {bus: -duals[first : first + program.periods] for bus, first in balances.items()}
    by_bus = {str(bus): price for bus, price in prices.items() if bus is not None}
    return Solution(next(iter(prices.values())), dispatch, program.hours * cost(x), by_bus)


def _local_model(program: CentralProgram, x: Array, low: Array, high: Array) -> tuple[Any, Array]:
    """The smooth terms' gradient, and their Hessian by differences that stay within the limits."""
    gradient = np.zeros(len(x))
    entries = []
    for xs, function in program.smooth:
        gradient[xs] += function(x[xs])[1]
        for place, index in enumerate(xs):
            ends = [x[xs].copy(), x[xs].copy()]
            step = 1e-5 * (high[index] - low[index])
            ends[0][place] = max(x[index] - step, low[index])
            ends[1][place] = min(x[index] + step, high[index])
            column = (function(ends[1])[1] - function(ends[0])[1]) / ((ends[1][place] - ends[0][place]) or 1)
            entries += [(row, index, value) for row, value in zip(xs, column, strict=True)]
    hessian = _matrix(entries, (len(x), len(x)))
    return (hessian + hessian.T) / 2, gradient


def _solve_qp(
    constraints: Any, bounds: Array, cones: list[Any], size: float, hessian: Any, linear: Array
) -> tuple[Array, Array]:
    """Solve one quadratic program, at ever looser tolerances, and return its variables and duals.

    Variables are measured in `size` MW. Failing that they are left as they are, which suits other problems.
    """
    statuses = []
    for tolerance, unit in product((1e-13, 1e-11, 1e-9, 1e-8), (size, 1.0)):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        upper = sparse.triu(unit * hessian, format="csc")
        answer = clarabel.DefaultSolver(upper, linear, constraints, bounds / unit, cones, settings).solve()
        statuses.append(str(answer.status))
        x = unit * np.array(answer.x)
        # Its residuals are relative to its own iterate, so one that has run away can pass for solved.
        if statuses[-1] == "Solved" and np.abs(x).max(initial=0.0) <= 1e9 * np.abs(bounds).max(initial=size):
            return x, np.array(answer.z)
        if statuses[-2:] == ["PrimalInfeasible"] * 2:
            break
    if any("PrimalInfeasible" in status for status in statuses[-2:]):
        raise DmacError(
            "infeasible: no dispatch meets the demand within the limits, ramps, storage and lines",
            ExitStatus.INFEASIBLE,
        )
    raise DmacError(f"the reference solver stopped with {statuses[-1]}; check the numbers' sizes", ExitStatus.INTERNAL)
