"""The three views of a run. Each reads only what its reader may know."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import asdict

from dmac.operation.summary import Summary
from dmac.studies.report import charts, sections
from dmac.studies.report.community import community_sections
from dmac.studies.report.lines import line_sections
from dmac.studies.report.sections import Event, Section, in_units
from dmac.studies.schedule import Schedule, present_result
from dmac.studies.verification import verify, warnings_of
from dmac_agent.algorithms.rules import RULES
from dmac_agent.algorithms.rules.base import Rule
from dmac_agent.algorithms.verdict import price_warnings
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import CURVES_SHOW
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.results import date_of
from dmac_agent.units.grid import Grid
from dmac_coordinator.runlog import Entry, latest_run, read_log
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.layout import NETWORK_FILE
from dmac_protocol.messages import Outcome
from dmac_protocol.network import load_network


@dataclass
class Page:
    """All that page.html shows."""

    view: str
    source: str
    date: str
    outcome: str
    converged: bool
    shown: Display
    run: str = ""
    title: str = ""
    """For a page that is not about a run."""
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def describe(self, run: str, settings: Summary, rounds: int, price: Sequence[float] | None) -> None:
        """Fill in the page's facts and notes about a run. `settings` has the keys of a run's JSON summary."""
        rule = RULES.get(settings["rule"], Rule)
        stored = settings["protects"]
        self.run = run
        # Release 1 stored a claim that was too kind to the gossip rules.
        self.notes = [stored if rule.shows == "totals" or stored.startswith(CURVES_SHOW) else CURVES_SHOW]
        self.facts = {"price": self.shown.span(list(price), "price", "z.4f")} if price else {}
        self.facts |= {rule.steps: f"{rounds:,}", "privacy": settings["privacy"]}
        if settings["privacy"] != "exact":
            self.facts["ε"] = _epsilon(settings["epsilon"])
            self.facts["expected imbalance"] = f"{self.shown.rough(settings['expected_imbalance'])} RMS"

    def add_account(self, account: Summary) -> None:
        money = {"own cost": "cost", "earned": "earnings", "bill": "bill", "saved, by plans": "saving"}
        self.facts |= {
            label: self.shown.money(account[key]) for label, key in money.items() if account[key] is not None
        }


def _epsilon(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"


def _logged_events(entries: Sequence[Entry]) -> list[Event]:
    events: list[Event] = []
    for entry in entries:
        kind = entry["event"]
        seconds = entry["time"] - entries[0]["time"]
        if kind == "fault":
            details = f"round {entry['round']}" + (f", peer {entry['peer']}" if entry["peer"] else "")
            events.append((seconds, entry["kind"].replace("_", " "), entry["agent"], details))
        elif kind == "killed":
            events.append((seconds, kind, entry["agent"], f"signal {entry['signal']}"))
        elif kind == "adopted":
            events.append((seconds, "coordinator rejoined", "", ""))
        elif kind in ("refused", "outcome") and ExitStatus(entry["code"]).word == "failed":
            events.append((seconds, "stopped", entry["agent"], ExitStatus(entry["code"]).meaning))
    return events


def _logged_sections(entries: Sequence[Entry]) -> list[Section]:
    events = _logged_events(entries)
    troubled = sorted({who for _, kind, who, _ in events if kind in ("killed", "resumed", "stopped")})
    orders = dict(
        sorted((entry["round"], entry["residual_order"]) for entry in entries if entry["event"] == "progress")
    )
    chart = charts.lines(list(orders), {"residual": list(orders.values())}, "round", "log₁₀ of the residual, MW")
    return [
        sections.graph(entries[0]["agents"], entries[0]["links"], troubled, "killed, resumed or stopped"),
        Section("Convergence", "The order of magnitude of the largest masked residual.", chart),
        sections.faults(events),
    ]


def operator_view(system: Path) -> Page:
    run = latest_run(system)
    entries = read_log(system, run) if run else []
    if not run or not entries:
        raise DmacError(f"{system}: the coordinator has no log here; start a run with `dmac run`")
    settings = entries[0]
    under_way = {"status": "under way", "rounds": 0, "price": None, "cause": ""}
    end: Entry = entries[-1] if entries[-1]["event"] == "ended" else under_way
    outcome = end["cause"] or end["status"].replace("_", " ")
    source = "From the coordinator's log alone: it holds no cost, demand or output."
    shown = load_network(system).shown if (system / NETWORK_FILE).exists() else Display()
    page = Page("the operator's view", source, date_of(settings["time"]), outcome, end["status"] == "converged", shown)
    page.describe(run, settings, end["rounds"], end["price"])
    if end.get("shortfall"):
        page.facts["shortfall"] = shown.span(end["shortfall"], "power", "z.5g")
    if end.get("bytes_sent"):
        page.facts["time in rounds"] = f"{end['round_seconds']:.2f} s"
        page.facts["sent"] = f"{end['bytes_sent'] / 1000:,.0f} kB"
    graph, convergence, faults = _logged_sections(entries)
    prices = {"price": end["price"] or []}
    times = settings.get("times", [])
    page.sections = [
        graph,
        convergence,
        *in_units("Price", "The final masked price.", prices, "price", shown, times),
        faults,
    ]
    ending = Outcome(ExitStatus.CONVERGED, price=end["price"], open_prices=end.get("open_prices", []))
    page.warnings = settings.get("warnings", []) + price_warnings(ending)
    return page


def owner_view(system: Path, agent_id: str) -> Page:
    network = load_network(system)
    owner = Owner.load(system, network, network.member(agent_id).id)
    result = present_result(owner)
    source = "Private: from this owner's folder and network.toml."
    price, rounds = (result.outcome.price, result.outcome.rounds) if result.outcome else (None, 0)
    shown = network.shown
    page = Page(f"the view of {agent_id}", source, date_of(result.started), result.message, bool(price), shown)
    page.describe(result.run, asdict(result) | {"epsilon": result.published_epsilon}, rounds, price)
    spent = read_ledger(owner.folder).total(owner.spec.budget.delta)
    page.facts |= {"own ε": _epsilon(result.epsilon), "ε of all runs": f"{spent:.3g}".replace("inf", "unbounded")}
    if result.blur_epsilon:
        page.facts["blur ε"] = _epsilon(result.blur_epsilon)
    parts = [
        sections.graph(network.ids, network.links, [agent_id], "you"),
        sections.prices_by_round([result], None, shown),
    ]
    if price:
        own = Schedule(network, owner, result)
        account = own.account()
        page.add_account(account)
        page.facts["price"] = shown.span(own.price, "price", "z.4f")
        parts += in_units("Price", "At your own bus.", {"price": own.price}, "price", shown, result.times)
        parts += [*sections.dispatch([owner], [result], None, shown), sections.schedule(own, account)]
    events = [
        (fault.time - result.started, fault.kind.replace("_", " "), fault.peer or agent_id, f"round {fault.round}")
        for fault in result.faults
    ]
    page.sections = [*parts, sections.faults(events)]
    page.warnings = [*result.warnings, *warnings_of(result)]
    return page


def trusted_view(system: Path) -> Page:
    try:
        checked = verify(system)
    except DmacError as error:
        if error.status is ExitStatus.BAD_INPUT:
            raise
        page = operator_view(system)
        page.view = "no dispatch to show"
        page.outcome = str(error)
        page.converged = False
        return page
    summary = checked.summary()
    reference = checked.reference
    network = checked.whole.network
    first = checked.results[0]
    source = "Private: this page shows every owner's limits and output."
    shown = network.shown
    page = Page("the trusted view", source, date_of(first.started), summary["message"], summary["verified"], shown)
    page.describe(first.run, summary | {"protects": first.protects}, summary["rounds"], summary["price"])
    best = "the reference's" if network.has_suppliers else "optimal"
    page.facts |= {
        "imbalance": shown.span(summary["imbalance"], "power", "+z.3f"),
        "cost": shown.money(checked.cost),
        f"{best} cost": shown.money(reference.cost),
        f"{best} price": shown.span(reference.price.tolist(), "price", "z.4f"),
    }
    entries = read_log(system, first.run)
    page.warnings = summary["warnings"]
    logged = _logged_sections(entries) if entries else [sections.graph(network.ids, network.links, [], "")]
    prices = {"run": summary["price"], charts.OPTIMUM: reference.price.tolist()}
    imbalance = {"imbalance": checked.imbalance.round(7 if shown.power == "kW" else 4).tolist()}
    accounts = [each.account() for each in checked.schedules()[: sections.MOST_ACCOUNTS]]
    drawn = next((unit.supply for result in checked.results for unit in result.units if unit.kind == Grid.kind), [])
    page.sections = [
        *community_sections(network, checked.whole.owners, accounts, drawn, checked.schedules()[0].times),
        *logged[:2],
        sections.prices_by_round(checked.results, float(reference.price[0]), shown),
        *in_units("Price", "Beside the centralized optimum.", prices, "price", shown, first.times),
        *in_units("Imbalance", "Supply less demand.", imbalance, "power", shown, first.times),
        *sections.dispatch(checked.whole.owners, checked.results, reference, shown),
        *line_sections(checked, summary["price"]),
        sections.accounts(accounts, network),
        *logged[2:],
    ]
    return page
