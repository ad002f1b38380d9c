"""Commands that make and change systems."""

import dataclasses
import random
import shlex
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from dmac.cli import options
from dmac.cli.output import finish, note
from dmac.operation.summary import warning_lines
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.claims import noise_warnings, protection
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import NETWORK_FILE
from dmac_protocol.limits import MAX_PERIODS
from dmac_protocol.network import MODES, Bounds, checked, load_network, save_network, with_options
from dmac_protocol.schema import FORMAT, convert


@click.command()
@options.system_argument
@options.source_options
@click.option(
    "--example",
    type=click.Choice(["paper", "day-ahead", "general", "emissions", "feeder"]),
    help="Generate this (paper).",
)
@options.agents_option
@click.option("--per-unit", is_flag=True, help="One agent for each generator of a case, not for each generator bus.")
@click.option(
    "--privacy", type=click.Choice(MODES), help="The mode to store; only exact and shared keep costs private."
)
@options.lines_option
@options.limits_option
@options.graph_options
@options.json_option
def init(
    system: Path,
    source: Path | None,
    example: str | None,
    privacy: str | None,
    lines: str | None,
    limits: Path | None,
    topology: str,
    seed: int,
    as_json: bool,
    **reading: Any,
) -> None:
    """Make a system from a table, a MATPOWER case or an example.

    \b
    Example:
      dmac init grid --from units.csv --privacy exact
      dmac init tomorrow --example day-ahead
      dmac init town --from units.csv --profiles week.csv --horizon 24 --privacy exact
    """
    from dmac.api import designed
    from dmac.systems import build
    from dmac.systems.bounds import headroom
    from dmac.systems.description import description, lines_description
    from dmac.systems.examples import EXAMPLES
    from dmac.systems.horizon import over_horizon, read_source
    from dmac.systems.importers import ImportOptions
    from dmac.systems.modes import choose_mode

    build.require_empty(system)
    if source and example:
        raise DmacError("give --from or --example, not both")
    horizon = reading["horizon"]
    for_examples = ("agents", "horizon", "period_hours") if horizon else ("agents",)
    if source:
        draft = read_source(source, ImportOptions(**reading))
    elif any(value for key, value in reading.items() if key not in for_examples):
        raise DmacError("the options for reading a file need --from")
    else:
        draft = EXAMPLES[example or "paper"](reading["agents"] or 14, random.Random(seed))
        draft.hours = reading["period_hours"] or draft.hours
        draft = over_horizon(draft, horizon, "the example") if horizon else draft
    whole = designed(draft, topology, seed, privacy, lines, limits, ImportOptions(**reading))
    whole = build.save(whole, system, draft.forecasts)
    network, demand = whole.network, whole.demand
    units = sum(1 for spec in draft.specs for _ in spec.units())
    parameters = parameters_for(network)
    reason = f"Mode: {privacy}." if privacy else choose_mode(network, whole.mean_demand).reason
    notes = [
        *description(draft),
        *lines_description(network),
        reason,
        f"Rule: {parameters.rule}. {protection(network, parameters.rule)}",
    ]
    notes += warning_lines(noise_warnings(network, parameters.account.imbalance_rms))
    if (room := headroom(whole.owners)) is not None and room < 0:
        notes.append(f"Warning: demand lies {-room:.5g} MW outside the units' limits, not counting batteries.")
    summary = {"format": FORMAT, "agents": network.ids, "units": units, "demand": demand.tolist()}
    summary |= {"privacy": network.privacy.mode, "notes": notes}
    summary |= {"periods": network.periods, "period_hours": network.period_hours, "times": network.times}
    made = f"Made {system}: {len(network.agents):,} agent(s), {units:,} unit(s), {len(network.links):,} link(s)."
    finish(summary, as_json, [made, *notes, f"Next: dmac {'serve' if horizon else 'run'} {shlex.quote(str(system))}"])


@click.command()
@options.system_argument
@click.option("--id", "agent_id", help="The agent's name.")
@click.option("--coordinator", is_flag=True, help="Make the coordinator's key instead.")
@click.option("--address", required=True, metavar="HOST:PORT", help="Where the others will reach it.")
@options.source_options
def keygen(
    system: Path, agent_id: str | None, coordinator: bool, address: str, source: Path | None, **reading: Any
) -> None:
    """Make one owner's secret key, private file and public card. An existing key is kept.

    \b
    Example:
      dmac keygen grid --id north --address north.example:7000 --from my-units.csv
    """
    from dmac.systems.description import description
    from dmac.systems.importers import ImportOptions, import_file
    from dmac.systems.joining import make_identity

    if coordinator == (agent_id is not None):
        raise DmacError("give --id for an agent, or --coordinator")
    draft = import_file(source, ImportOptions(**reading)) if source else None
    card = make_identity(system, agent_id, address, draft)
    if coordinator:
        click.echo(f"Wrote {card}. Next: `dmac network assemble`, with the owners' cards.")
        return
    if draft:
        click.echo(
            "\n".join(description(dataclasses.replace(draft, specs=[s for s in draft.specs if s.id == agent_id])))
        )
    click.echo(f"Send {card} to the operator. Everything else in that folder is private.")
    if not source:
        click.echo(f"Put your demand and units in {card.with_name('agent.toml')}.")


