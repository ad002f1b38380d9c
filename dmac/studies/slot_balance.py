"""What all owners' plans add up to in each slot, whether they were agreed, carried or made alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from dmac.studies.flows import Flow, flows_from, net_by_bus
from dmac_agent.service.inputs import limits_over
from dmac_agent.storage.plans import Plan
from dmac_protocol.errors import name_some
from dmac_protocol.network import Network

_RELATIVE = 1e-6
_NOISE_SIGMAS = 15

Nets = dict[str, dict[int | None, float]]
"""Each owner's export at each of its buses."""


class SlotBalance(NamedTuple):
    """How far supply and demand differ in one slot, and why."""

    start: int
    imbalance: float
    """MW, in the slot itself. Where all agreed on one plan, the largest over its horizon."""
    cause: str
    """Empty if the plans balance, but for the noise."""
    nets: Nets

    @property
    def is_balanced(self) -> bool:
        return not self.cause


def balances(network: Network, by_slot: Mapping[str, Mapping[str, Plan]]) -> dict[str, SlotBalance]:
    """The balance of each slot.

    An owner that is down is taken at what the others count on. A slot is left out if that is not known.
    """
    found = {}
    slack = _RELATIVE * len(network.agents) * network.bounds.demand_scale
    last_agreed: dict[str, Plan] = {}
    for slot, plans in by_slot.items():
        agreed = {name: plan for name, plan in plans.items() if plan.status == "agreed"}
        last_agreed |= agreed
        start = next(iter(plans.values())).start
        present = {name for plan in agreed.values() for name in plan.present}
        counted = {name for plan in agreed.values() for name in plan.standing_in}
        if network.solver.stand_ins and not agreed:
            counted |= set(network.ids)
        present_without_plan = present - plans.keys()
        counted_without_plan = counted - plans.keys() - last_agreed.keys()
        if present_without_plan or counted_without_plan:
            continue
        acting = {name: last_agreed[name] for name in counted - plans.keys()} | dict(plans)
        nets = {name: _net_at(plan, start) for name, plan in acting.items()}
        imbalance = abs(math.fsum(net for own in nets.values() for net in own.values()))
        groups = {tuple(plan.present) for plan in agreed.values()}
        all_agreed_together = len(agreed) == len(acting) and len(groups) == 1
        if all_agreed_together:
            imbalance = max(abs(math.fsum(each)) for each in zip(*(plan.net for plan in agreed.values()), strict=True))
        if network.has_suppliers:
            found[slot] = _within_meters(start, plans, nets, slack)
            continue
        noise = max(plan.expected_imbalance for plan in (*acting.values(), *last_agreed.values()))
        is_balanced = imbalance <= slack + _NOISE_SIGMAS * noise
        found[slot] = SlotBalance(start, imbalance, "" if is_balanced else _cause(plans, present, counted), nets)
    return found


def _within_meters(start: int, plans: Mapping[str, Plan], nets: Nets, slack: float) -> SlotBalance:
    """The balance of a slot among members with their own suppliers.

    A member's supplier takes up all that is not shared. So only what passes that supplier's limits is unmet.
    """
    beyond = {}
    for name, plan in plans.items():
        if supplier := plan.inputs.own_supplier:
            (lowest, *_), (highest, *_) = supplier.limits(1)
            beyond[name] = max(-plan.net[0] - highest, lowest + plan.net[0], 0.0)
    broken = [name for name, power in beyond.items() if power > slack]
    cause = f"{name_some(broken, 3)} could not keep within its supplier's limits" if broken else ""
    return SlotBalance(start, math.fsum(beyond.values()), cause, nets)


def _net_at(plan: Plan, instant: int) -> dict[int | None, float]:
    periods = len(plan.times)
    nets = net_by_bus(plan.inputs, [unit.supply for unit in plan.units], periods)
    return {bus: net[round(plan.period_at(instant)) % periods] for bus, net in nets.items()}


def _cause(plans: Mapping[str, Plan], present: set[str], counted: set[str]) -> str:
    """Why a slot's plans do not balance, in words."""
    away = {name: plan for name, plan in plans.items() if plan.status != "agreed"}
    for names, cause in (
        ([name for name in away if name in present], "did not hear that the slot was agreed"),
        ([name for name in away if present and name not in counted], "took no part, and was not counted"),
        ([name for name, plan in away.items() if plan.status == "alone"], "could not keep to an agreed plan"),
        (list(away), "kept to another plan than the others count on"),
    ):
        if names:
            return f"{name_some(names, 3)} {cause}"
    return "the agreed plans differ"


def overloaded(network: Network, found: Mapping[str, SlotBalance]) -> list[tuple[Flow, str]]:
    """Each watched line or limit that some slot overloads, with the worst slot."""
    if not found or not (network.limits or network.watched_grid):
        return []
    slots = list(found.values())
    nets = {}
    for name in network.ids:
        buses = {bus for each in slots for bus in each.nets.get(name, ())} or {None}
        nets[name] = {bus: [each.nets.get(name, {}).get(bus, 0.0) for each in slots] for bus in buses}
    limits = limits_over(network, [each.start for each in slots])
    flows = flows_from(replace(network, periods=len(slots), limits=limits, grid=network.watched_grid), nets)
    return [(flow, list(found)[int(flow.loadings.argmax())]) for flow in flows if flow.is_overloaded]
