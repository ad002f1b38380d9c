"""The three views of a span of the service's slots. Each reads only what its reader may know."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from msgspec.structs import replace

from dmac.studies.hindsight import as_one_problem, cost_of, earnings_of_plans
from dmac.studies.report import charts, sections
from dmac.studies.report.community import community_sections
from dmac.studies.report.sections import Section
from dmac.studies.report.views import Page
from dmac.studies.schedule import Record, account_lines
from dmac.studies.served_slots import ServedSlots, kept
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.claims import absence_shows
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.plans import Plan
from dmac_agent.units.grid import Grid
from dmac_coordinator.rollcall import slot_records
from dmac_protocol import slots
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import Network

_MOST_ROWS = 500
_MOST_GAPS = 10_000


class Axis:
    """The charts' time axis: every slot from the first to the last, so that one with no record shows as a gap."""

    def __init__(self, labels: Sequence[str], network: Network) -> None:
        starts = sorted({slots.parse_instant(label) or 0 for label in labels})
        length = slots.length_of(network.period_hours)
        every = range(starts[0], starts[-1] + 1, length)
        has_few_gaps = len(every) < len(starts) + _MOST_GAPS
        instants = sorted({*starts, *every}) if has_few_gaps else starts
        self.labels = [slots.label_of(instant) for instant in instants]
        self.end = starts[-1] + length
        self._shown = network.shown

    def chart(
        self, title: str, caption: str, curves: Mapping[str, Mapping[str, float]], quantity: str
    ) -> list[Section]:
        factor = self._shown.factor(quantity)
        unit = self._shown.unit(quantity)
        series = {
            name: [factor * each.get(label, math.nan) for label in self.labels] for name, each in curves.items() if each
        }
        return [Section(title, caption, charts.over_slots(series, unit, self.labels), True)] if series else []

    def presence(self, caption: str, kinds: Mapping[str, Mapping[str, str]]) -> Section:
        rows = {name: [each.get(label, "none") for label in self.labels] for name, each in kinds.items()}
        return Section("Presence", caption, charts.presence(rows, self.labels), True)


def _page(view: str, source: str, network: Network, axis: Axis, counts: Counter[str], fast: bool) -> Page:
    first = axis.labels[0]
    total = len(axis.labels)
    agreed = counts["agreed"]
    source = f"Written at {slots.label_of(slots.now() // 1000 * 1000)}. {source}"
    outcome = f"{agreed:,} of {total:,} slots were agreed, from {first} to {axis.labels[-1]}."
    page = Page(view, source, first, outcome, agreed > 0, network.shown, title=f"{total:,} slots")
    page.facts = {word: f"{count:,}" for word, count in counts.most_common()}
    page.notes = [parameters_for(network).protects]
    if network.privacy.mode in ("exact", "shared"):
        page.notes.append(absence_shows(network))
    if fast:
        page.warnings.append("these slots were played with --fast, not on the clock")
    elif axis.end < slots.now():
        page.warnings.append(f"the last slot shown ended at {slots.label_of(axis.end)}, before this page was written")
    if agreed < total:
        page.warnings.append(f"{total - agreed:,} slot(s) were not agreed")
    return page


def _troubles(header: Sequence[str], rows: list[tuple[str, ...]]) -> Section:
    if not rows:
        caption = "None."
    elif len(rows) > _MOST_ROWS:
        caption = f"The latest {_MOST_ROWS} are shown."
    else:
        caption = ""
    return Section("Slots that were not agreed by all", caption, "", True, header, rows[-_MOST_ROWS:], is_text=True)


def _prices(plans: Sequence[Plan]) -> dict[str, float]:
    return {plan.slot: plan.price[0] for plan in plans if plan.price and plan.status == "agreed"}


def _states(axis: Axis, plans: Sequence[Plan], with_owner: bool) -> list[Section]:
    """Levels and temperatures, with a chart for each kind."""
    found: dict[tuple[str, str, str], dict[str, dict[str, float]]] = {}
    for plan, unit in [(each, unit) for each in plans for unit in each.units]:
        name = f"{plan.id} {unit.name}" if with_owner else unit.name
        for what, quantity, values in (
            ("Levels", "energy", unit.level),
            ("Temperatures", "temperature", unit.temperature),
        ):
            if values:
                found.setdefault((what, unit.kind, quantity), {}).setdefault(name, {})[plan.slot] = values[0]
    drawn = []
    for (what, kind, quantity), curves in sorted(found.items()):
        drawn += axis.chart(sections.kind_title(what, kind), "At the end of each slot.", curves, quantity)
    return drawn


def _community(system: Path, served: ServedSlots, accounts: Sequence[Record]) -> list[Section]:
    """The comparison with going alone, or nothing unless every owner has a plan for each slot."""
    if (owners := as_one_problem(system, list(served.plans.values()))) is None:
        return []
    plans = [plan for own in served.plans.values() for plan in own]
    drawn = [unit.supply[0] for plan in plans for unit in plan.units if unit.kind == Grid.kind]
    return community_sections(replace(served.network, fee=plans[0].fee), owners, accounts, drawn, list(served.by_slot))


