"""Commands for one party on its own machine."""

import math
import time
from pathlib import Path
from typing import Any

import click
import msgspec

from dmac.cli import options
from dmac.cli.output import finish, note, run_lines, table
from dmac.operation import launch
from dmac.operation.logs import level_for, log_as
from dmac.operation.summary import briefing, note_lines, summary_of, warning_lines
from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.verdict import search_notes
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import own_warnings
from dmac_agent.economics.owner import Owner
from dmac_agent.lifecycle import run_agent
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.runs.admission import require_fit
from dmac_agent.runs.context import AgentOptions
from dmac_agent.storage.results import RESULT_FILE
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.layout import AGENT_FILE, agent_folder
from dmac_protocol.network import Network, load_network, with_options
from dmac_protocol.schema import FORMAT, read_toml
from dmac_protocol.slots import Span, Timetable, label_of, now

_ALL_FINISHED = "Every agent has its result."
_NOT_CONFIRMED = "Warning: not every agent was heard to finish, so ask the others before you act on this."


def _neighbourhood(system: Path, agent_id: str | None, given: dict[str, Any]) -> Neighbourhood:
    network = with_options(load_network(system), given)
    return neighbourhoods_for(network, parameters_for(network), [options.own_id(system, network, agent_id)])[0]


@click.command()
@options.system_argument
@options.id_option
@options.listen_option
@click.option("--fresh", is_flag=True, help="Give up an unfinished run instead of resuming it.")
@options.journal_option
@click.option("--launched-for", hidden=True)
@options.verbose_option
@options.run_options
def agent(
    system: Path,
    agent_id: str | None,
    listen: str | None,
    fresh: bool,
    keep_journal: bool,
    launched_for: str | None,
    verbose: bool,
    **given: Any,
) -> None:
    """Take part in one run as one owner, or resume one. Run options must be the same for all parties.

    \b
    Example:
      dmac agent grid --id north
    """
    neighbourhood = _neighbourhood(system, agent_id, given)
    name = neighbourhood.member.id
    if not launched_for:
        note(*briefing(neighbourhood.network, neighbourhood.parameters))
    launch.preload(neighbourhood.network, neighbourhood.parameters)
    own = AgentOptions(listen, fresh, keep_journal, launched_for)
    log_as(name, level_for(verbose))
    result = run_agent(system, neighbourhood, own)
    assert result.outcome
    note(*note_lines([] if launched_for else search_notes(result.outcome.search, neighbourhood.parameters)))
    path, price = agent_folder(system, name) / RESULT_FILE, result.outcome.price
    lines = []
    if price:
        at = neighbourhood.network.shown.span(price, "price", ".6f")
        lines.append(f"{name}: {result.message} at {at}. See `dmac schedule`, or {path}")
        lines.append(_ALL_FINISHED if result.all_finished else _NOT_CONFIRMED)
    finish(summary_of(result.outcome, result.message), False, lines + warning_lines(result.warnings))


@click.command()
@options.system_argument
@options.listen_option
@options.run_options
@options.json_option
def coordinator(system: Path, listen: str | None, as_json: bool, **given: Any) -> None:
    """Wait for agents that their owners start, start the run, and gather its log.

    \b
    Example:
      dmac coordinator grid
    """
    network = with_options(load_network(system), given)
    parameters = parameters_for(network)
    note(*briefing(network, parameters))
    summary = launch.coordinate_run(system, network, parameters, listen)
    note(*note_lines(summary["notes"]))
    finish(summary, as_json, run_lines(summary, network.shown))


@click.command()
@options.system_argument
@options.id_option
@click.option("--offline", is_flag=True, help="Check only this owner's own files.")
@click.option("--timeout", type=click.FloatRange(0.1, 600), default=3.0, help="Seconds to wait for each peer (3).")
@options.run_options
@options.json_option
def check(system: Path, agent_id: str | None, offline: bool, timeout: float, as_json: bool, **given: Any) -> None:
    """Check an owner's files, and whether each waiting peer is reachable, with the right key and network file.

    \b
    Example:
      dmac check grid --id north
    """
    from dmac.operation.check import check_peers

    neighbourhood = _neighbourhood(system, agent_id, given)
    network, name = neighbourhood.network, neighbourhood.member.id
    if network.service:
        owner = _next_slots_owner(system, network, name)
    else:
        owner = Owner.load(system, network, name)
        note(*warning_lines(own_warnings(owner.spec, network)))
    require_fit(owner, neighbourhood)
    peers = check_peers(system, neighbourhood, None if offline else timeout)
    bad = [peer["peer"] for peer in peers if peer["finding"] != "ok"]
    summary = {"format": FORMAT, "fingerprint": neighbourhood.fingerprint.hex(), "peers": peers}
    summary |= {
        "exit_status": int(ExitStatus.CHECK_FAILED) if bad else 0,
        "message": f"not ready: {name_some(bad)}" if bad else "ready",
    }
    lines = [
        f"{peer['peer']} at {peer['address']}: {peer['finding'].replace('_', ' ')}: {peer['advice']}" for peer in peers
    ]
    finish(summary, as_json, [f"{name}: own files are in order; network {summary['fingerprint']}", *lines])


