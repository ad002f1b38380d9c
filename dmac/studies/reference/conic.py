"""The whole problem for Clarabel's interior-point method, with Newton steps for costs that are not quadratic."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, pairwise, product
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dmac.studies.reference.sides import as_generators
from dmac.studies.reference.solution import Solution
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import (
    AgentSpec,
    Battery,
    Block,
    FlexibleLoad,
    Generator,
    Grid,
    Renewable,
    convex_hull,
    series,
    slope,
)
from dmac_agent.economics.python_cost import CostFunction, load_cost
from dmac_protocol.errors import DmacError, ExitStatus

Terms = list[tuple[int, float]]


class _Program:
    """min Σ c2·x_i·x_j + c1·x + c0 + Σ smooth(x), over linear rows. The first equalities are the balances."""

    def __init__(self, demand: Array, hours: float) -> None:
        self.periods, self.hours = len(demand), hours
        self.c0 = 0.0
        self.c1: list[float] = []
        self.c2: list[tuple[int, int, float]] = []
        self.limits: list[tuple[float, float]] = []
        self.equal: list[tuple[Terms, float]] = [([], total) for total in demand]
        self.at_most: list[tuple[Terms, float]] = []
        self.smooth: list[tuple[list[int], CostFunction]] = []

    def variable(self, low: float, high: float, c1: float = 0.0, c2: float = 0.0) -> int:
        index = len(self.c1)
        self.c1.append(c1)
        self.c2.append((index, index, c2))
        self.limits.append((low, high))
        if low == high:
            self.equal.append(([(index, 1.0)], low))
        else:
            self.at_most += [
                ([(index, side)], side * end) for side, end in ((-1.0, low), (1.0, high)) if np.isfinite(end)
            ]
        return index

    def supplies(self, period: int, terms: Terms) -> None:
        self.equal[period][0].extend(terms)

    def add_generator(self, unit: Generator) -> list[Terms]:
        profiles = (series(profile, self.periods) for profile in (unit.pmin, unit.pmax, unit.c1))
        outputs = [self.variable(low, high, c1, unit.c2) for low, high, c1 in zip(*profiles, strict=True)]
        self.c0 += unit.c0 * self.periods
        for period, x in enumerate(outputs):
            self.supplies(period, [(x, unit.a)])
            if unit.points:
                cost = self.variable(-np.inf, np.inf, 1.0)
                for left, right in pairwise(convex_hull(unit.points)):
                    self.at_most.append(
                        ([(x, slope(left, right)), (cost, -1.0)], slope(left, right) * left[0] - left[1])
                    )
            self.smooth += [([x], partial(_exponential, scale, rate)) for scale, rate in unit.emission]
        for side in (1.0, -1.0) if unit.ramp is not None else ():
            self.at_most += [
                ([(later, side), (earlier, -side)], unit.ramp or 0.0) for earlier, later in pairwise(outputs)
            ]
            if unit.initial is not None:
                self.at_most.append(([(outputs[0], side)], (unit.ramp or 0.0) + side * unit.initial))
        return [[(x, 1.0)] for x in outputs]

    def add_battery(self, unit: Battery) -> list[Terms]:
        worth = unit.end_value / self.hours
        level, outputs = self.variable(unit.start, unit.start, worth), []
        for period in range(self.periods):
            charge, discharge = (self.variable(0.0, unit.power, unit.wear) for _ in range(2))
            last = period == self.periods - 1
            after = self.variable(*unit.final_levels, -worth) if last else self.variable(unit.min_level, unit.energy)
            flows = [(charge, self.hours * unit.efficiency), (discharge, -self.hours / unit.efficiency)]
            self.equal.append(([(level, 1.0), (after, -1.0), *flows], 0.0))
            level = after
            outputs.append([(discharge, 1.0), (charge, -1.0)])
            self.supplies(period, outputs[-1])
        return outputs

    def add_flexible_load(self, unit: FlexibleLoad) -> list[Terms]:
        limits = zip(series(unit.pmin, self.periods), series(unit.pmax, self.periods), strict=True)
        outputs = [[(self.variable(low, high, 0.0, unit.c2), -1.0)] for low, high in limits]
        self.equal.append(([(terms[0][0], self.hours) for terms in outputs], unit.energy))
        for period, terms in enumerate(outputs):
            self.supplies(period, terms)
        return outputs

    def add_block(self, unit: Block, folder: Path) -> list[Terms]:
        xs = [
            self.variable(*each)
            for each in zip(unit.lower, unit.upper, unit.c1 or [0.0] * len(unit.lower), strict=True)
        ]
        self.c0 += unit.c0
        self.c2 += [(xs[i], xs[j], value) for i, row in enumerate(unit.c2) for j, value in enumerate(row)]
        for period, row in enumerate(unit.coupling):
            self.supplies(period, list(zip(xs, row, strict=True)))
        for rows, target in ((unit.at_most, self.at_most), (unit.equal, self.equal)):
            target += [(list(zip(xs, row[:-1], strict=True)), row[-1]) for row in rows]
        if unit.python:
            self.smooth.append((xs, load_cost(folder, unit.python)))
        return [[(x, 1.0)] for x in xs]

    def add_agent(self, spec: AgentSpec, folder: Path) -> list[Terms]:
        outputs: list[Terms] = []
        for _, _, unit in spec.units():
            if isinstance(unit, Generator | Renewable | Grid):
                sides = map(self.add_generator, as_generators(unit, self.periods))
                outputs += [list(chain(*terms)) for terms in zip(*sides, strict=True)]
            elif isinstance(unit, Battery):
                outputs += self.add_battery(unit)
            elif isinstance(unit, FlexibleLoad):
                outputs += self.add_flexible_load(unit)
            else:
                outputs += self.add_block(unit, folder)
        return outputs or [[] for _ in range(self.periods)]


def _exponential(scale: float, rate: float, x: Array) -> tuple[float, Array]:
    return float(scale * np.exp(rate * x[0])), scale * rate * np.exp(rate * x)


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    return sparse.csc_matrix((values, (rows, columns)), shape=shape, dtype=float)


def solve_by_clarabel(specs: Sequence[AgentSpec], folders: Sequence[Path], demand: Array, hours: float) -> Solution:
    program = _Program(demand, hours)
    outputs = [program.add_agent(spec, folder) for spec, folder in zip(specs, folders, strict=True)]
    size, rows = len(program.c1), program.equal + program.at_most
    constraints = _matrix([(n, x, value) for n, (terms, _) in enumerate(rows) for x, value in terms], (len(rows), size))
    cones = [clarabel.ZeroConeT(len(program.equal)), clarabel.NonnegativeConeT(len(program.at_most))]
    solve_qp = partial(
        _solve_qp, constraints, np.array([bound for _, bound in rows]), cones, float(np.abs(demand).max()) or 1.0
    )
    quadratic, linear = _matrix(program.c2, (size, size)), np.array(program.c1)
    low, high = np.array(program.limits).T

    def cost(x: Array) -> float:
        smooth = sum(function(x[xs])[0] for xs, function in program.smooth)
        return float(x @ (quadratic @ x) + linear @ x + program.c0 + smooth)

    x, duals = solve_qp(2 * quadratic, linear)
    for _ in range(100 if program.smooth else 0):
        x = x.clip(low, high)
        hessian, gradient = _local_model(program, x, low, high)
        target, duals = solve_qp(2 * quadratic + hessian, linear + gradient - hessian @ x)
        target, before = target.clip(low, high), x
        x = min((x + 0.5**k * (target - x) for k in range(12)), key=lambda point: float(f"{cost(point):.11e}"))
        if np.abs(x - before).max() <= 1e-10 * np.abs(x).max():
            break
    x = x.clip(low, high)
    dispatch = {
        spec.id: np.array([sum(x[index] * weight for index, weight in terms) for terms in agent], float)
        for spec, agent in zip(specs, outputs, strict=True)
    }
    return Solution(-duals[: len(demand)], dispatch, hours * cost(x))


def _local_model(program: _Program, x: Array, low: Array, high: Array) -> tuple[Any, Array]:
    """The smooth terms' gradient, and their Hessian by differences that stay within the limits."""
    gradient, entries = np.zeros(len(x)), []
    for xs, function in program.smooth:
        gradient[xs] += function(x[xs])[1]
        for place, index in enumerate(xs):
            ends = [x[xs].copy(), x[xs].copy()]
            step = 1e-5 * (high[index] - low[index])
            ends[0][place], ends[1][place] = (max(x[index] - step, low[index]), min(x[index] + step, high[index]))
            column = (function(ends[1])[1] - function(ends[0])[1]) / ((ends[1][place] - ends[0][place]) or 1)
            entries += [(row, index, value) for row, value in zip(xs, column, strict=True)]
    hessian = _matrix(entries, (len(x), len(x)))
    return (hessian + hessian.T) / 2, gradient


def _solve_qp(
    constraints: Any, bounds: Array, cones: list[Any], size: float, hessian: Any, linear: Array
) -> tuple[Array, Array]:
    """Variables are measured in `size` MW. Failing that they are left as they are, which suits other problems."""
    statuses = []
    for tolerance, unit in product((1e-13, 1e-11, 1e-9, 1e-8), (size, 1.0)):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        upper = sparse.triu(unit * hessian, format="csc")
        answer = clarabel.DefaultSolver(upper, linear, constraints, bounds / unit, cones, settings).solve()
        statuses.append(str(answer.status))
        if statuses[-1] == "Solved":
            return unit * np.array(answer.x), np.array(answer.z)
        if statuses[-2:] == ["PrimalInfeasible"] * 2:
            break
    if any("PrimalInfeasible" in status for status in statuses[-2:]):
        raise DmacError(
            "infeasible: no dispatch meets the demand within the limits, ramps and storage", ExitStatus.INFEASIBLE
        )
    raise DmacError(f"the reference solver stopped with {statuses[-1]}; check the numbers' sizes", ExitStatus.INTERNAL)
