"""An agent's side of a network with lines: its problem by port, its fixed flows, and the prices at its buses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmac_agent.algorithms.lines import Lines
from dmac_agent.algorithms.totals.splitting_agent import Ports
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Responder
from dmac_agent.economics.owner import Owner
from dmac_agent.vectors import Vector, as_list, as_vector
from dmac_protocol.network import Bounds, Network


class ProblemByBus:
    """A `Responder`."""

    def __init__(self, owner: Owner, buses: Sequence[int], bounds: Bounds) -> None:
        self._places = [list(buses).index(owner.spec.bus_of(unit) or 0) for unit in owner.spec.units()]
        self._problems = [replace(owner, spec=owner.spec.at_bus(bus)).problem(bounds) for bus in buses]
        self.origin = [value for problem in self._problems for value in problem.origin]

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        prices = np.reshape(price, (len(self._problems), -1)).tolist()
        answers = (
            problem.respond(as_vector(row), penalty) for problem, row in zip(self._problems, prices, strict=True)
        )
        return np.array([value for answer in answers for value in as_list(answer)])

    def values(self) -> list[list[float]]:
        found = [iter(problem.values()) for problem in self._problems]
        return [next(found[place]) for place in self._places]


class OwnFlows:
    def __init__(self, owner: Owner, network: Network, lines: Lines, problem: Responder) -> None:
        self._spec, self._lines, self._has_grid = owner.spec, lines, network.watched_grid is not None
        span = lines.ports_of(network.ids.index(owner.spec.id))
        self.ports, self.problem = Ports(lines.factors[:, span], lines.basis[:, span]), problem
        if self._has_grid:
            self.problem = ProblemByBus(owner, network.member(owner.spec.id).buses, network.bounds)
        demand = owner.spec.demand_by_bus(owner.periods)
        origin = np.reshape(self.problem.origin, (-1, owner.periods))
        loads = lines.factors_at(owner.spec.id, list(demand)) @ np.array(list(demand.values()))
        self._lowest = self.ports.factors @ origin
        self.fixed_flows: list[float] = (self._lowest - loads).ravel().tolist()
        """Of its demand, and of its units at their lower limits."""

    def above_the_lowest(self, supplies: list[list[float]]) -> list[float]:
        """For each constraint and period, from each unit's supply."""
        factors = self._lines.factors_at(self._spec.id, [self._spec.bus_of(unit) for unit in self._spec.units()])
        flows = factors @ np.reshape(supplies, (-1, self._lowest.shape[1])) - self._lowest
        return list(flows.ravel().tolist())

    def prices(self, multipliers: Array) -> dict[str, list[float]]:
        spec, buses = self._spec, self._spec.buses()
        prices = (self._lines.factors_at(spec.id, buses).T @ multipliers).tolist()
        return dict(zip(map(str, buses), prices, strict=True)) if self._has_grid else {spec.id: prices[0]}