def operator_view(system: Path, network: Network, span: slots.Span) -> Page:
    records = kept({"coordinator": slot_records(system)}, network, span)["coordinator"]
    if not records:
        raise DmacError(f"{system}: the coordinator keeps no record of these slots; start it with `dmac serve`")
    axis = Axis([each.slot for each in records], network)
    source = "From the coordinator's records alone."
    page = _page(
        "the operator's view", source, network, axis, Counter(each.status for each in records), records[0].fast
    )
    names = dict.fromkeys([*network.ids, *(name for each in records for name in each.present)])
    kinds = {
        name: {each.slot: "agreed" if name in each.confirmed else "left out" for each in records} for name in names
    }
    prices = {"price": {each.slot: each.price[0] for each in records if each.price}}
    rows: list[tuple[str, ...]] = []
    for record in records:
        if record.absent or record.status != "agreed":
            reasons = [record.message] if record.message else []
            reasons += [f"{name}: {why}" for name, why in record.absent.items()]
            rows.append((record.slot, record.status, "; ".join(reasons)))
    page.sections = [
        *axis.chart("Price", "Of each agreed slot.", prices, "price"),
        axis.presence("Who confirmed each slot's plan. There is none where the coordinator was down.", kinds),
        _troubles(("slot", "status", "why"), rows),
    ]
    return page


def owner_view(system: Path, network: Network, span: slots.Span, agent_id: str) -> Page:
    served = ServedSlots.load(system, network, span, [network.member(agent_id).id])
    served.require_plans(system)
    plans = served.plans[agent_id]
    (account,) = served.accounts(system)
    axis = Axis(list(served.by_slot), network)
    source = "Private: from this owner's folder and network.toml."
    page = _page(
        f"the view of {agent_id}", source, network, axis, Counter(each.status for each in plans), plans[0].fast
    )
    page.add_account(account)
    spent = read_ledger(agent_folder(system, agent_id)).total(network.privacy.delta)
    page.facts["ε of all runs"] = f"{spent:,.4g}".replace("inf", "unbounded")
    page.warnings += plans[-1].warnings
    powers = {"net export": {plan.slot: plan.net[0] for plan in plans}}
    costs = (plan.comparison.together.cost if plan.comparison else cost_of(plan) for plan in plans)
    bills = accumulate(cost - earned for cost, earned in zip(costs, earnings_of_plans(plans), strict=True))
    kinds = {
        name: {plan.slot: "agreed" if name in plan.present else "left out" for plan in plans if plan.status == "agreed"}
        for name in network.ids
    }
    so_far = dict(zip(served.by_slot, bills, strict=True))
    kinds[agent_id] = {plan.slot: plan.status for plan in plans}
    page.sections = [
        *axis.chart("Price", "Of each agreed slot, at your own bus.", {"price": _prices(plans)}, "price"),
        axis.presence("Your own kind of plan, and with whom you agreed.", kinds),
        *axis.chart("Net export", "As planned for each slot.", powers, "power"),
        *_states(axis, plans, with_owner=False),
        *axis.chart("Bill so far", " ".join(account_lines(account, network)), {"bill": so_far}, "money"),
        _troubles(("slot", "plan", "why"), [(p.slot, p.status, p.reason) for p in plans if p.status != "agreed"]),
    ]
    return page


def trusted_view(system: Path, network: Network, span: slots.Span) -> Page:
    served = ServedSlots.load(system, network, span)
    summary = served.verification(system)
    axis = Axis(list(served.by_slot), network)
    plans = [plan for each in served.by_slot.values() for plan in each.values()]
    source = "Private: this page shows every owner's bill."
    page = _page("the trusted view", source, network, axis, Counter(served.counts()), plans[0].fast)
    if not summary["verified"]:
        page.converged = False
        page.outcome = summary["message"]
    page.facts["cost"] = network.shown.money(summary["cost"])
    if summary["optimal_cost"] is not None:
        title = "the same method in hindsight" if network.has_suppliers else "optimum in hindsight"
        page.facts[title] = network.shown.money(summary["optimal_cost"])
    page.facts["balanced"] = f"{summary['balanced']:,}"
    off = {slot: round(each.imbalance, 6) for slot, each in served.balances.items()}
    kinds = {name: {plan.slot: str(plan.status) for plan in each} for name, each in served.plans.items()}
    accounts = served.accounts(system)
    page.sections = [
        *_community(system, served, accounts),
        *axis.chart("Price", "Of each agreed slot.", {"price": _prices(plans)}, "price"),
        axis.presence("Each owner's kind of plan.", kinds),
        *axis.chart("Imbalance", "Of all owners' plans together, carried ones included.", {"imbalance": off}, "power"),
        *_states(axis, plans, with_owner=True),
        sections.accounts(accounts, network),
        _troubles(
            ("slot", "plan", "why"), [(p.slot, f"{p.id}: {p.status}", p.reason) for p in plans if p.status != "agreed"]
        ),
    ]
    return page
