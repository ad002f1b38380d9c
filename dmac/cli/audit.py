"""The audit command."""

from pathlib import Path
from typing import Any

import click

from dmac.cli import options
from dmac.cli.output import finish, table


@click.command()
@options.system_argument
@click.option("--id", "agent_id", help="Whose input changes in the test of ε; by default the first with a unit.")
@click.option("--trials", type=click.IntRange(20, 10**6), help="Samples of each input, in each half (20,000).")
@click.option(
    "--noise-factor", type=click.FloatRange(1e-6, 1e6), default=1.0, help="Break the noise on purpose: 0.25, say."
)
@options.seed_option
@options.run_options
@options.json_option
def audit(
    system: Path, agent_id: str | None, trials: int | None, noise_factor: float, seed: int, as_json: bool, **given: Any
) -> None:
    """Attack a system in simulation: test its ε, recover its costs, and find exposed agents.

    \b
    Example:
      dmac audit grid --privacy local
      dmac audit grid --privacy local --noise-factor 0.25
    """
    from dmac.studies.audit import audit_system
    from dmac.systems.whole import WholeSystem

    found = audit_system(WholeSystem.load(system).with_options(given), agent_id, trials, seed, noise_factor)
    lines = [f"(a) {found['message']}", "", "(b) How far off an observer of all messages gets each c2 (median):"]

    def percent(share: float | None) -> str:
        return "not seen" if share is None else f"{100 * share:.2f} %"

    recovery = found["c2_recovery"]
    rows = [(name, percent(errors["plain"]), percent(errors["blur"])) for name, errors in recovery["agents"].items()]
    if rows:
        lines += table(
            ("agent", "without blur", "with blur"),
            [("median", percent(recovery["plain"]), percent(recovery["blur"])), *rows],
        )
        lines.append(f"Blur adds {percent(recovery['blur_extra_cost'])} to the total cost.")
    else:
        lines.append(
            "This attack needs an agent with one quadratic generator and nothing else; the others are no safer."
        )
    exposed = [f"    {name}, by {', '.join(others)}" for name, others in found["overheard"].items()]
    lines += ["", "(c) Agents with a neighbour that hears all that they hear:" + ("" if exposed else " none"), *exposed]
    if found["exposed"] != found["overheard"]:
        lines.append(
            "This rule sends z_y, so assume that any one neighbour can recover c2; relaxed-admm does not send it."
        )
    finish(found, as_json, lines)
