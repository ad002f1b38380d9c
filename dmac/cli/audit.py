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
      dmac audit grid --privacy shared --rule relaxed-admm
      dmac audit grid --privacy local --noise-factor 0.25
    """
    from dmac.studies.audit import audit_system
    from dmac.systems.whole_system import WholeSystem

    found = audit_system(WholeSystem.load(system).with_options(given), agent_id, trials, seed, noise_factor)
    if found["tariffs"]:
        finish(found, as_json, [found["message"], "", *_tariffs(found["tariffs"]), "", *_exposure(found)])
    parts = (
        _curves(found["curves"]) + _units(found["curves"]) + _absences(found["absences"]),
        [f"(a) {found['message']}"],
        _observer(found),
        _exposure(found),
    )
    finish(found, as_json, [line for part in parts for line in ("", *part)][1:])


def _tariffs(found: dict[str, Any]) -> list[str]:
    titles = {"buy": "a lone importer's buy", "sell": "a lone exporter's sell"}
    keys = "periods", "right", "from_prices", "blind"
    rows = [(title, *(found[side][key] for key in keys)) for side, title in titles.items()]
    shown = [f"Shown: the {side} of {', '.join(found[side]['shown'])}." for side in titles if found[side]["shown"]]
    return [
        f"Of {found['periods']:,} period(s), those in which one other member is alone on its side, and how often "
        f"{found['attacker']} guesses its tariff within 1 %:",
        *table(("", "periods", "from the totals", "from the prices", "blind"), rows),
        *shown,
        "The totals give no name with a tariff, but whoever knows who exports or imports then can add it.",
        "The coordinator sees the prices too. A miss is no proof of safety: the service shows more than one run.",
    ]


def _curves(curves: dict[str, Any]) -> list[str]:
    lines = [f"The others' curves, fitted from a participant's own view under {curves['rule']} (c2 within 1 %):"]
    for found in [curves["one"]] + ([curves["together"]] if curves["together"] != curves["one"] else []):
        who = f"{', '.join(found['attackers'])} {'alone' if len(found['attackers']) == 1 else 'together'}"
        if not found["attempted"]:
            lines.append(f"{who}: no result.")
        else:
            lines.append(f"{who}: {found['by_name']:g} of {found['attempted']} by name. {_verdict(found)}")
            rows = [
                ("c2 by name", found["by_name"], found["blind_by_name"]),
                ("c2 without names", found["without_names"], found["blind_without_names"]),
                *((f"{key} by name", each["by_name"], each["blind_by_name"]) for key, each in found["also"].items()),
            ]
            lines += table(("", "recovered", "blind guess"), [(key, f"{a:g}", f"{b:g}") for key, a, b in rows])
            if found["runs"] > 1:
                lines.append(f"That took {found['runs']} runs; the first gave {found['first_run_by_name']:g} by name.")
        lines += found["notes"]
    if curves["rule"] == "totals" and curves["one"]["attempted"]:
        lines.append("Each count by name is the mean over all the namings that the totals cannot tell apart.")
    return lines


def _units(curves: dict[str, Any]) -> list[str]:
    if not curves["units"]:
        return []
    keys = "of", "by_name", "blind_by_name", "without_names", "blind_without_names"
    rows = [(name, *(f"{found[key]:g}" for key in keys)) for name, found in curves["units"].items()]
    car_hours = "car_hours are the periods in which a car arrives or has left, and count if exact."
    counted = (
        f"The slopes also count at least {curves['linking_units']} other unit(s) that link periods. A slower fit finds "
        "more than this table: assume that every unit's numbers show, without names."
    )
    return [
        "",
        f"The others' units and demand, guessed by {curves['one']['attackers'][0]} from the {curves['search']} search:",
        *table(("", "of", "by name", "blind", "without names", "blind"), rows),
        "c2, wear and a battery's loss count within 1 %; a unit's capacity and an owner's mean demand within 5 %.",
        *([car_hours] if "car_hours" in curves["units"] else []),
        "By name, each right guess is given at random to one of the owners whom the totals cannot tell apart.",
        counted if curves["search"] == "newton" else "A miss is no proof of safety.",
        *(
            f"Shown for certain: the {name} of {', '.join(found['named'])}."
            for name, found in curves["units"].items()
            if found["named"]
        ),
    ]


def _absences(found: dict[str, Any] | None) -> list[str]:
    if not found:
        return []
    titles = {"load": "its load", "schedule": "its units' schedule", "stores": "how many stores it has"}
    titles["break_even"] = "which side of the price it breaks even on"
    designs = "without", "with_stand_ins", "blind"
    rows = [(title, *("{} of {}".format(*found[each][key]) for each in designs)) for key, title in titles.items()]
    return [
        "",
        f"A day of the service in which {len(found['absent'])} owner(s) each miss a slot. What that shows by name:",
        *table(("", "without stand-ins", "with", "blind"), rows),
        f"{found['member']} guesses the first three from its totals and plans; the coordinator, the last from prices.",
        "A profile counts if its correlation is above 0.99, and the side if 90 % of the guesses are right.",
    ]


def _verdict(found: dict[str, Any]) -> str:
    if found["beats_blind"]["by_name"]:
        return "That beats a blind guess."
    if found["beats_blind"]["without_names"]:
        return "That is within a blind guess's luck, but without names it beats one."
    return "That is within a blind guess's luck."


def _observer(found: dict[str, Any]) -> list[str]:
    def percent(share: float | None) -> str:
        return "not seen" if share is None else f"{100 * share:.2f} %"

    recovery = found["c2_recovery"]
    heading = "(b) How far off an observer of all messages gets each c2 (median):"
    if not recovery["agents"]:
        return [heading, "Not attempted: this attack does not cover such a system. That is no evidence of safety."]
    errors = [("median", recovery), *recovery["agents"].items()]
    rows = [(name, percent(each["plain"]), percent(each["blur"])) for name, each in errors]
    return [
        heading,
        *table(("agent", "without blur", "with blur"), rows),
        f"Blur adds {percent(recovery['blur_extra_cost'])} to the total cost.",
    ]


def _exposure(found: dict[str, Any]) -> list[str]:
    def listed(key: str) -> list[str]:
        return [f"    {name}, by {', '.join(others)}" for name, others in found[key].items()]

    if found["tariffs"] or found["curves"]["rule"] == "totals" or not found["exposed"]:
        heading = "(c) Agents that one other agent can single out:"
        return [heading, *listed("exposed")] if found["exposed"] else [f"{heading} none by the links alone"]
    lines = [
        f"(c) All {len(found['exposed'])} agents are exposed: under this rule their messages follow from their curves.",
        "Assume that any participant can recover c2. --privacy shared or exact, with --rule totals, shows far less.",
    ]
    if found["overheard"]:
        lines += ["These have a neighbour that hears all that they hear, and so needs no fit:", *listed("overheard")]
    return lines
