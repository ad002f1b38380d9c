"""The command that makes a whole system."""

import random
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dmac.cli import options
from dmac.cli.output import finish
from dmac.operation.summary import claim, essential_lines, price_slips, search_lines, warning_lines
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.claims import lone_unit_warnings, noise_warnings
from dmac_protocol.errors import DmacError
from dmac_protocol.network import MODES, Settlement
from dmac_protocol.schema import FORMAT


@click.command()
@options.system_argument
@options.source_options
@click.option(
    "--example",
    type=click.Choice(["paper", "day-ahead", "general", "emissions", "feeder", "street", "suppliers"]),
    help="Generate this (paper).",
)
@options.agents_option
@click.option("--per-unit", is_flag=True, help="One agent for each generator of a case, not for each generator bus.")
@click.option(
    "--privacy", type=click.Choice(MODES), help="The mode to store; only exact and shared keep costs private."
)
@options.search_option
@options.settlement_option
@options.fee_option
@options.lines_option
@options.limits_option
@options.essential_option
@options.graph_options
@options.json_option
def init(
    system: Path,
    source: Path | None,
    example: str | None,
    privacy: str | None,
    search: str | None,
    settlement: Settlement | None,
    fee: float | None,
    lines: str | None,
    limits: Path | None,
    essential: tuple[str, ...],
    topology: str,
    seed: int,
    as_json: bool,
    **reading: Any,
) -> None:
    """Make a system from a table, a MATPOWER case or an example.

    \b
    Example:
      dmac init grid --from units.csv --privacy exact
      dmac init homes --example street
      dmac init town --from members.csv --profiles day.csv --fee 60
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
    from dmac.systems.settlements import settlement_notes
    from dmac.systems.street import HOMES, neighbours, street

    build.require_empty(system)
    if source and example:
        raise DmacError("give --from or --example, not both")
    horizon = reading["horizon"]
    of_homes = {"street": street, "suppliers": neighbours}.get(example or "")
    for_examples = ("agents", "horizon", "period_hours") if horizon or of_homes else ("agents",)
    if source:
        draft = read_source(source, ImportOptions(**reading))
    elif any(value for key, value in reading.items() if key not in for_examples):
        raise DmacError("the options for reading a file need --from")
    else:
        rng = random.Random(seed)
        hours = reading["period_hours"]
        if of_homes:
            if not 0.25 <= (hours or 1.0) <= 6:
                raise DmacError("--period-hours: the street has periods of 0.25 to 6 hours")
            draft = of_homes(reading["agents"] or HOMES, rng, hours or 1.0)
        else:
            draft = EXAMPLES[example or "paper"](reading["agents"] or 14, rng)
        draft.hours = hours or draft.hours
        if horizon:
            draft = over_horizon(draft, horizon, "the example")
    whole = designed(draft.settling(settlement, fee), topology, seed, privacy, lines, limits, ImportOptions(**reading))
    whole = whole.with_options({"search": search})
    whole = replace(whole, network=options.with_essential(whole.network, essential))
    parameters = parameters_for(whole.network)
    whole = build.save(whole, system, draft.forecasts)
    network = whole.network
    demand = whole.demand
    units = sum(1 for spec in draft.specs for _ in spec.units())
    reason = f"Mode: {privacy}." if privacy else choose_mode(network, whole.mean_demand, draft.specs).reason
    notes = [*description(draft), *lines_description(network), *settlement_notes(network, draft.specs), reason]
    notes += warning_lines(price_slips({"--fee": fee}, network.shown))
    notes.append(f"Rule: {parameters.rule.name}. {claim(network, parameters)}")
    if horizon:
        notes += essential_lines(network)
    notes += search_lines(parameters) + warning_lines(noise_warnings(network, parameters.account.imbalance_rms))
    notes += warning_lines([each for spec in draft.specs for each in lone_unit_warnings(spec, network, draft.specs)])
    if (room := headroom(whole.owners)) is not None and room < 0:
        short = network.shown.text(-room, spec=".5g")
        notes.append(f"Warning: demand lies {short} outside the units' limits, not counting batteries.")
    summary = {"format": FORMAT, "agents": network.ids, "units": units, "demand": demand.tolist()}
    summary |= {"privacy": network.privacy.mode, "notes": notes}
    summary |= {"periods": network.periods, "period_hours": network.period_hours, "times": network.times}
    made = f"Made {system}: {len(network.agents):,} agent(s), {units:,} unit(s), {len(network.links):,} link(s)."
    finish(summary, as_json, [made, *notes, f"Next: dmac {'serve' if horizon else 'run'} {shlex.quote(str(system))}"])


COMMANDS = (init,)