def _next_slots_owner(system: Path, network: Network, agent_id: str) -> Owner:
    from dmac.systems.importers import service_tables
    from dmac_agent.devices.bridge import connection_for
    from dmac_agent.service.inputs import Inputs, as_served

    folder = agent_folder(system, agent_id)
    slot = Timetable(network, Span()).next_to_agree(now())
    inputs = Inputs(folder, agent_id, network, service_tables).at(slot)
    connection_for(folder, inputs.spec, network.shown)
    spec = inputs.spec.beginning_at(label_of(slot))
    note(*warning_lines(inputs.warnings + own_warnings(spec, network)))
    if inputs.fault:
        raise inputs.fault
    return as_served(Owner(spec, folder, network.periods, network.period_hours), network)


@click.command()
@options.system_argument
@options.id_option
@options.json_option
def ledger(system: Path, agent_id: str | None, as_json: bool) -> None:
    """Show what an owner's runs have spent.

    \b
    Example:
      dmac ledger grid --id north
    """
    network = load_network(system)
    folder = agent_folder(system, options.own_id(system, network, agent_id))
    book = read_ledger(folder)
    budget = read_toml(folder / AGENT_FILE, AgentSpec).budget

    def shown(value: float | None) -> str:
        return "unbounded" if value in (None, math.inf) else f"{value:.4g}"

    rows = [
        (
            time.strftime("%F %T", time.localtime(s.time)),
            s.run if s.slot is None else label_of(s.slot) if s.roster else f"{s.runs:,} slots to {label_of(s.slot)}",
            s.mode if s.colluders is None else f"{s.mode}, t = {s.colluders}",
            f"{network.shown.factor() * s.delta:g}",
            shown(s.epsilon),
            "off" if s.blur_epsilon is None else shown(s.blur_epsilon) + (", kept" if s.blur_draw else ""),
        )
        for s in reversed(book.spends)
    ]
    totals = {"epsilon": book.total(budget.delta), "blur_epsilon": book.blur_total()}
    summary = {key: None if total == math.inf else total for key, total in totals.items()}
    limit = "no budget is set" if budget.epsilon is None else f"the budget is {budget.epsilon:g}"
    total = f"Spent: ε = {shown(totals['epsilon'])} at Δ = {network.shown.text(budget.delta)}; {limit}."
    if any(spend.blur_epsilon for spend in book.spends):
        total += f" Blur: ε = {shown(totals['blur_epsilon'])}."
    lines = [*table(("newest first", "run or slot", "mode", f"Δ {network.shown.unit()}", "ε", "blur ε"), rows), total]
    finish(msgspec.to_builtins(book) | summary | {"budget": msgspec.structs.asdict(budget)}, as_json, lines)


@click.command()
@click.argument("system", metavar="[DIR]", type=options.PATH, required=False)
@click.option(
    "--to",
    "target",
    type=click.Choice(["compose", "kubernetes", "systemd"]),
    default="compose",
    help="What to write (compose).",
)
@click.option("--out", type=options.PATH, default=Path("deploy"), help="The folder to write to (deploy).")
@click.option("--image", default="diff-dmac", help="The container image (diff-dmac).")
@click.option("--service/--once", default=None, help="The service, or one run; the service if made with --horizon.")
@click.option("--demo", is_flag=True, help="Print the Compose file of the demo, which needs no DIR.")
@click.option("--fill-demo-volumes", is_flag=True, hidden=True)
def deploy(
    system: Path | None, target: str, out: Path, image: str, service: bool | None, demo: bool, fill_demo_volumes: bool
) -> None:
    """Write Compose, Kubernetes or systemd files for a system.

    \b
    Example:
      dmac deploy grid --to kubernetes --out manifests
    """
    from dmac.operation.deploy import compose, write_deployment
    from dmac.operation.deploy.naming import PORT
    from dmac.systems import demo as demo_data
    from dmac.systems.street import HOMES

    if demo:
        click.echo(compose.demo_file(demo_data.demo_system().network.ids, HOMES + 1), nl=False)
    elif system is None:
        raise DmacError("give the system's folder, or --demo")
    elif fill_demo_volumes:
        click.echo(demo_data.fill_demo_volumes(system, PORT))
    else:
        click.echo(write_deployment(system, target, out, image, service))


COMMANDS = (agent, coordinator, check, ledger, deploy)
