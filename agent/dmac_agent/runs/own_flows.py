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
    """A `Responder` that splits the owner's problem by bus, so that each part answers the price at its own bus."""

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
        """Each unit's variables, in the order of the owner's file."""
        found = [iter(problem.values()) for problem in self._problems]
        return [next(found[place]) for place in self._places]


class OwnFlows:
    """What one owner adds to the flow on each constraint."""

    def __init__(self, owner: Owner, network: Network, lines: Lines, problem: Responder) -> None:
        self._spec = owner.spec
        self._lines = lines
        self._has_grid = network.watched_grid is not None
        span = lines.ports_of(network.ids.index(owner.spec.id))
        self.ports = Ports(lines.factors[:, span], lines.basis[:, span])
        self.problem = problem
        if self._has_grid:
            self.problem = ProblemByBus(owner, network.member(owner.spec.id).buses, network.bounds)
        demand = owner.spec.demand_by_bus(owner.periods)
        origin = np.reshape(self.problem.origin, (-1, owner.periods))
        loads = lines.factors_at(owner.spec.id, list(demand)) @ np.array(list(demand.values()))
        self._lowest = self.ports.factors @ origin
        self.fixed_flows: list[float] = (self._lowest - loads).ravel().tolist()
        """The flows of its demand, and of its units at their lower limits."""

    def above_the_lowest(self, supplies: list[list[float]]) -> list[float]:
        """How far the units' supplies move each flow from where their lower limits put it, by constraint and period."""
        factors = self._lines.factors_at(self._spec.id, [self._spec.bus_of(unit) for unit in self._spec.units()])
        flows = factors @ np.reshape(supplies, (-1, self._lowest.shape[1])) - self._lowest
        return list(flows.ravel().tolist())

    def prices(self, multipliers: Array) -> dict[str, list[float]]:
        """The price at each of the owner's buses. With no grid there is one, under the owner's id."""
        spec = self._spec
        buses = self._spec.buses()
        prices = (self._lines.factors_at(spec.id, buses).T @ multipliers).tolist()
        return dict(zip(map(str, buses), prices, strict=True)) if self._has_grid else {spec.id: prices[0]}