@click.group()
def network() -> None:
    """Make or change network.toml. Every owner then needs the new copy.

    \b
    Example:
      dmac network remove grid north
    """


@network.command()
@options.system_argument
@click.argument("cards", nargs=-1, required=True, type=options.PATH)
@click.option("--price-min", type=float, default=0.0, help="No marginal cost is lower, $/MWh (0).")
@click.option("--price-max", type=float, required=True, help="No marginal cost is higher, $/MWh.")
@click.option("--range-max", type=float, required=True, metavar="MW", help="No agent can vary its supply by more.")
@click.option("--response-max", type=float, help="No agent's Σ a²/(2·c2) is higher; paper mode needs it.")
@click.option("--demand-scale", type=float, metavar="MW", help="A typical agent's demand (a tenth of --range-max).")
@click.option("--periods", type=click.IntRange(1, MAX_PERIODS), help="How many periods (as the cards say, or 1).")
@click.option("--period-hours", type=options.HOURS, help="Length of a period (as the cards say, or 1).")
@options.limits_option
@options.graph_options
@options.run_options
def assemble(
    system: Path, cards: tuple[Path, ...], limits: Path | None, topology: str, seed: int, **given: Any
) -> None:
    """Write network.toml from the owners' cards and agreed bounds, with no private file.

    \b
    Example:
      dmac network assemble grid cards/*.toml --price-max 20 --range-max 100 --privacy exact
    """
    from dmac.operation.summary import briefing
    from dmac.systems import joining

    agreed = {key: given.pop(key) for key in ("price_min", "price_max", "range_max", "response_max")}
    scale = given.pop("demand_scale")
    bounds = convert(agreed | {"demand_scale": agreed["range_max"] / 10 if scale is None else scale}, Bounds, "option")
    shape = {key: given.pop(key) for key in ("periods", "period_hours")}
    assembled = joining.assemble(system, cards, bounds, shape, topology, seed, given, limits)
    note(*briefing(assembled, parameters_for(assembled)))
    save_network(system, assembled)
    click.echo(f"Wrote {system / NETWORK_FILE}. Send it to every owner.")


@network.command()
@options.system_argument
@click.argument("agent_id", metavar="ID")
def remove(system: Path, agent_id: str) -> None:
    """Take an agent out, and link its neighbours to each other. Its folder stays.

    \b
    Example:
      dmac network remove grid north
    """
    from dmac.systems.joining import without

    smaller = without(load_network(system), agent_id)
    parameters_for(smaller)
    save_network(system, smaller)
    click.echo(f"Removed {agent_id} from {system / NETWORK_FILE}. Each owner runs this too, or takes this copy.")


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
    from dmac.systems.bounds import bounds_for
    from dmac.systems.build import buses_of
    from dmac.systems.description import lines_description
    from dmac.systems.horizon import later_owners, stored_forecasts
    from dmac.systems.modes import choose_mode, suits_the_paper
    from dmac.systems.whole import WholeSystem

    whole = WholeSystem.load(system)
    members = [
        replace(each, buses=buses_of(owner.spec))
        for each, owner in zip(whole.network.agents, whole.owners, strict=True)
    ]
    later = later_owners(whole.owners, {owner.spec.id: stored_forecasts(owner) for owner in whole.owners})
    updated = checked(
        replace(whole.network, bounds=bounds_for(whole.owners, later), agents=members), str(system / NETWORK_FILE)
    )
    if lines:
        from dmac.studies.critical import watching

        updated = watching(WholeSystem(updated, whole.owners), lines).network
        note(*lines_description(updated))
    is_noisy_with_lines = updated.constraints() > 1 and updated.privacy.mode not in ("exact", "none")
    if not given["privacy"] and (
        is_noisy_with_lines or (updated.privacy.mode == "paper" and not suits_the_paper(updated.bounds))
    ):
        choice = choose_mode(updated, whole.mean_demand)
        updated = with_options(updated, {"privacy": choice.mode})
        note(choice.reason)
    updated = with_options(updated, given)
    parameters_for(updated)
    save_network(system, updated)
    click.echo(f"Updated {system / NETWORK_FILE}.")


COMMANDS = (init, keygen, network)
