"""Slots that were acted on, taken together as one problem: what they cost, and what the best dispatch would have."""

import math
from pathlib import Path

from msgspec.structs import replace

from dmac.operation.summary import Summary
from dmac.studies.schedule import account_record, cost_alone, least_cost
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.first_period import first_period_costs
from dmac_agent.economics.forecasts import profiles_of, with_profiles
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.plans import Plan
from dmac_agent.storage.trades import Trade, earnings_by_slot, planned_account
from dmac_agent.units.base.slot import Earlier
from dmac_agent.units.base.unit import series
from dmac_protocol.display import Display
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import Network

_UNMET = 1e-6


def cost_of(plan: Plan) -> float:
    """The cost of running the plan's units in the slot itself. What a battery's content is worth does not count."""
    return math.fsum(first_period_costs(plan.inputs, plan.units, plan.start, plan.period_hours))


def earnings_of_plans(plans: list[Plan]) -> list[float]:
    """What one owner earns in each of these slots. A carried slot has the price on which it was agreed."""
    if any(plan.stake for plan in plans):
        return earnings_by_slot([Trade.of(plan) for plan in plans], plans[0].period_hours)
    return [plan.earnings[0] if plan.earnings else 0.0 for plan in plans]


def slot_rows(plans: list[Plan], shown: Display) -> list[Summary]:
    """One record a slot, titled as a schedule's table is."""
    rows = []
    for plan, earned in zip(plans, earnings_of_plans(plans), strict=True):
        cells: list[tuple[str, str, float | None]] = [("demand", "power", series(plan.inputs.demand, 1)[0])]
        for unit in plan.units:
            cells.append((f"output of {unit.name}", "power", unit.supply[0]))
            if unit.level:
                cells.append((f"level of {unit.name}", "energy", unit.level[0]))
            if unit.temperature:
                cells.append((f"temperature of {unit.name}", "temperature", unit.temperature[0]))
        cells += [("net export", "power", plan.net[0]), ("price", "price", plan.price[0] if plan.price else None)]
        cells += [("earnings", "money", earned), ("cost", "money", cost_of(plan))]
        row: Summary = {"slot": plan.slot, "plan": plan.status}
        for title, quantity, value in cells:
            row[f"{title} ({shown.unit(quantity)})"] = shown.factor(quantity) * value if value else value
        rows.append(row)
    return rows


def stretches(plans: list[Plan]) -> list[list[Plan]]:
    """Runs of plans with no slot missing, in which the units stay the same."""
    found: list[list[Plan]] = []
    shape = None
    for plan in plans:
        before = shape
        shape = _fixed_part(plan.inputs), plan.period_hours
        if before == shape and found[-1][-1].expires == plan.slot:
            found[-1].append(plan)
        else:
            found.append([plan])
    return found


def _fixed_part(spec: AgentSpec) -> AgentSpec:
    """The owner's file without what changes from slot to slot: its profiles and its units' states."""
    fixed = with_profiles(spec, lambda _title, _value: 0.0)
    return fixed.with_units(unit.without_state() for unit in fixed.units())


def _joined(stretch: list[Plan]) -> AgentSpec:
    """The stretch as one owner's file, with one period a slot.

    Each unit must achieve what it did, such as a battery's last level.
    """
    profiles = [profiles_of(plan.inputs) for plan in stretch]
    tables = [plan.inputs.units() for plan in stretch]
    spec = with_profiles(stretch[0].inputs, lambda title, _: [series(each[title], 1)[0] for each in profiles])

    def plans_of(place: int) -> list[Earlier]:
        return [
            Earlier(x.start, x.period_hours, own[place], x.units[place]) for x, own in zip(stretch, tables, strict=True)
        ]

    return spec.with_units(unit.in_hindsight(plans_of(place)) for place, unit in enumerate(spec.units()))


def as_one_problem(system: Path, each_owners: list[list[Plan]]) -> list[Owner] | None:
    """The owners with one period a slot, or None unless each one's plans are one stretch, all of the same slots."""
    slots = {tuple(plan.slot for plan in plans) for plans in each_owners}
    if len(slots) != 1 or any(len(stretches(plans)) != 1 for plans in each_owners):
        return None
    return [_as_one_owner(system, plans) for plans in each_owners]


def _as_one_owner(system: Path, stretch: list[Plan]) -> Owner:
    return Owner(_joined(stretch), agent_folder(system, stretch[0].id), len(stretch), stretch[0].period_hours)


def optimum_of(system: Path, network: Network, each_owners: list[list[Plan]]) -> float | None:
    """The cost of the cheapest dispatch for these owners' slots, or None where none is found."""
    if any(isinstance(room, list) for limit in network.limits for room in (limit.import_max, limit.export_max)):
        return None
    owners = as_one_problem(system, each_owners)
    if not owners or not all(unit.has_periods for owner in owners for unit in owner.spec.units()):
        return None
    network = replace(network, fee=each_owners[0][0].fee)
    return least_cost(replace(network, periods=owners[0].periods, period_hours=owners[0].hours), owners)


def account_of(system: Path, network: Network, name: str, plans: list[Plan]) -> Summary:
    """One owner's bill and saving over these slots, with the keys of a run's account."""
    traded = [plan for plan in plans if plan.earnings or plan.inputs.own_supplier]
    export = math.fsum(plan.period_hours * plan.net[0] for plan in traded)
    if account := planned_account([Trade.of(plan) for plan in plans], network.period_hours):
        return account_record(name, export, math.fsum(account.earnings), account.cost, account.cost_alone)
    cost = math.fsum(map(cost_of, plans))
    earnings = math.fsum(earnings_of_plans(plans))
    return account_record(name, export, earnings, cost, _alone_in_hindsight(system, network, plans))


def _alone_in_hindsight(system: Path, network: Network, plans: list[Plan]) -> float | None:
    """What these slots would have cost the owner alone, or None if that cannot be told.

    This is for an owner whose agent made no plans alone, since it has no tariff or ran an earlier release.
    """
    slack = _UNMET * network.bounds.demand_scale
    untraded = (plan for plan in plans if not (plan.earnings or plan.inputs.own_supplier))
    unmet = {plan.slot: cost_of(plan) for plan in untraded if abs(plan.net[0]) > slack}
    if len(unmet) == len(plans):
        return None
    costs = list(unmet.values())  # A slot in which it fell short alone saves nothing.
    for stretch in stretches([plan for plan in plans if plan.slot not in unmet]):
        owner = _as_one_owner(system, stretch)
        cost = cost_alone(network, owner) if all(unit.has_periods for unit in owner.spec.units()) else None
        if cost is None:
            return None
        costs.append(cost)
    return math.fsum(costs)
