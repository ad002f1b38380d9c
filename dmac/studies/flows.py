"""The flows that a dispatch puts on every line and limit, whether the agents watch it or not."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dmac.studies.reference.angles import branch_flows
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array, limit_series
from dmac_agent.economics.agent_file import AgentSpec
from dmac_protocol.network import Network

Nets = Mapping[int | None, list[float]]
"""An owner's supply less its demand, at each of its buses."""

_RELATIVE = 1e-6


@dataclass(frozen=True)
class Flow:
    """The flow on one line or feeder in each period, and its limits.

    It is positive from a branch's first bus to its second, and out of a feeder. A missing limit is infinite.
    """

    name: str
    ends: tuple[int, int] | None
    megawatts: Array
    backward: Array
    forward: Array
    is_watched: bool
    slack: float

    @property
    def label(self) -> str:
        return f"line {self.name} (bus {self.ends[0]} to {self.ends[1]})" if self.ends else self.name

    @property
    def loadings(self) -> Array:
        """Each period's flow, as a share of the limit in its direction."""
        limits = np.where(self.megawatts > 0, self.forward, self.backward)
        return np.asarray(np.abs(self.megawatts) / np.maximum(limits, self.slack))

    @property
    def is_overloaded(self) -> bool:
        over = np.maximum(self.megawatts - self.forward, -self.megawatts - self.backward)
        return bool((over > self.slack + _RELATIVE * np.abs(self.megawatts)).any())

    def as_json(self) -> dict[str, Any]:
        period = int(self.loadings.argmax())
        start, end = self.ends or (None, None)
        worst = {"period": period + 1, "flow": float(self.megawatts[period]), "loading": float(self.loadings[period])}
        return {"line": self.name, "from": start, "to": end, **worst, "watched": self.is_watched}


def net_by_bus(spec: AgentSpec, supplies: Iterable[list[float]], periods: int) -> dict[int | None, list[float]]:
    """An owner's supply less its demand, at each of its buses."""
    found = {bus: [-load for load in loads] for bus, loads in spec.demand_by_bus(periods).items()}
    for unit, supply in zip(spec.units(), supplies, strict=True):
        if unit.is_meter:
            continue
        bus = spec.bus_of(unit)
        before = found.get(bus, [0.0] * periods)
        found[bus] = [net + more for net, more in zip(before, supply, strict=True)]
    return found


def flows_of(whole: WholeSystem, dispatch: Mapping[str, Array]) -> list[Flow]:
    """The flow on each branch and then on each feeder, under this dispatch."""
    if not (whole.network.grid or whole.network.limits):
        return []
    nets: dict[str, Nets] = {}
    for owner in whole.owners:
        units = owner.spec.units()
        x = iter(np.asarray(dispatch[owner.spec.id]).tolist())
        supplies = [unit.supply(list(islice(x, len(unit.limits(owner.periods)[0])))) for unit in units]
        nets[owner.spec.id] = net_by_bus(owner.spec, supplies, owner.periods)
    return flows_from(whole.network, nets)


def flows_from(network: Network, nets: Mapping[str, Nets]) -> list[Flow]:
    """The flow on each branch and then on each feeder, from what each owner feeds in."""
    grid = network.grid
    periods = network.periods
    flows = []
    slack = _RELATIVE * network.bounds.demand_scale
    if grid:
        injections: defaultdict[int | None, Array] = defaultdict(lambda: np.zeros(periods))
        for own in nets.values():
            for bus, net in own.items():
                injections[bus] += net
        watched = set(grid.watched or ())
        for branch, flow in zip(grid.branches, branch_flows(grid, injections, periods), strict=True):
            rating = limit_series(branch.rating or None, periods)
            ends = branch.start, branch.end
            flows.append(Flow(str(branch.number), ends, flow, rating, rating, branch.number in watched, slack))
    for limit in network.limits:
        flow = np.sum([net for name in set(limit.owners) for net in nets[name].values()], axis=0)
        backward, forward = (limit_series(room, periods) for room in (limit.import_max, limit.export_max))
        flows.append(Flow(limit.name, None, flow, backward, forward, True, slack))
    return flows
