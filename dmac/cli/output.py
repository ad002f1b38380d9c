"""What commands print. Results go to stdout; notes, progress and errors go to stderr."""

import json
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from dmac.operation.summary import Summary, span, summary_of, warning_lines
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError
from dmac_protocol.messages import Outcome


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


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = 40) -> list[str]:
    """Lay out a table as lines of text. The first column is aligned left and the others right. A long table is cut."""
    cells = [[re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(cell)) for cell in row] for row in (header, *rows[:most])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([first.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))])
        for first, *rest in cells
    ]
    return lines + ([f"… and {len(rows) - most:,} more; see --json"] if len(rows) > most else [])


def run_lines(summary: Summary, shown: Display) -> list[str]:
    if summary["status"] != "converged":
        return []
    return [
        f"Converged in {summary['rounds']:,} {steps_word(summary)} ({summary['round_seconds']:.2f} s).",
        f"Price {shown.span(summary['price'], 'price', 'z.6f')}; {epsilon_text(summary)}.",
        *warning_lines(summary["warnings"]),
    ]


def steps_word(summary: Summary) -> str:
    return "rounds" if summary["totals"] is None else "totals"


def epsilon_text(summary: Summary) -> str:
    epsilon = "no ε" if summary["epsilon"] is None else f"ε = {summary['epsilon']:.3g}"
    return f"privacy {summary['privacy']}" + ("" if summary["privacy"] == "exact" else f", {epsilon}")


def comparison_lines(summary: Summary, shown: Display) -> list[str]:
    reference = summary["reference"]
    word = "reference" if summary["settlement"] == "suppliers" else "optimum"
    best = span([shown.factor("price") * each for each in reference["price"]], "z.6f")
    lines = [
        *_outputs_table(summary, shown, word),
        "",
        f"price      {shown.span(summary['price'], 'price', 'z.6f')} ({word} {best})",
        f"cost       {summary['cost']:.5f} {shown.currency} ({word} {reference['cost']:.5f})",
        f"{steps_word(summary):11}{summary['rounds']:,} in {summary['round_seconds']:.2f} s; {epsilon_text(summary)}",
        f"imbalance  {shown.span(summary['imbalance'], 'power', '+z.3f')} (supply − demand)",
    ]
    if summary["congestion_rent"]:
        prices = shown.span([price for each in summary["bus_prices"].values() for price in each], "price", "z.4f")
        lines.append(f"by bus     {prices}; congestion rent {shown.money(summary['congestion_rent'])}")
    if noise := summary["expected_imbalance"]:
        lines.append(
            "The noise added to the mismatch never leaves the balance: "
            f"expect {shown.rough(noise)} RMS, and a cost that follows it."
        )
    if summary["verified"]:
        lines.append(f"Verified: the check passed. {summary['checked']}")
    return lines + warning_lines(summary["warnings"])


def _outputs_table(summary: Summary, shown: Display, best_word: str) -> list[str]:
    """Each agent's output beside the reference.

    Over several periods, what is given and what is taken stand apart: a battery's sum is about 0.
    """
    is_one = len(summary["price"]) == 1
    rows = []
    for name, x in summary["dispatch"].items():
        best = summary["reference"]["dispatch"][name]
        if is_one:
            values = [sum(x), sum(best), sum(x) - sum(best)]
        else:
            values = [
                summary["period_hours"] * sum(max(side * v, 0) for v in each) for each in (x, best) for side in (1, -1)
            ]
        rows.append((name, *(f"{shown.factor() * value:z.3f}" for value in values)))
    one = (f"output {shown.unit()}", f"{best_word} {shown.unit()}", "difference")
    several = (f"given {shown.unit()}h", f"taken {shown.unit()}h", f"{best_word} given", f"{best_word} taken")
    return table(("agent", *(one if is_one else several)), rows)


def served_lines(summary: Summary, shown: Display) -> list[str]:
    rows = [(name, *counts.values()) for name, counts in summary["plans"].items()]
    cost = summary["cost"]
    best = summary["optimal_cost"]
    word = "reference" if summary["settlement"] == "suppliers" else "optimum"
    beside = f"no {word}: it needs every owner in every slot" if best is None else f"{word} in hindsight {best:.5f}"
    beside += f", {(cost - best) / abs(best):+z.2%}" if best else ""
    jump = shown.rough(summary["largest_level_jump"], "energy")
    return [
        *table(("agent", "agreed", "carried", "alone"), rows),
        "",
        f"slots      {summary['slots']:,}, from {summary['first_slot']} to {summary['last_slot']}",
        " " * 11 + ", ".join(f"{summary[word]:,} {word}" for word in ("agreed", "unconfirmed", "failed")),
        f"cost       {cost:.5f} {shown.currency} ({beside})",
        f"imbalance  at most {shown.rough(summary['largest_imbalance'])} in all; {summary['balanced']:,} slots balance",
        f"batteries  begin a slot at most {jump} from where the last left them",
        *([f"Verified: {summary['message']}."] if summary["verified"] else []),
    ]
