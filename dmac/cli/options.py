"""Arguments and options that several commands share."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from msgspec.structs import replace

from dmac_agent.algorithms.rules import RULES
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import AGENT_FILE, agent_folder
from dmac_protocol.network import MODES, SEARCHES, SETTLEMENTS, Network, checked
from dmac_protocol.size_limits import MAX_AGENTS, MAX_PERIODS
from dmac_protocol.slots import parse_instant
from dmac_topologies import NAMES

F = TypeVar("F", bound=Callable[..., Any])

_YEAR_3000 = 32_503_680_000_000
_HIDING = " or ".join(name for name, rule in RULES.items() if rule.shows == "totals")

PATH = click.Path(path_type=Path)
SEED = click.IntRange(min=0)
HOURS = click.FloatRange(1e-3, 1e4)

system_argument = click.argument("system", metavar="DIR", type=PATH)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else, on stdout."
)
id_option = click.option("--id", "agent_id", help="The agent; not needed where DIR holds only one owner's folder.")
listen_option = click.option("--listen", metavar="HOST:PORT", help="Listen here, if not at the advertised address.")
journal_option = click.option("--keep-journal", is_flag=True, help="Keep each round's messages in journal.bin.")
seed_option = click.option("--seed", type=SEED, default=0, help="Seeds the simulated noise (0).")
lines_option = click.option(
    "--lines",
    type=click.Choice(["none", "critical", "all"]),
    help="Which of a case's lines the dispatch respects: none (the default), those that matter, or every rated one.",
)
essential_option = click.option(
    "--essential",
    multiple=True,
    metavar="ID",
    help="Without this owner, the service makes no new plan; may be repeated. '' stands for nobody.",
)
limits_option = click.option("--limits", type=PATH, help="A table of feeders: name, owners, import, export.")
agents_option = click.option(
    "--agents", type=click.IntRange(1, MAX_AGENTS), help="How many agents to generate (14), or to group a case into."
)


class _RuleChoice(click.Choice[str]):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if ":" not in value:
            return super().convert(value, param, ctx)
        from dmac.operation.own_rule import admit_rule

        return admit_rule(value)


def column_pairs(settings: Iterable[str]) -> list[tuple[str, str]]:
    """Split each `--column FROM=TO` into the title and what to read it as."""
    pairs = [setting.rpartition("=") for setting in settings]
    if not all(title.strip() for title, _, _ in pairs):
        raise DmacError("--column needs FROM=TO, such as --column 'Max gen=pmax (kW)', or FROM= to leave a column out")
    return [(title.strip(), meaning.strip()) for title, _, meaning in pairs]


def _instant(text: str | None) -> int | None:
    instant = parse_instant(text)
    is_valid = instant is not None and 0 <= instant < _YEAR_3000
    if text is not None and not is_valid:
        raise DmacError(f"--start: {text!r} is no date and time; write it as 2026-01-05T00:00Z")
    return instant


def _together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Combine several options into one decorator."""

    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


search_option = click.option(
    "--search",
    type=click.Choice(SEARCHES),
    help="How totals treats linked periods and feeders. Newton is fast, and shows more of the units without names.",
)

