"""An agent's side of a network with lines: its problem by port, its fixed flows, and the prices at its buses."""

import numpy as np

from dmac_agent.algorithms.lines import Lines
from dmac_agent.algorithms.totals.splitting_agent import Ports
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Responder
from dmac_agent.economics.by_bus import ProblemByBus
from dmac_agent.economics.offers import offers_of
from dmac_agent.privacy.blur import Draw, blurred
from dmac_agent.runs.context import Participant


class OwnFlows:
    def __init__(self, agent: Participant, lines: Lines, problem: Responder, draw: Draw) -> None:
        owner, network = agent.owner, agent.network
        self._spec, self._lines, self._has_grid = owner.spec, lines, network.watched_grid is not None
        span = lines.ports_of(network.ids.index(owner.spec.id))
        self.ports, self.problem = Ports(lines.factors[:, span], lines.basis[:, span]), problem
        if self._has_grid:
            offers = blurred(owner.spec, offers_of(owner.spec, owner.periods), network.bounds, draw)
            self.problem = ProblemByBus(owner, agent.neighbourhood.member.buses, offers, network.bounds)
        demand = owner.spec.demand_by_bus(owner.periods)
        origin = np.reshape(self.problem.origin, (-1, owner.periods))
        loads = lines.factors_at(owner.spec.id, list(demand)) @ np.array(list(demand.values()))
        self.fixed_flows: list[float] = (self.ports.factors @ origin - loads).ravel().tolist()
        """Of its demand, and of its units at their lower limits."""

    def prices(self, multipliers: Array) -> dict[str, list[float]]:
        spec, buses = self._spec, self._spec.buses()
        prices = (self._lines.factors_at(spec.id, buses).T @ multipliers).tolist()
        return dict(zip(map(str, buses), prices, strict=True)) if self._has_grid else {spec.id: prices[0]}
