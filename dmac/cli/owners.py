"""Commands that make and change one party's own files."""

import dataclasses
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmac.cli import options
from dmac.cli.output import note
from dmac.operation.summary import warning_lines
from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import quantity_of
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import lone_unit_warnings
from dmac_agent.runs.admission import require_fit
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import AGENT_FILE, NETWORK_FILE, agent_folder
from dmac_protocol.network import Network, load_network
from dmac_protocol.schema import read_toml
from dmac_protocol.slots import length_of, now

if TYPE_CHECKING:
    from dmac.systems.draft import Draft


@click.command()
@options.system_argument
@click.option("--id", "agent_id", help="The agent's name.")
@click.option("--coordinator", is_flag=True, help="Make the coordinator's key instead.")
@click.option("--address", metavar="HOST:PORT", help="Where the others will reach it; if not given, as before.")
@click.option("--new-key", is_flag=True, help="Replace the key. The old one serves until network.toml lists the new.")
@options.source_options
def keygen(
    system: Path,
    agent_id: str | None,
    coordinator: bool,
    address: str | None,
    new_key: bool,
    source: Path | None,
    **reading: Any,
) -> None:
    """Make one owner's secret key, private file and public card, or give its card a new address or key.

    \b
    Example:
      dmac keygen grid --id north --address north.example:7000 --from my-units.csv
      dmac keygen grid --id north --new-key
    """
    from dmac.systems.horizon import coverage_warnings, read_source
    from dmac.systems.importers import ImportOptions
    from dmac.systems.joining import make_identity

    if coordinator == (agent_id is not None):
        raise DmacError("give --id for an agent, or --coordinator")
    if not source and any(reading.values()):
        note("Warning: the options for reading a file need --from, so they are not used.")
    draft = read_source(source, ImportOptions(**reading)) if source else None
    is_new = agent_id is not None and not (agent_folder(system, agent_id) / AGENT_FILE).exists()
    network = None
    try:
        network = load_network(system) if (system / NETWORK_FILE).exists() else None
    except DmacError as error:
        if new_key:  # The key that the file lists must stay in force.
            raise
        note(f"Warning: going on without {NETWORK_FILE}: {error}.")
    card = make_identity(system, network, agent_id, address, draft, new_key)
    if coordinator:
        step = "`dmac network set` with this card" if (system / NETWORK_FILE).exists() else "`dmac network assemble`"
        click.echo(f"Wrote {card}. Next: {step}.")
        return
    if draft and agent_id:
        warnings = warning_lines(coverage_warnings(draft.forecasts.get(agent_id, {}), draft.hours))
        click.echo("\n".join(_own_description(draft, agent_id) + warnings))
    click.echo(f"Send {card} to the operator. Everything else in that folder is private.")
    if is_new and not source:
        click.echo(f"Put your demand and units in {card.with_name(AGENT_FILE)}.")


def _own_description(draft: "Draft", agent_id: str) -> list[str]:
    from dmac.systems.description import description

    return description(dataclasses.replace(draft, specs=[spec for spec in draft.specs if spec.id == agent_id]))


@click.command()
@options.system_argument
@options.id_option
@options.source_options
def update(system: Path, agent_id: str | None, source: Path | None, **reading: Any) -> None:
    """Replace one owner's units, demand or profiles. Its key, ledger, budget and other settings stay.

    \b
    Example:
      dmac update grid --from my-units.csv --profiles next-week.csv
      dmac update grid --id north --profiles profiles.csv
    """
    from dmac.systems import updating
    from dmac.systems.horizon import Forecasts, coverage_warnings, stored_forecasts
    from dmac.systems.importers import ImportOptions

    network = load_network(system)
    name = options.own_id(system, network, agent_id)
    profiles = reading["profiles"]
    folder = agent_folder(system, name)
    periods = network.periods
    hours = network.period_hours
    old = read_toml(folder / AGENT_FILE, AgentSpec)
    earlier: Forecasts = {}
    with suppress(DmacError):  # They may be what is being mended.
        earlier = stored_forecasts(Owner(old, folder, periods, hours))
    forecasts: Forecasts
    if source:
        draft = updating.read_units(source, ImportOptions(**reading), network)
        spec = updating.merged(old, draft)
        forecasts = draft.forecasts.get(name, {})
        lines = [*_own_description(draft, name), *updating.differences(old, spec)]
    elif profiles and not (reading["horizon"] or reading["period_hours"]):
        in_kilowatts = bool(network.display and network.display.power)
        spec = old
        forecasts, notes = updating.read_profiles(
            Owner(old, folder, periods, hours), ImportOptions(**reading), in_kilowatts
        )
        peaks = {title: max(x for x in each.values if not math.isnan(x)) for title, each in forecasts.items()}
        shown = [f"{title} to {network.shown.text(peak, quantity_of(title))}" for title, peak in peaks.items()]
        lines = [f"Profiles: {name_some(shown, 20)}.", *warning_lines(notes)]
    else:
        raise DmacError("give --from, or --profiles with neither --horizon nor --period-hours")
    forecasts = updating.continued(earlier, forecasts, now() - length_of(hours), others=not source)
    if lost := name_some(sorted(earlier.keys() - forecasts.keys())):
        if not source:
            raise DmacError(f"{profiles[0]}: it lacks {lost}, which the earlier profiles do not give then; add that")
        lines.append(f"No longer a profile: {lost}.")
    spec = spec.beginning_at(network.begins)
    owners = list(updating.in_each_horizon(Owner(spec, folder, periods, hours), forecasts, source or profiles[0]))
    updating.store(folder, spec if source else None, forecasts)
    lines += warning_lines(
        coverage_warnings(forecasts, hours) + lone_unit_warnings(spec, network) + refusals(network, owners)
    )
    use = (
        "The agent uses this from its next slot or run." if source else "The service uses these; a single run does not."
    )
    click.echo("\n".join([*lines, f"Updated {folder}. {use}"]))


def refusals(network: Network, owners: Iterable[Owner]) -> list[str]:
    """Why one owner's agent would stay out of this network, in any of these horizons."""
    from dmac_agent.service.inputs import as_served

    try:
        for each in owners:
            owner = as_served(each, network) if network.service else each
            require_fit(owner, neighbourhoods_for(network, parameters_for(network), [owner.spec.id])[0])
    except DmacError as error:
        return [f"the agent will refuse to take part: {error}"]
    return []


COMMANDS = (keygen, update)
