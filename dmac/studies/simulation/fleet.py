"""Every agent's best response at once, on arrays of agents × periods × trials."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner, dispatch_of
from dmac_agent.economics.supply_curve import CurveProblem
from dmac_agent.privacy.blur import Draw, blurred
from dmac_agent.units.base.offers import Piece
from dmac_agent.units.generator import Generator
from dmac_agent.vectors import Vector

_NOTHING = Piece(0.0, 0.0, 1.0)


def simulated_draw(rng: np.random.Generator) -> Draw:
    return lambda scale, grid: round(rng.laplace(0, scale / grid))


class Fleet:
    """All agents' best responses.

    Supply curves are evaluated as arrays. Agents that need a solver have one for each trial.
    """

    def __init__(self, whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator) -> None:
        draw = simulated_draw(rng)
        self._owners = whole.owners
        self._periods = whole.network.periods
        self._trials = trials
        self._kept: dict[int, list[OwnProblem]] = {}
        self._solved: list[int] = []
        self._adopted: dict[int, list[list[list[float]]]] = {}
        self.active = np.ones(trials, bool)
        columns = trials if any(owner.spec.blur for owner in whole.owners) else 1
        bounds = whole.network.bounds
        strict = parameters.rule.needs_strong_convexity
        slots: list[int] = []
        stretches = []
        origins = []
        for number, owner in enumerate(whole.owners):
            problems = [owner.checked_problem(bounds, strict)]
            is_curve = isinstance(problems[0], CurveProblem)
            if owner.spec.blur or not is_curve:
                problems = [blurred(owner, bounds, strict, draw).problem(bounds) for _ in range(trials)]
            origins.append(problems[0].origin)
            if not _is_plain(owner) or not is_curve:
                self._kept[number] = problems
            if not is_curve:
                self._solved.append(number)
                continue
            for period, rows in _stretch_rows(problems, self._periods):
                slots.append(number * self._periods + period)
                stretches.append(rows * (columns // len(rows)))
        self.origin = np.array(origins)[:, :, None]
        self.supply = np.zeros((len(whole.owners), self._periods, trials))
        self._slots = np.array(slots, int)
        self._below, self._width, self._marginal, self._rise = (
            np.array(stretches).reshape(-1, columns, 4).transpose(2, 0, 1).copy()
        )
        shape = (len(whole.owners) * self._periods, len(slots))
        self._sum = sparse.csr_array((np.ones(len(slots)), (self._slots, np.arange(len(slots)))), shape=shape)

    def respond(self, price: Vector, penalty: Vector) -> Array:
        price = np.asarray(price)
        wanted = price.reshape(-1, self._trials)[self._slots] - self._marginal - penalty * self._below
        taken = (wanted / np.maximum(self._rise + penalty, 1e-200)).clip(0, self._width)
        supply = (self._sum @ taken).reshape(price.shape)
        penalties = np.broadcast_to(penalty, self._trials)
        for number in self._solved:
            for trial in np.flatnonzero(self.active):
                problem = self._kept[number][trial]
                supply[number, :, trial] = problem.respond(price[number, :, trial], float(penalties[trial]))
        self.supply = np.where(self.active, supply, self.supply)
        return self.supply

    def settle(self, trial: int, prices: list[float], supply: Array) -> None:
        """End a trial at this supply of each agent."""
        self.active[trial] = False
        self.supply[:, :, trial] = supply
        for number in self._solved:
            self._kept[number][trial].settle(prices, supply[number].tolist())

    def adopt(self, trial: int, supply: Array, values: list[list[list[float]]]) -> None:
        """End a trial at a dispatch that was found without best responses. `values` are by agent and unit."""
        self.active[trial] = False
        self.supply[:, :, trial] = supply
        self._adopted[trial] = values

    def values(self, number: int, trial: int) -> list[list[float]]:
        """The variables of each of that agent's units."""
        if number not in self._kept:
            unit = self._owners[number].spec.units_of(Generator)[0]
            return [((self.supply[number] + self.origin[number])[:, trial] / unit.a).tolist()]
        if trial in self._adopted:
            return self._adopted[trial][number]
        problem = self._kept[number][trial % len(self._kept[number])]
        if isinstance(problem, CurveProblem):
            for curve, supply in zip(problem.curves, self.supply[number, :, trial].tolist(), strict=True):
                curve.supply = supply
        return problem.values()

    def outputs(self) -> Iterator[tuple[Array, Array]]:
        """For each agent, its x (trials × variables) and its true cost in each trial."""
        for number, owner in enumerate(self._owners):
            if number not in self._kept:
                unit = owner.spec.units_of(Generator)[0]
                x = (self.supply[number] + self.origin[number]).T / unit.a
                yield x, owner.hours * (unit.c2 * x**2 + np.asarray(unit.c1) * x + unit.c0).sum(1)
                continue
            units = [owner.outputs(self.values(number, trial)) for trial in range(self._trials)]
            costs = [math.fsum(unit.cost for unit in each) for each in units]
            yield np.array([dispatch_of(each, self._periods) for each in units]), np.array(costs)


def _is_plain(owner: Owner) -> bool:
    """Whether the owner has just one generator, with no piecewise cost."""
    units = owner.spec.units()
    return len(units) == 1 and isinstance(units[0], Generator) and not units[0].points


def _stretch_rows(problems: list[OwnProblem], periods: int) -> Iterator[tuple[int, list[tuple[float, ...]]]]:
    """For each period and each stretch of its curve: the supply below it and the stretch, in each variant."""
    for period in range(periods):
        curves = [problem.curves[period].stretches for problem in problems if isinstance(problem, CurveProblem)]
        below = [0.0] * len(curves)
        for place in range(max(map(len, curves))):
            pieces = [curve[place] if place < len(curve) else _NOTHING for curve in curves]
            yield period, [(start, *piece) for start, piece in zip(below, pieces, strict=True)]
            below = [start + piece.width for start, piece in zip(below, pieces, strict=True)]


class PortFleet(Fleet):
    """A fleet with one row for each port, an owner's units at one bus.

    Arrays are ports × periods × trials, and `outputs` are still by owner.
    """

    def __init__(self, whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator) -> None:
        self._whole = whole
        pairs = zip(whole.owners, whole.network.agents, strict=True)
        ports = [replace(owner, spec=owner.spec.at_bus(bus)) for owner, member in pairs for bus in member.buses]
        super().__init__(replace(whole, owners=ports), parameters, trials, rng)

    def outputs(self) -> Iterator[tuple[Array, Array]]:
        by_port = super().outputs()
        trials = len(self.active)
        for owner, member in zip(self._whole.owners, self._whole.network.agents, strict=True):
            found = {bus: next(by_port) for bus in member.buses}
            columns = {bus: iter(x.T) for bus, (x, _) in found.items()}
            x = [
                next(columns[owner.spec.bus_of(unit) or 0])
                for unit in owner.spec.units()
                for _ in unit.limits(owner.periods)[0]
            ]
            cost = sum((each for _, each in found.values()), np.zeros(trials))
            yield np.array(x).T if x else np.zeros((trials, owner.periods)), cost