settlement_option = click.option(
    "--settlement",
    type=click.Choice(SETTLEMENTS),
    help="How the members are billed: each by a supplier of its own, or all together for one grid connection.",
)
fee_option = click.option(
    "--fee", type=float, metavar="PRICE", help="With own suppliers: the charge on shared energy, $/MWh."
)
run_options = _together(
    click.option("--privacy", type=click.Choice(MODES), help="Privacy mode; only exact and shared keep costs private."),
    click.option(
        "--epsilon",
        type=float,
        help="ε of the run. It covers demand, and a shift of a cost curve only together with its limits.",
    ),
    click.option("--delta", type=float, metavar="MW", help="The largest change that is hidden."),
    click.option("--colluders", type=int, help="How many agents may collude (shared, exact)."),
    click.option(
        "--rule",
        type=_RuleChoice(["auto", *RULES]),
        help=f"Update rule, or file.py:Class for your own. Under any but {_HIDING}, any participant may recover "
        "everyone's cost curve.",
    ),
    search_option,
    fee_option,
    click.option("--stand-ins/--no-stand-ins", default=None, help="Count an absent owner at its last plan (serve)."),
    click.option("--tie-break", type=float, metavar="PRICE", help="Keeps plans steady (serve); $/MWh, or 0."),
    click.option("--alpha", type=float, help="diff-dmac's step."),
    click.option("--rho", type=float, help="A fixed penalty (ADMM rules, totals)."),
    click.option("--q", type=float, help="Decay of the noise (paper)."),
    click.option("--d-eta", type=float, help="First scale of the price noise (paper)."),
    click.option("--d-zeta", type=float, help="First scale of the mismatch noise (paper)."),
    click.option("--start-price", type=float, help="μ(0), $/MWh."),
    click.option("--tolerance", type=float, metavar="MW", help="Mismatch per agent at which to stop."),
    click.option("--max-rounds", type=int, help="Rounds after which to give up."),
    click.option("--patience", type=float, metavar="SECONDS", help="How long to wait for a silent peer."),
    click.option("--noise-seed", type=int, help="Repeatable noise, for tests; the run has no ε."),
)

source_options = _together(
    click.option("--from", "source", type=PATH, help="A table of units (CSV, xlsx) or a MATPOWER case (.m, .mat)."),
    click.option(
        "--profiles", type=PATH, multiple=True, help="A table of series that the units name; may be repeated."
    ),
    click.option("--period-hours", type=HOURS, help="Length of a period, where no time column gives it (1)."),
    click.option(
        "--horizon",
        type=click.IntRange(1, MAX_PERIODS),
        metavar="PERIODS",
        help="For `dmac serve`: how many periods each slot plans. The profiles then need dates.",
    ),
    click.option(
        "--sheet", "sheets", multiple=True, metavar="NAME", help="A workbook's sheet to read; may be repeated."
    ),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="FROM=TO",
        callback=lambda _context, _option, settings: column_pairs(settings),
        help="Read the column FROM as TO, which may have a unit, as in 'Size=pmax (kW)'. FROM= leaves it out.",
    ),
    click.option("--encoding", help="The tables' encoding, if not Unicode: cp1252, say."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The tables' decimal mark, where it is in doubt."),
)

span_options = _together(
    click.option(
        "--start",
        metavar="TIME",
        callback=lambda _context, _option, text: _instant(text),
        help="The service's first slot, such as 2026-01-05T00:00Z. With no zone it is in UTC.",
    ),
    click.option("--slots", type=click.IntRange(1, 10**7), help="How many slots."),
)

graph_options = _together(
    click.option(
        "--topology", default=NAMES[0], metavar="NAME|FILE", help=f"{', '.join(NAMES)}, an edge list or GraphML."
    ),
    click.option("--seed", type=SEED, default=0, help="Seeds the graph and generated data, never the noise."),
)


def with_essential(network: Network, ids: Sequence[str]) -> Network:
    return checked(replace(network, essential=[name for name in ids if name]), "--essential") if ids else network


def own_id(system: Path, network: Network, agent_id: str | None) -> str:
    """The agent that a command is about: the one given, or else the only one with a folder in `system`."""
    if agent_id is not None:
        return network.member(agent_id).id
    present = [name for name in network.ids if (agent_folder(system, name) / AGENT_FILE).exists()]
    if not present:
        raise DmacError(f"{system}: it holds the {AGENT_FILE} of no agent in network.toml; see `dmac keygen`")
    if len(present) > 1:
        raise DmacError(f"{system}: it holds the folders of {name_some(present, 3)}; choose one with --id")
    return present[0]


verbose_option = click.option("--verbose", is_flag=True, help="Log each step, and each usual fault of a link.")
