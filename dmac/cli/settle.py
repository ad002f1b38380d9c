"""The command that settles metered energy."""

from pathlib import Path

import click
import msgspec

from dmac.cli import options
from dmac.cli.output import finish, note
from dmac.operation.summary import Summary, warning_lines
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.messages import Sums
from dmac_protocol.network import load_network
from dmac_protocol.schema import FORMAT
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.size_limits import MAX_SETTLED_PRICE, MAX_SETTLED_SLOTS
from dmac_protocol.slots import Span, Timetable, label_of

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
@click.option("--fee", type=float, default=0.0, metavar="PRICE", help="On the shared energy that one takes, $/MWh (0).")
@click.option("--again", is_flag=True, help="Consent to new totals of settled slots, which show what was corrected.")
@click.option("--port-offset", type=click.IntRange(0, 65_000), default=0, help="Add this to each port, beside `serve`.")
@options.listen_option
@click.option("--patience", type=click.FloatRange(0.1, 1e7), metavar="SECONDS", help="How long to wait for an owner.")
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
    as_json: bool,
) -> None:
    """Share metered energy among the members, over masked totals, and give each its statement.

    \b
    Example:
      dmac settle town --start 2026-01-01T00:00+01:00 --slots 2976 --fee 20
    """
    from dmac.operation.serve import say_as
    from dmac.operation.settle import places_in, settle_all, settling_network
    from dmac.systems.importers.meter_table import read_meter
    from dmac_agent.lifecycle import settle_agent
    from dmac_agent.settlement.session import SettleOptions
    from dmac_coordinator.settlement_loop import hear_settlement

    if start is None or slots is None or slots > MAX_SETTLED_SLOTS:
        raise DmacError(f"give --start, and --slots up to {MAX_SETTLED_SLOTS:,}")
    if not (abs(price or 0.0) <= MAX_SETTLED_PRICE and 0 <= fee <= MAX_SETTLED_PRICE):
        raise DmacError("--price must be a number, and --fee one of 0 or more; both are per MWh")
    if agent_id is not None and coordinator:
        raise DmacError("give --id or --coordinator, not both")
    planned = load_network(system)
    network = settling_network(planned, port_offset, patience)
    behind = frozenset(name for limit in planned.limits for name in limit.owners)
    own = SettleOptions(again, listen, port_offset, behind if len(behind) < len(network.agents) else frozenset())
    terms, shown = Terms(start, Timetable(network, Span(start, slots)).length, slots, price, fee), network.shown
    note(_SHOWS, *_price_warnings({"--price": price, "--fee": fee}, shown))
    summary: Summary = {"format": FORMAT, "status": "settled", "exit_status": 0}
    summary |= {"message": f"settled {slots:,} slot(s) from {label_of(start)}", "slots": slots}
    at = "the agreed prices" if price is None else shown.text(price, "price")
    lines = [f"Settled {slots:,} slot(s), from {label_of(start)} to {label_of(terms.end)}, at {at}."]
    if coordinator or (agent_id is None and coordinator_folder(system).exists()):
        if coordinator:
            sums = hear_settlement(system, network, terms, listen)
        else:
            sums = settle_all(system, network, terms, own, read_meter)
        lines += ["Each member's statement is in its own folder, under statements/.", _sums_line(sums, shown)]
        finish(summary | {"sums": sums and msgspec.structs.asdict(sums)}, as_json, lines)
    (place,) = places_in(network, [options.own_id(system, network, agent_id)])
    found = settle_agent(system, place, terms, own, read_meter, say_as(place.member.id))
    if found is None:
        finish(summary, as_json, [*lines, "As the holder of the only grid connection, you are no member."])
    statement, page = found
    trade = f"You {'get' if statement.payment > 0 else 'pay'} {shown.money(abs(statement.payment))}"
    lines += [f"{trade}, and pay {shown.money(statement.fees)} in fees. See {page}", *warning_lines(statement.warnings)]
    finish(summary | msgspec.structs.asdict(statement), as_json, lines)


def _price_warnings(prices: dict[str, float | None], shown: Display) -> list[str]:
    small = {option: value for option, value in prices.items() if value and abs(value) < 1 and shown.price_per == "kWh"}
    return warning_lines([f"{option} is per MWh, so it is {shown.text(x, 'price')}" for option, x in small.items()])


def _sums_line(sums: Sums | None, shown: Display) -> str:
    if sums is None:
        return "The operator gets the community's sums only if every owner sets operator_sees_sums in agent.toml."
    into, out, shared = (shown.text(each, "energy", "z,.3f") for each in (sums.imported, sums.exported, sums.shared))
    return f"The members imported {into}, exported {out} and shared {shared}. Fees: {shown.money(sums.fees)}."
