"""What commands print. Results go to stdout; notes, progress and errors go to stderr."""

import json
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from dmac.operation.summary import Summary, span, summary_of, warning_lines
from dmac_protocol.errors import DmacError
from dmac_protocol.messages import Outcome

_MOST_ROWS = 40


def note(*lines: str) -> None:
    for line in lines:
        click.echo(line, err=True)


def finish(summary: Summary, as_json: bool, lines: Sequence[str] = ()) -> NoReturn:
    """Print a result, and exit with its status."""
    status = summary.get("exit_status", 0)
    if as_json:
        click.echo(json.dumps(summary, allow_nan=False))
    elif lines:
        click.echo("\n".join(lines))
    if status:
        note(f"Error: {summary['message']}")
    sys.exit(status)


def fail(error: DmacError, as_json: bool) -> NoReturn:
    outcome = getattr(error, "outcome", None) or Outcome(error.status, culprit=getattr(error, "peer", None))
    finish(summary_of(outcome, str(error)), as_json)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """The first column is aligned left and the others right. A long table is cut."""
    cells = [[str(cell) for cell in row] for row in (header, *rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([first.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))])
        for first, *rest in cells
    ]
    return lines + [f"… and {len(rows) - _MOST_ROWS:,} more; see --json"] * (len(rows) > _MOST_ROWS)


def run_lines(summary: Summary) -> list[str]:
    if summary["status"] != "converged":
        return []
    return [
        f"Converged in {summary['rounds']:,} {steps_word(summary)} ({summary['round_seconds']:.2f} s).",
        f"Price {span(summary['price'], 'z.6f')} $/MWh; {epsilon_text(summary)}.",
        *warning_lines(summary["warnings"]),
    ]


def steps_word(summary: Summary) -> str:
    return "rounds" if summary["totals"] is None else "totals"


def epsilon_text(summary: Summary) -> str:
    epsilon = "no ε" if summary["epsilon"] is None else f"ε = {summary['epsilon']:.3g}"
    return f"privacy {summary['privacy']}, {epsilon}"


def comparison_lines(summary: Summary) -> list[str]:
    reference, periods = summary["reference"], len(summary["price"])
    largest = max(abs(value) for x in summary["dispatch"].values() for value in x)
    digits, rows = ".6f" if 0 < largest < 1 else ".3f", []
    for name, x in summary["dispatch"].items():
        mean, best = sum(x) / periods, sum(reference["dispatch"][name]) / periods
        rows.append((name, f"{mean:z{digits}}", f"{best:z{digits}}", f"{mean - best:+z{digits}}"))
    lines = [
        *table(("agent", "output MW" if periods == 1 else "mean output MW", "optimum MW", "difference"), rows),
        "",
        f"price      {span(summary['price'], 'z.6f')} $/MWh (optimum {span(reference['price'], 'z.6f')})",
        f"cost       {summary['cost']:.5f} $ (optimum {reference['cost']:.5f})",
        f"{steps_word(summary):11}{summary['rounds']:,} in {summary['round_seconds']:.2f} s; {epsilon_text(summary)}",
        f"imbalance  {span(summary['imbalance'], '+z' + digits)} MW (supply − demand)",
    ]
    if summary["expected_imbalance"]:
        lines.append(
            "The noise added to the mismatch never leaves the balance: "
            f"expect {summary['expected_imbalance']:.3g} MW RMS, and a cost that follows it."
        )
    return lines + warning_lines(summary["warnings"])
