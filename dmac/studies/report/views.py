"""The three views of a run. Each reads only what its reader may know."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dmac.operation.summary import span
from dmac.studies.report import charts, sections
from dmac.studies.report.lines import line_sections
from dmac.studies.report.sections import Event, Section
from dmac.studies.schedule import Schedule, present_result
from dmac.studies.verification import verify, warnings_of
from dmac_agent.algorithms.rules import RULES
from dmac_agent.algorithms.rules.base import Rule
from dmac_agent.algorithms.verdict import price_warnings
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import CURVES_SHOW
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.results import date_of
from dmac_coordinator.runlog import Entry, latest_run, read_log
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import Outcome
from dmac_protocol.network import load_network


@dataclass
class Page:
    run: str
    view: str
    source: str
    converged: bool
    outcome: str
    facts: dict[str, str]
    notes: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    date: str = field(kw_only=True)
    title: str = field(default="", kw_only=True)
    """For a page that is not about a run."""


def _protection(rule: str, stored: str) -> list[str]:
    """Release 1 stored a claim that was too kind to the gossip rules."""
    return [stored if RULES.get(rule, Rule).shows == "totals" or stored.startswith(CURVES_SHOW) else CURVES_SHOW]


def _epsilon(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"


def _common_facts(
    rule: str, mode: str, epsilon: float | None, noise: float, rounds: int, price: Sequence[float] | None
) -> dict[str, str]:
    facts = {"price, $/MWh": span(price, "z.4f")} if price else {}
    return facts | {
        RULES.get(rule, Rule).steps: f"{rounds:,}",
        "privacy": mode,
        "ε": _epsilon(epsilon),
        "expected imbalance": f"{noise:.3g} MW RMS",
    }


def _logged_events(entries: Sequence[Entry]) -> list[Event]:
    events: list[Event] = []
    for entry in entries:
        kind, seconds = entry["event"], entry["time"] - entries[0]["time"]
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
    end: Entry = (
        entries[-1]
        if entries[-1]["event"] == "ended"
        else {"status": "under way", "rounds": 0, "price": None, "cause": ""}
    )
    facts = _common_facts(
        settings["rule"],
        settings["privacy"],
        settings["epsilon"],
        settings["expected_imbalance"],
        end["rounds"],
        end["price"],
    )
    if end.get("shortfall"):
        facts["shortfall, MW"] = span(end["shortfall"], "z.5g")
    if end.get("bytes_sent"):
        facts |= {"time in rounds": f"{end['round_seconds']:.2f} s", "sent": f"{end['bytes_sent'] / 1000:,.0f} kB"}
    graph, convergence, faults = _logged_sections(entries)
    price = sections.by_period(
        "Price", "The final masked price.", {"price": end["price"] or []}, "$/MWh", settings.get("times", [])
    )
    outcome = end["cause"] or end["status"].replace("_", " ")
    source = "From the coordinator's log alone: it holds no cost, demand or output."
    parts = [graph, convergence, *price, faults]
    notes, converged = _protection(settings["rule"], settings["protects"]), end["status"] == "converged"
    return Page(
        run,
        "the operator's view",
        source,
        converged,
        outcome,
        facts,
        notes,
        parts,
        settings.get("warnings", [])
        + price_warnings(Outcome(ExitStatus.CONVERGED, price=end["price"], open_prices=end.get("open_prices", []))),
        date=date_of(settings["time"]),
    )


def owner_view(system: Path, agent_id: str) -> Page:
    network = load_network(system)
    owner = Owner.load(system, network, network.member(agent_id).id)
    result = present_result(owner)
    price, rounds = (result.outcome.price, result.outcome.rounds) if result.outcome else (None, 0)
    facts = _common_facts(
        result.rule, result.privacy, result.published_epsilon, result.expected_imbalance, rounds, price
    )
    spent = read_ledger(owner.folder).total(owner.spec.budget.delta)
    facts |= {"own ε": _epsilon(result.epsilon), "ε of all runs": f"{spent:.3g}".replace("inf", "unbounded")}
    if result.blur_epsilon:
        facts["blur ε"] = _epsilon(result.blur_epsilon)
    parts = [sections.graph(network.ids, network.links, [agent_id], "you"), sections.prices_by_round([result], None)]
    if price:
        own = Schedule(network, owner, result)
        account = own.account()
        money = {"own cost": "cost", "earned at the price": "earnings", "bill": "bill", "saved": "saving"}
        facts |= {label: f"{account[key]:z,.2f} $" for label, key in money.items() if account[key] is not None}
        facts["price, $/MWh"] = span(own.price, "z.4f")
        parts += sections.by_period("Price", "At your own bus.", {"price": own.price}, "$/MWh", result.times)
        parts += [*sections.dispatch([owner], [result], None), sections.schedule(own, account)]
    events = [
        (fault.time - result.started, fault.kind.replace("_", " "), fault.peer or agent_id, f"round {fault.round}")
        for fault in result.faults
    ]
    source = "Private: from this owner's folder and network.toml."
    parts.append(sections.faults(events))
    notes, warnings = _protection(result.rule, result.protects), [*result.warnings, *warnings_of(result)]
    return Page(
        result.run,
        f"the view of {agent_id}",
        source,
        bool(price),
        result.message,
        facts,
        notes,
        parts,
        warnings,
        date=date_of(result.started),
    )


def trusted_view(system: Path) -> Page:
    try:
        checked = verify(system)
    except DmacError as error:
        if error.status is ExitStatus.BAD_INPUT:
            raise
        page = operator_view(system)
        page.view, page.outcome, page.converged = "no dispatch to show", str(error), False
        return page
    summary, reference, network = checked.summary(), checked.reference, checked.whole.network
    facts = _common_facts(
        summary["rule"],
        summary["privacy"],
        summary["epsilon"],
        summary["expected_imbalance"],
        summary["rounds"],
        summary["price"],
    )
    facts |= {
        "imbalance, MW": span(summary["imbalance"], "+z.3f"),
        "cost": f"{checked.cost:,.2f} $",
        "optimal cost": f"{reference.cost:,.2f} $",
        "optimal price, $/MWh": span(reference.price.tolist(), "z.4f"),
    }
    entries = read_log(system, summary["run"])
    logged = _logged_sections(entries) if entries else [sections.graph(network.ids, network.links, [], "")]
    prices = {"run": summary["price"], "optimum": reference.price.tolist()}
    parts = [
        *logged[:2],
        sections.prices_by_round(checked.results, float(reference.price[0])),
        *sections.by_period("Price", "Beside the centralized optimum.", prices, "$/MWh", summary["times"]),
        *sections.by_period(
            "Imbalance",
            "Supply less demand.",
            {"imbalance": checked.imbalance.round(4).tolist()},
            "MW",
            summary["times"],
        ),
        *sections.dispatch(checked.whole.owners, checked.results, reference),
        *line_sections(checked, summary["price"]),
        sections.accounts(
            [each.account() for each in checked.schedules()[: sections.MOST_ACCOUNTS]], len(network.agents)
        ),
        *logged[2:],
    ]
    notes = _protection(summary["rule"], checked.results[0].protects)
    source = "Private: this page shows every owner's limits and output."
    return Page(
        summary["run"],
        "the trusted view",
        source,
        summary["verified"],
        summary["message"],
        facts,
        notes,
        parts,
        summary["warnings"],
        date=date_of(checked.results[0].started),
    )
