"""What the owners behind one grid connection would pay and draw if each had that connection and its tariff alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as changed

from dmac.studies.reference import has_model, solve
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.unit import Unit
from dmac_protocol.errors import DmacError
from dmac_protocol.network import Network


class Baseline(NamedTuple):
    cost: float
    drawn: Array
    """From the grid, in each period, MW."""


class Baselines(NamedTuple):
    """By owner. In the second, each car charges at full power from its arrival, and all else is as cheap as can be."""

    alone: dict[str, Baseline]
    on_arrival: dict[str, Baseline]


def baselines(network: Network, owners: Sequence[Owner]) -> Baselines | None:
    """None unless the system has just one connection, and every owner could do with it alone."""
    units = [unit for owner in owners for unit in owner.spec.units()]
    connections = [unit.without_state() for unit in units if unit.is_connection]
    if len(connections) != 1 or network.watched_grid or not all(has_model(unit) and unit.has_periods for unit in units):
        return None
    network = changed(network, limits=[], grid=None, periods=owners[0].periods)
    try:
        alone = {owner.spec.id: _alone(network, owner, connections[0]) for owner in owners}
        return Baselines(alone, {x.spec.id: _alone(network, _charged_on_arrival(x), connections[0]) for x in owners})
    except DmacError:
        return None


def _alone(network: Network, owner: Owner, connection: Unit) -> Baseline:
    spec = owner.spec.with_units([*(unit for unit in owner.spec.units() if not unit.is_connection), connection])
    found = solve(WholeSystem(network, [replace(owner, spec=spec)]))
    return Baseline(found.cost, found.dispatch[spec.id].reshape(-1, owner.periods)[spec.units().index(connection)])


def _charged_on_arrival(owner: Owner) -> Owner:
    powers = [(unit, unit.on_arrival(owner.periods, owner.hours)) for unit in owner.spec.units()]
    demand = np.sum([owner.demand, *(power for _, power in powers if power)], axis=0).tolist()
    spec = changed(owner.spec, demand=demand, import_max=None, export_max=None)
    return replace(owner, spec=spec.with_units(unit for unit, power in powers if power is None))
