"""The command that runs the service."""

from pathlib import Path
from typing import Any

import click

from dmac.cli import options
from dmac.cli.output import finish, note
from dmac.operation.summary import Summary, briefing, search_lines, service_briefing
from dmac_agent.algorithms.parameters import parameters_for
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.network import load_network, with_options
from dmac_protocol.schema import FORMAT
from dmac_protocol.service_options import ServeOptions, StopSignal
from dmac_protocol.slot_store import KEEP
from dmac_protocol.slots import Span, Timetable, now


@click.command()
@options.system_argument
@click.option("--id", "agent_id", help="Run only this agent.")
@click.option("--coordinator", is_flag=True, help="Run only the coordinator.")
@options.span_options
@click.option("--fast", is_flag=True, help="Play the slots one after another, without waiting for the clock.")
@options.listen_option
@click.option("--http", metavar="[HOST:]PORT", help="Serve /healthz and /metrics there; a port alone is on loopback.")
@click.option(
    "--page", metavar="[HOST:]PORT", help="Serve the owner's private page there; several agents take the next ports."
)
@click.option("--keep", type=click.IntRange(min=2), default=KEEP, help=f"How many slots' plans to keep ({KEEP}).")
@options.verbose_option
@options.run_options
@options.json_option
def serve(
    system: Path,
    agent_id: str | None,
    coordinator: bool,
    start: int | None,
    slots: int | None,
    fast: bool,
    listen: str | None,
    http: str | None,
    page: str | None,
    keep: int,
    verbose: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Agree on a plan in every slot, unattended. Runs one party, or all whose folders are in DIR.

    \b
    Example:
      dmac serve town --id north
      dmac serve town --start 2026-01-05T00:00Z --slots 168 --fast
    """
    stop = StopSignal()  # At once, so that a stop is clean even while libraries load.
    from dmac.operation.serve import fixed_span, serve_all, serve_party
    from dmac.systems.importers import service_tables
    from dmac_protocol.layout import coordinator_folder
    from dmac_protocol.links import COORDINATOR

    network = with_options(load_network(system), given)
    if agent_id is not None and coordinator:
        raise DmacError("give --id or --coordinator, not both")
    if not coordinator and (agent_id is not None or not coordinator_folder(system).exists()):
        agent_id = options.own_id(system, network, agent_id)
    if listen and not (agent_id or coordinator):
        raise DmacError("--listen is for one party; give --id or --coordinator too")
    if page and coordinator:
        raise DmacError("--page is an owner's; the operator has --http and `dmac report --view operator`")
    span = fixed_span(network, Span(start, slots, fast))
    began = now()
    table = Timetable(network, span)
    own = ServeOptions(stop, span, given, listen, http, keep, page, verbose)
    parameters = parameters_for(network)
    note(*briefing(network, parameters), *search_lines(parameters), *service_briefing(network, table))
    if agent_id or coordinator:
        summary = _counted(serve_party(system, agent_id or COORDINATOR, own, service_tables))
    else:
        failed = serve_all(system, own, service_tables)
        from dmac.studies.served_slots import ServedSlots  # Only now, since the agents were forked from this process.

        served = ServedSlots.load(system, load_network(system), Span(table.start or table.slot_at(began), slots, fast))
        summary = _counted(served.counts()) | served.summary()
        if summary["slots"] >= keep:
            summary["message"] += " Only the slots that are kept are counted."
        if failed:
            stopped = name_some([name or "the coordinator" for name in failed])
            code = ExitStatus(max(failed.values()))
            summary |= {"status": "failed", "exit_status": int(code), "message": f"{stopped} stopped: {code.meaning}"}
    finish(summary, as_json, [] if summary["exit_status"] else [summary["message"]])


def _counted(counts: dict[str, int]) -> Summary:
    message = "Served. " + ", ".join(f"{word}: {count:,}" for word, count in counts.items()).capitalize() + "."
    summary = {"format": FORMAT, "status": "served", "exit_status": 0, "message": message}
    return summary | {"slots": sum(counts.values())} | counts
