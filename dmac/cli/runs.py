"""Commands that run a whole system on this machine."""

import tempfile
from pathlib import Path
from typing import Any

import click

from dmac.cli import options
from dmac.cli.output import comparison_lines, finish, note, run_lines, served_lines
from dmac.cli.serve import serve
from dmac.cli.settle import settle
from dmac.operation import launch
from dmac.operation.summary import anonymity_lines, anonymity_of, briefing, note_lines, search_lines, settings_of
from dmac_agent.algorithms.parameters import parameters_for
from dmac_protocol.errors import DmacError
from dmac_protocol.network import load_network, with_options
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Span


@click.command()
@options.run_options
@options.json_option
def demo(as_json: bool, **given: Any) -> None:
    """Run the paper's experiment: 14 microgrids and 231 MW, as 14 processes.

    \b
    Example:
      dmac demo
      dmac demo --privacy shared
    """
    from dmac.api import run_in_new_process
    from dmac.studies.verification import verify
    from dmac.systems import build, examples
    from dmac.systems.demo import demo_system

    whole = demo_system()
    note(examples.SOURCE_NOTE)
    with tempfile.TemporaryDirectory(prefix="dmac-demo-") as folder:
        build.save(whole, Path(folder))
        run_in_new_process(Path(folder), given, quiet=False)
        summary = verify(Path(folder)).summary()
    hint = (
        "The paper's noise hides 1 MW of an owner's demand, and not its cost curve; --privacy exact keeps costs "
        "private, with no imbalance."
    )
    finish(
        summary,
        as_json,
        ["", *comparison_lines(summary, whole.network.shown), *([hint] if summary["privacy"] == "paper" else [])],
    )


@click.command()
@options.system_argument
@options.run_options
@click.option("--dry-run", is_flag=True, help="Show what the run would hide and how much noise it adds, and stop.")
@click.option("--restarts", type=click.IntRange(min=0), default=0, help="Start killed agents again, this many times.")
@click.option("--resume", is_flag=True, help="Go on with the latest run, which was cut short; give the same options.")
@options.journal_option
@options.json_option
def run(
    system: Path, dry_run: bool, restarts: int, resume: bool, keep_journal: bool, as_json: bool, **given: Any
) -> None:
    """Run every agent as its own process on this machine. Options replace network.toml for this run.

    \b
    Example:
      dmac run grid --privacy shared --epsilon 1
    """
    network = with_options(load_network(system), given)
    parameters = parameters_for(network)
    if dry_run:
        anonymity = anonymity_of(network, parameters)
        summary = {"format": FORMAT} | settings_of(network, parameters) | anonymity
        summary["search"] = parameters.search if parameters.tree else None
        claims = briefing(network, parameters, in_full=True)
        finish(summary, as_json, claims + search_lines(parameters) + anonymity_lines(anonymity))
    note(*briefing(network, parameters))
    summary = launch.run_here(system, network, parameters, launch.LaunchOptions(given, restarts, resume, keep_journal))
    note(*note_lines(summary["notes"]))
    finish(summary, as_json, run_lines(summary, network.shown))


@click.command()
@options.system_argument
@click.option("--csv", "csv_path", type=options.PATH, help="Also write the dispatch of every unit here.")
@options.span_options
@options.json_option
def verify(system: Path, csv_path: Path | None, start: int | None, slots: int | None, as_json: bool) -> None:
    """Compare the latest run, or the service's slots, with the centralized solution. Reads every owner's files.

    \b
    Example:
      dmac verify grid --csv dispatch.csv
    """
    from dmac.studies import served_slots, verification

    network = load_network(system)
    if start is not None or slots or served_slots.is_served_last(system, network.ids):
        if csv_path:
            raise DmacError("--csv is for a run; for the service, `dmac schedule --csv` writes an owner's slots")
        summary = served_slots.ServedSlots.load(system, network, Span(start, slots)).verification(system)
        finish(summary, as_json, served_lines(summary, network.shown))
    checked = verification.verify(system)
    if csv_path:
        checked.write_csv(csv_path)
    summary = checked.summary()
    finish(summary, as_json, comparison_lines(summary, network.shown))


COMMANDS = (demo, run, serve, settle, verify)
