"""What a community's members would pay and draw if each planned alone."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from dmac.studies.reference import has_model
from dmac.studies.reference.sharing import Community, meter_of, solve_alone
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_agent.units.grid import Grid
from dmac_agent.units.supplier import Supplier
from dmac_protocol.errors import DmacError
from dmac_protocol.network import Network

_log = logging.getLogger(__name__)


class MemberAlone(NamedTuple):
    """One member's best plan alone."""

    cost: float
    """With no community."""
    sharing_gain: float
    """What it pays less if all keep to their plans alone, and are then settled together."""


def only_connection(owners: Sequence[Owner]) -> Grid | None:
    connections = [unit for owner in owners for unit in owner.spec.units_of(Grid)]
    return connections[0] if len(connections) == 1 else None


def baselines(network: Network, owners: Sequence[Owner]) -> dict[str, MemberAlone] | None:
    """Each owner's best plan alone, by id, or None where the owners cannot go alone.

    An owner with no tariff gets that of the only grid connection.
    """
    connection = only_connection(owners)
    if not (network.has_suppliers or connection) or not _can_be_solved(network, owners):
        return None
    members = [_with_supplier(owner, connection) for owner in owners]
    try:
        costs, nets = _plans_alone(network, members)
    except DmacError as error:
        # Only the status: the error's text may hold a demand.
        _log.info("the members' plans alone were not found: %s", error.status.name)
        return None
    if connection:
        gains = _gains_behind(connection, members, nets)
    else:
        community = Community(WholeSystem(replace(network, periods=members[0].periods), members), nets)
        gains = community.gains(nets, community.middle_price)
    return {
        owner.spec.id: MemberAlone(cost, gain) for owner, cost, gain in zip(owners, costs, gains.tolist(), strict=True)
    }


def draw_on_arrival(network: Network, owners: Sequence[Owner]) -> Array | None:
    """What the only grid connection would import if each home planned alone, and each car charged from its arrival."""
    connection = only_connection(owners)
    if connection is None or not _can_be_solved(network, owners):
        return None
    try:
        _, nets = _plans_alone(network, [_with_supplier(_charged_on_arrival(each), connection) for each in owners])
    except DmacError as error:
        _log.info("the plans with charging on arrival were not found: %s", error.status.name)
        return None
    return np.asarray(-nets.sum(0))


def _can_be_solved(network: Network, owners: Sequence[Owner]) -> bool:
    units = [unit for owner in owners for unit in owner.spec.units()]
    return not network.watched_grid and all(has_model(unit) and unit.has_periods for unit in units)


def _with_supplier(owner: Owner, connection: Grid | None) -> Owner:
    """The owner behind a meter of its own. With no tariff, it has the connection's terms to itself."""
    spec = owner.spec.on_its_own()
    if connection and not spec.own_supplier:
        supplier = Supplier(**asdict(replace(connection, highest=None)))
        spec = spec.with_units([*(unit for unit in spec.units() if not unit.is_connection), supplier])
    return dataclasses.replace(owner, spec=spec)


def _plans_alone(network: Network, members: Sequence[Owner]) -> tuple[list[float], Array]:
    """Each member's cost, and what its meter exports in each period."""
    plans = [(member, solve_alone(network, member)) for member in members]
    nets = np.array([meter_of(member, plan.dispatch[member.spec.id]) for member, plan in plans])
    return [plan.cost for _, plan in plans], nets


def _gains_behind(connection: Grid, members: Sequence[Owner], nets: Array) -> Array:
    """What each member gains if all are settled behind one grid connection.

    Each period has the connection's own price, and the rest of its bill is shared by imported energy.
    """
    hours = members[0].hours
    drawn = -nets.sum(0)
    buy, sell = np.transpose(connection.tariffs(len(drawn)))
    at_price = -hours * nets @ np.where(drawn > 0, buy, sell)
    remainder = sum(connection.cost_by_period(drawn.tolist(), hours)) - at_price.sum()
    imported = (-nets).clip(0).sum(1)
    suppliers = [supplier for member in members if (supplier := member.spec.own_supplier)]
    on_own_tariffs = [
        sum(each.cost_by_period((-net).tolist(), hours)) for each, net in zip(suppliers, nets, strict=True)
    ]
    return np.asarray(on_own_tariffs - at_price - remainder * imported / (imported.sum() or 1.0))


def _charged_on_arrival(owner: Owner) -> Owner:
    """The owner with each car's charging from its arrival made part of the fixed demand."""
    powers = [(unit, unit.on_arrival(owner.periods, owner.hours)) for unit in owner.spec.units()]
    demand = np.sum([owner.demand, *(power for _, power in powers if power)], axis=0).tolist()
    spec = replace(owner.spec, demand=demand, import_max=None, export_max=None)
    return dataclasses.replace(owner, spec=spec.with_units(unit for unit, power in powers if power is None))
