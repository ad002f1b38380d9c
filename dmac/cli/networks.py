"""Commands that make, change and accept network.toml."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict, replace

from dmac.cli import options
from dmac.cli.output import note
from dmac.cli.owners import refusals
from dmac.operation.network_review import review
from dmac.operation.summary import briefing, warning_lines
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.checks import check_times, load_spec
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import lone_unit_warnings
from dmac_protocol.errors import DmacError
from dmac_protocol.files import keep_copy, read_bytes, write_durably
from dmac_protocol.keys import load_key
from dmac_protocol.layout import AGENT_FILE, NETWORK_FILE, agent_folder
from dmac_protocol.network import (
    Bounds,
    Network,
    checked,
    load_network,
    read_network,
    save_network,
    with_options,
    write_network,
)
from dmac_protocol.schema import convert, read_toml
from dmac_protocol.size_limits import MAX_PERIODS
from dmac_topologies.connectivity import diameter

_out_option = click.option(
    "--out", type=options.PATH, help="Write the new file here, as an offer, and leave DIR as it is."
)


@click.group()
def network() -> None:
    """Make or change network.toml. Every owner then accepts the new copy.

    \b
    Example:
      dmac network remove grid north
    """


@network.command()
@options.system_argument
@click.argument("cards", nargs=-1, required=True, type=options.PATH)
@click.option("--price-min", type=float, default=0.0, help="No marginal cost is lower, $/MWh (0; in a service, −max).")
@click.option("--price-max", type=float, required=True, help="No marginal cost is higher, $/MWh.")
@click.option("--range-max", type=float, required=True, metavar="MW", help="No agent can vary its supply by more.")
@click.option("--response-max", type=float, help="No agent's Σ a²/(2·c2) is higher; paper mode needs it.")
@click.option("--demand-scale", type=float, metavar="MW", help="A typical agent's demand (a tenth of --range-max).")
@click.option("--periods", type=click.IntRange(1, MAX_PERIODS), help="How many periods (as the cards say, or 1).")
@click.option("--period-hours", type=options.HOURS, help="Length of a period (as the cards say, or 1).")
@options.limits_option
@options.graph_options
@options.essential_option
@options.settlement_option
@options.run_options
def assemble(
    system: Path, cards: tuple[Path, ...], limits: Path | None, topology: str, seed: int, **given: Any
) -> None:
    """Write network.toml from the owners' cards and agreed bounds, with no private file.

    \b
    Example:
      dmac network assemble grid cards/*.toml --price-max 20 --range-max 100 --privacy exact
    """
    from dmac.systems import joining

    agreed = {key: given.pop(key) for key in ("price_min", "price_max", "range_max", "response_max")}
    is_default = click.get_current_context().get_parameter_source("price_min") is click.core.ParameterSource.DEFAULT
    if is_default and any(read_toml(path, joining.PartyCard).service for path in cards):
        agreed["price_min"] = -abs(agreed["price_max"])
    scale = given.pop("demand_scale")
    essential = given.pop("essential")
    bounds = convert(agreed | {"demand_scale": agreed["range_max"] / 10 if scale is None else scale}, Bounds, "option")
    shape = {key: given.pop(key) for key in ("periods", "period_hours")}
    settlement = given.pop("settlement")
    assembled = joining.assemble(system, cards, bounds, shape, topology, seed, given, limits, settlement)
    assembled = options.with_essential(assembled, essential)
    note(*briefing(assembled, parameters_for(assembled)))
    save_network(system, assembled)
    click.echo(f"Wrote {system / NETWORK_FILE}. Send it to every owner.")


@network.command()
@options.system_argument
@click.argument("cards", nargs=-1, required=True, type=options.PATH)
@click.option("--link", "neighbours", multiple=True, metavar="ID", help="Link it to this owner; may be repeated.")
@_out_option
def add(system: Path, cards: tuple[Path, ...], neighbours: tuple[str, ...], out: Path | None) -> None:
    """Admit owners by their cards, each linked to the four that have the fewest links.

    \b
    Example:
      dmac network add grid cards/west.toml
    """
    from dmac.systems.joining import PartyCard
    from dmac.systems.membership import with_owner

    old = new = load_network(system)
    for path in cards:
        new = with_owner(new, read_toml(path, PartyCard), str(path), neighbours)
    if new.limits or new.watched_grid:
        note("A new owner is behind no limit and at no bus; if it should be, say so in network.toml.")
    _store(system, old, new, out)


@network.command("set")
@options.system_argument
@click.argument("cards", nargs=-1, type=options.PATH)
@click.option("--price-min", type=float, help="No marginal cost is lower, $/MWh.")
@click.option("--price-max", type=float, help="No marginal cost is higher, $/MWh.")
@click.option("--range-max", type=float, metavar="MW", help="No agent can vary its supply by more.")
@click.option("--response-max", type=float, help="No agent's Σ a²/(2·c2) is higher.")
@click.option("--demand-scale", type=float, metavar="MW", help="A typical agent's demand.")
@options.essential_option
@options.settlement_option
@options.run_options
@_out_option
def set_(system: Path, cards: tuple[Path, ...], out: Path | None, **given: Any) -> None:
    """Take members' new keys or addresses from their cards, and store any bounds and options given.

    \b
    Example:
      dmac network set grid cards/north.toml
      dmac network set grid --epsilon 0.5 --price-max 500
      dmac network set grid --stand-ins --tie-break 0.3 --essential mains
    """
    from dmac.systems.joining import PartyCard
    from dmac.systems.membership import with_card

    old = new = load_network(system)
    for path in cards:
        new = with_card(new, read_toml(path, PartyCard), str(path))
    new = options.with_essential(new, given.pop("essential"))
    new = replace(new, settlement=given.pop("settlement") or old.settlement)
    bounds = {key: value for key in asdict(old.bounds) if (value := given.pop(key, None)) is not None}
    new = replace(with_options(new, given), bounds=convert(asdict(old.bounds) | bounds, Bounds, "option"))
    _store(system, old, checked(new, "option"), out)


@network.command()
@options.system_argument
@click.argument("agent_id", metavar="ID")
@_out_option
def remove(system: Path, agent_id: str, out: Path | None) -> None:
    """Take an agent out, and link its neighbours to each other. Its folder stays.

    \b
    Example:
      dmac network remove grid north
    """
    from dmac.systems.membership import without

    old = load_network(system)
    _store(system, old, without(old, agent_id), out)


def _store(system: Path, old: Network, new: Network, out: Path | None) -> None:
    """Show what changes, and write the new network to `out`, or else to the system's network.toml."""
    if not (lines := review(old, new)):
        click.echo("Nothing changes.")
        return
    path = out or system / NETWORK_FILE
    if out and out.exists():
        read_toml(out, Network)  # Only an earlier offer is overwritten.
    write_network(path, new)
    lines.append(f"Wrote {path}. Each owner takes it with `dmac network accept`.")
    if out:
        lines.append(f"Then copy it to {system / NETWORK_FILE}.")
    click.echo("\n".join(lines))


@network.command()
@options.system_argument
@click.argument("path", metavar="FILE", type=options.PATH)
@options.id_option
@click.option("--yes", is_flag=True, help="Accept without being asked.")
def accept(system: Path, path: Path, agent_id: str | None, yes: bool) -> None:
    """Show an owner what a new network.toml changes, privacy first, and put it in force if the owner agrees.

    \b
    Example:
      dmac network accept grid new-network.toml
    """
    from dmac.systems.horizon import later_owners, stored_forecasts

    data = read_bytes(path)
    new = checked(read_network(path), str(path))
    if data != read_bytes(path):
        raise DmacError(f"{path}: it changed while it was read; try again")
    if new.graph and new.graph.diameter != diameter(len(new.agents), new.edges()):
        raise DmacError(f"{path}: graph.diameter is not that of the links; ask the operator to delete [graph] from it")
    old = load_network(system) if (system / NETWORK_FILE).exists() else None
    here = [each for each in new.ids if (agent_folder(system, each) / AGENT_FILE).exists()]
    if not here or agent_id not in (None, *here):
        raise DmacError(f"{path}: it lists no such owner with a folder in {system}; ask the operator to add your card")
    name = options.own_id(system, new, agent_id)
    if old and path.samefile(system / NETWORK_FILE):
        raise DmacError(
            f"{path}: this is the file in force; save the new one elsewhere, so that the two can be compared"
        )
    folder = agent_folder(system, name)
    load_key(folder, new.member(name).public_key)
    spec = load_spec(folder, name, new.periods, new.period_hours).beginning_at(new.begins)
    check_times(spec, str(folder / AGENT_FILE))
    owner = Owner(spec, folder, new.periods, new.period_hours)
    lines = review(old, new, name, owner.spec.crowd) or ["Nothing changes."]
    owners = [owner]
    with suppress(DmacError):  # The agent names bad profiles itself.
        owners += later_owners(owners, {name: stored_forecasts(owner)})
    click.echo("\n".join([*lines, *warning_lines(lone_unit_warnings(spec, new) + refusals(new, owners))]))
    if not (yes or (sys.stdin.isatty() and click.confirm("Accept it?"))):
        raise DmacError(f"{path}: not accepted, and nothing was changed; to accept it, add --yes")
    keep_copy(system / NETWORK_FILE, 0o644)
    write_durably(system / NETWORK_FILE, data, 0o644)
    click.echo("Accepted. A running agent goes over to it when the coordinator does, or when it is restarted.")


@network.command()
@options.system_argument
@options.lines_option
@options.run_options
def refresh(system: Path, lines: str | None, **given: Any) -> None:
    """Derive the bounds again from all the agents' files, and store any options given.

    \b
    Example:
      dmac network refresh grid --privacy shared
    """
    from dmac.systems.bounds import bounds_for, for_the_service
    from dmac.systems.build import buses_of
    from dmac.systems.description import lines_description
    from dmac.systems.horizon import later_owners, stored_forecasts
    from dmac.systems.modes import choose_mode, suits_the_paper
    from dmac.systems.whole_system import WholeSystem

    whole = WholeSystem.load(system, any_time=True)
    members = [
        replace(each, buses=buses_of(owner.spec))
        for each, owner in zip(whole.network.agents, whole.owners, strict=True)
    ]
    later = later_owners(whole.owners, {owner.spec.id: stored_forecasts(owner) for owner in whole.owners})
    updated = checked(
        replace(whole.network, bounds=bounds_for(whole.owners, later, whole.network.service), agents=members),
        str(system / NETWORK_FILE),
    )
    if updated.service:
        updated = for_the_service(updated)
    if lines:
        from dmac.studies.critical_lines import watching

        updated = watching(WholeSystem(updated, whole.owners), lines).network
        note(*lines_description(updated))
    has_lines = updated.constraints() > 1 or (lines and updated.watched_grid)
    is_noisy_with_lines = has_lines and updated.privacy.mode not in ("exact", "none")
    is_unfit_paper = updated.privacy.mode == "paper" and not suits_the_paper(updated.bounds)
    if not given["privacy"] and (is_noisy_with_lines or is_unfit_paper):
        choice = choose_mode(updated, whole.mean_demand)
        updated = with_options(updated, {"privacy": choice.mode})
        note(choice.reason)
    updated = with_options(updated, given)
    parameters_for(updated)
    save_network(system, updated)
    click.echo(f"Updated {system / NETWORK_FILE}.")


COMMANDS = (network,)
