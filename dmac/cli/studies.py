"""Commands that study a system or a run."""

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from dmac.cli import options
from dmac.cli.audit import audit
from dmac.cli.output import epsilon_text, finish, note, steps_word, table
from dmac.operation.summary import note_lines, settings_of, warning_lines
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.verdict import search_notes
from dmac_protocol.display import Display
from dmac_protocol.errors import ExitStatus
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Span, now

if TYPE_CHECKING:
    from dmac.studies.served_slots import ServedSlots


@click.command()
@options.system_argument
@click.option("--trials", type=int, default=100, help="How many (100).")
@options.seed_option
@options.run_options
@options.json_option
def simulate(system: Path, trials: int, seed: int, as_json: bool, **given: Any) -> None:
    """Play many trials in one process, on the agents' own rules. Reads every owner's files.

    \b
    Example:
      dmac simulate grid --privacy local --trials 2000
    """
    from dmac.studies import simulation
    from dmac.systems.whole_system import WholeSystem

    whole = WholeSystem.load(system).with_options(given)
    result = simulation.simulate(whole, trials, seed)
    counts = Counter(result.status)
    parameters = parameters_for(whole.network)
    status = "converged" if counts["converged"] else counts.most_common(1)[0][0]
    tally = ", ".join(f"{count:,} {word.replace('_', ' ')}" for word, count in counts.most_common())
    summary = {"format": FORMAT} | settings_of(whole.network, parameters)
    notes = search_notes(result.search, parameters)
    summary |= {
        "status": status,
        "exit_status": int(ExitStatus[status.upper()]),
        "message": f"{trials:,} trials: {tally}",
        "trials": dict(counts),
        "search": result.search,
        "notes": notes,
        "rounds": int(sorted(result.rounds)[trials // 2]),
        "imbalance_rms": None if math.isnan(result.imbalance_rms) else result.imbalance_rms,
        "mse": None if math.isnan(result.mse) else result.mse,
    }
    summary["totals"], summary["hops"] = parameters.totals_and_hops(summary["rounds"])
    shown = whole.network.shown
    expected = shown.factor() * summary["expected_imbalance"]
    lines = [
        f"{summary['message']}; {epsilon_text(summary)}",
        f"imbalance  {shown.text(result.imbalance_rms, spec='.4g')} RMS (expected {expected:.4g})",
        f"MSE        {result.mse * shown.factor() ** 2:.4g} {shown.unit()}², as E‖x − x*‖²",
        f"{steps_word(summary):11}{summary['rounds']:,} (median)",
    ]
    note(*note_lines(notes))
    finish(summary, as_json, lines if counts["converged"] else [])


@click.command()
@options.system_argument
@click.option(
    "--view", type=click.Choice(["trusted", "operator", "owner"]), help="Whose view; owner with --id, else trusted."
)
@options.id_option
@click.option("--out", type=options.PATH, help="The file to write (DIR/report-VIEW.html).")
@options.span_options
def report(
    system: Path, view: str | None, agent_id: str | None, out: Path | None, start: int | None, slots: int | None
) -> None:
    """Write one self-contained HTML page about the latest run, or about the service's slots.

    \b
    Example:
      dmac report grid --out run.html
      dmac report grid --view operator
    """
    from dmac.studies.report import write_report
    from dmac_protocol.network import load_network

    view = view or ("owner" if agent_id else "trusted")
    if view == "owner":
        agent_id = options.own_id(system, load_network(system), agent_id)
    out = out or system / f"report-{view}.html"
    write_report(system, out, view, agent_id, Span(start, slots) if slots or start is not None else None)
    click.echo(f"Wrote {out}." + ("" if view == "operator" else " It shows private data."))


@click.command()
@options.system_argument
@options.id_option
@click.option("--csv", "csv_path", type=options.PATH, help="Also write it here, in MW, with one row a period.")
@options.span_options
@options.json_option
def schedule(
    system: Path, agent_id: str | None, csv_path: Path | None, start: int | None, slots: int | None, as_json: bool
) -> None:
    """Show one owner's schedule by unit and period or slot, its bill, and its saving. Needs only that owner's folder.

    \b
    Example:
      dmac schedule grid --id north --csv north.csv
    """
    from dmac.studies.schedule import Schedule, account_lines
    from dmac.studies.served_slots import ServedSlots, is_served_last
    from dmac_protocol.network import load_network

    network = load_network(system)
    name = options.own_id(system, network, agent_id)
    if slots or start is not None or is_served_last(system, [name]):
        _served_schedule(system, ServedSlots.load(system, network, Span(start, slots), [name]), csv_path, as_json)
    own = Schedule.load(system, network, name)
    if csv_path:
        own.write_csv(csv_path)
    account = own.account()
    result = own.result
    lines = [*table(*own.text_table(), most=network.periods), "", *account_lines(account, network)]
    lines += warning_lines(result.warnings)
    summary = {"format": FORMAT, "run": result.run, "periods": own.by_period(), "units": own.by_unit()}
    finish(summary | account | {"bus_prices": result.bus_prices, "warnings": result.warnings}, as_json, lines)


def _cell_text(value: object) -> str:
    return f"{value:z,.3f}" if isinstance(value, float) else str(value or "")


def _served_schedule(system: Path, served: "ServedSlots", csv_path: Path | None, as_json: bool) -> NoReturn:
    """Print what the service planned for each slot itself, and exit. The screen has the latest day's worth of rows."""
    from dmac.studies.csv_files import write_csv
    from dmac.studies.hindsight import slot_rows
    from dmac.studies.schedule import account_lines

    served.require_plans(system)
    (plans,) = served.plans.values()
    (account,) = served.accounts(system)
    rows = slot_rows(plans, Display())
    display = served.network.shown
    header = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[row.get(key) for key in header] for row in rows]
    if csv_path:
        write_csv(csv_path, header, cells, same_titles=3)
    latest = slot_rows(plans[-24:], display)
    header = list(dict.fromkeys(key for row in latest for key in row))
    shown = [[_cell_text(row.get(key)) for key in header] for row in latest]
    last = plans[-1]
    when = f"Over {len(plans):,} slot(s) from {plans[0].slot}:"
    warnings = list(last.warnings)
    if last.period_at(now()) >= 1:
        warnings.append(f"the last plan shown expired at {last.expires}")
    lines = [*table(header, shown), "", when, *account_lines(account, served.network), *warning_lines(warnings)]
    finish({"format": FORMAT, "slots": rows} | account | {"warnings": warnings}, as_json, lines)


@click.command()
@click.argument("out", metavar="DIR", type=options.PATH)
@options.seed_option
def figures(out: Path, seed: int) -> None:
    """Repeat the paper's experiments, as PNG and CSV files.

    \b
    Example:
      dmac figures paper-figures
    """
    from dmac.studies.figures import write_figures

    click.echo("\n".join(map(str, write_figures(out, seed))))


COMMANDS = (schedule, simulate, audit, report, figures)
