"""The command that settles metered energy."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click
import msgspec

from dmac.cli import options
from dmac.cli.output import finish, note
from dmac.operation.summary import Summary, price_slips, warning_lines
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import agent_folder, coordinator_folder
from dmac_protocol.memberships import Memberships, Part
from dmac_protocol.messages import Sums
from dmac_protocol.network import Network, load_network
from dmac_protocol.schema import FORMAT
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.size_limits import MAX_SETTLED_PRICE, MAX_SETTLED_SLOTS
from dmac_protocol.slots import Span, Timetable, label_of

if TYPE_CHECKING:
    from dmac_agent.settlement.statement import Statement

_SHOWS = (
    "Every owner sees the community's import and export in each slot, and so a meter that stands out. Nothing checks "
    "a member's meter file. docs/settlement.md has the rest."
)


@click.command()
@options.system_argument
@click.option("--id", "agent_id", help="Settle only as this owner.")
@click.option("--coordinator", is_flag=True, help="Only hear the outcome, as the operator.")
@options.span_options
@click.option(
    "--price", type=float, metavar="PRICE", help="Of shared energy, $/MWh; each slot's agreed price if unset."
)
@click.option(
    "--fee",
    type=float,
    default=0.0,
    metavar="PRICE",
    help="On the shared energy that one takes, $/MWh; that of network.toml if unset.",
)
@click.option("--again", is_flag=True, help="Consent to new totals of settled slots, which show what was corrected.")
@click.option("--port-offset", type=click.IntRange(0, 65_000), default=0, help="Add this to each port, beside `serve`.")
@options.listen_option
@click.option("--patience", type=click.FloatRange(0.1, 1e7), metavar="SECONDS", help="How long to wait for an owner.")
@options.verbose_option
@options.json_option
def settle(
    system: Path,
    agent_id: str | None,
    coordinator: bool,
    start: int | None,
    slots: int | None,
    price: float | None,
    fee: float,
    again: bool,
    port_offset: int,
    listen: str | None,
    patience: float | None,
    verbose: bool,
    as_json: bool,
) -> None:
    """Share metered energy among the members, over masked totals, and give each its statement.

    \b
    Example:
      dmac settle town --start 2026-01-01T00:00+01:00 --slots 2976
    """
    from dmac.operation.settle import Settler
    from dmac.systems.importers.meter_table import read_meter
    from dmac.systems.importers.service_tables import read_forecasts
    from dmac_agent.settlement.records import Readers
    from dmac_agent.settlement.session import SettleOptions

    if start is None or slots is None or slots > MAX_SETTLED_SLOTS:
        raise DmacError(f"give --start, and --slots up to {MAX_SETTLED_SLOTS:,}")
    if not (abs(price or 0.0) <= MAX_SETTLED_PRICE and 0 <= fee <= MAX_SETTLED_PRICE):
        raise DmacError("--price must be a number, and --fee one of 0 or more; both are per MWh")
    if agent_id is not None and coordinator:
        raise DmacError("give --id or --coordinator, not both")
    network = load_network(system)
    terms = Terms(start, Timetable(network, Span(start, slots)).length, slots, price, fee)
    is_operator = coordinator or (agent_id is None and coordinator_folder(system).exists())
    name = None if is_operator else _settling_owner(system, network, agent_id)
    folder = coordinator_folder(system) if name is None else agent_folder(system, name)
    parts = [_with_its_fee(part) for part in Memberships(folder).parts(terms, network)]
    readers = Readers(read_meter, read_forecasts)
    settler = Settler(system, SettleOptions(again, listen, port_offset), patience, readers, verbose)
    note(_SHOWS, *warning_lines(price_slips({"--price": price, "--fee": fee}, network.shown)))

    summary: Summary = {"format": FORMAT, "status": "settled", "exit_status": 0}
    summary |= {"message": f"settled {slots:,} slot(s) from {label_of(start)}", "slots": slots}
    summary["parts"] = [
        {"start": label_of(part.terms.start), "slots": part.terms.slots, "owners": part.network.ids} for part in parts
    ]
    lines = [_settled_line(part, len(parts) > 1, network.shown) for part in parts]
    if name is not None:
        _finish_as_owner(settler.as_owner(_only(parts), name), network.shown, summary, lines, as_json)
    heard = [settler.as_coordinator(_only(parts))] if coordinator else [settler.as_everyone(part) for part in parts]
    sums = _added(heard)
    lines += ["Each member's statement is in its own folder, under statements/.", _sums_line(sums, network.shown)]
    finish(summary | {"sums": sums and msgspec.structs.asdict(sums)}, as_json, lines)


def _settling_owner(system: Path, network: Network, agent_id: str | None) -> str:
    """One who has left can still settle the slots in which it was a member."""
    has_records = agent_id is not None and Memberships(agent_folder(system, agent_id)).at(2**53)
    return agent_id if agent_id is not None and has_records else options.own_id(system, network, agent_id)


def _with_its_fee(part: Part) -> Part:
    """With the network's fee, unless --fee was given."""
    source = click.get_current_context().get_parameter_source("fee")
    if source is click.core.ParameterSource.DEFAULT:
        return Part(part.terms._replace(fee=part.network.fee), part.network)
    if part.terms.fee and part.network.settlement == "connection":
        raise DmacError("--fee: behind one connection no shared energy passes the public grid; leave the option out")
    return part


def _only(parts: Sequence[Part]) -> Part:
    """On separate machines, each set of members meets by itself."""
    if len(parts) == 1:
        return parts[0]
    commands = (
        f"  --start {label_of(terms.start)} --slots {terms.slots}    among {name_some(network.ids, 40)}"
        for terms, network in parts
    )
    heading = "the members changed within this span. Settle each part by itself, with all who were members then:"
    raise DmacError("\n".join([heading, *commands]))


def _settled_line(part: Part, is_one_of_several: bool, shown: Display) -> str:
    terms = part.terms
    at = "the agreed prices" if terms.price is None else shown.text(terms.price, "price")
    among = f", among the {len(part.network.agents)} owners of that time" if is_one_of_several else ""
    return f"Settled {terms.slots:,} slot(s), from {label_of(terms.start)} to {label_of(terms.end)}, at {at}{among}."


def _finish_as_owner(
    found: "tuple[Statement, Path] | None", shown: Display, summary: Summary, lines: list[str], as_json: bool
) -> NoReturn:
    if found is None:
        finish(summary, as_json, [*lines, "As the holder of the only grid connection, you are no member."])
    statement, page = found
    trade = f"You {'get' if statement.payment > 0 else 'pay'} {shown.money(abs(statement.payment))}"
    fees = "" if statement.settlement == "connection" else f", and pay {shown.money(statement.fees)} in fees"
    lines = [*lines, f"{trade}{fees}. See {page}", *warning_lines(statement.warnings)]
    finish(summary | msgspec.to_builtins(statement), as_json, lines)


def _added(by_part: Sequence[Sums | None]) -> Sums | None:
    """None unless the owners of every part gave theirs."""
    given = [msgspec.structs.astuple(sums) for sums in by_part if sums]
    return Sums(*map(sum, zip(*given, strict=True))) if len(given) == len(by_part) else None


def _sums_line(sums: Sums | None, shown: Display) -> str:
    if sums is None:
        return "The operator gets the community's sums only if every owner sets operator_sees_sums in agent.toml."
    into, out, shared = (shown.text(each, "energy", "z,.3f") for each in (sums.imported, sums.exported, sums.shared))
    return f"The members imported {into}, exported {out} and shared {shared}. Fees: {shown.money(sums.fees)}."
