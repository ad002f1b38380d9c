"""Everything that all agents must do alike, derived from the public network file and nothing else."""

import math
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

from dmac_agent.algorithms.rules import OWN_RULES, RULES
from dmac_agent.algorithms.rules.base import GossipRule, Rule
from dmac_agent.privacy.accountant import Account, account_for
from dmac_agent.privacy.claims import NewtonShows, protection
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.grid_schema import BALANCE
from dmac_protocol.network import GraphFacts, Network, Search
from dmac_protocol.size_limits import MAX_NEWTON_FLOWS
from dmac_topologies.tree import Tree, spanning_tree

if TYPE_CHECKING:
    from dmac_agent.algorithms.lines import Lines

_RELATIVE_TOLERANCE = 1e-9
_TOTAL_TOLERANCE = 4e-6
_NEWTON_TOLERANCE = 3e-8
_RELATIVE_PRECISION = 1e-13

ALONE_ROWS = ["alone: import", "alone: export", "alone: cost of import", "alone: value of export"]
GAIN_ROWS = ["sharing: gain", "sharing: loss"]
REMAINDER_ROWS = ["connection: import", "connection: remainder"]


@dataclass(frozen=True)
class Parameters:
    rule: type[Rule]
    size: int
    periods: int
    step: float
    stable_step: float
    """The largest α that is surely stable; infinite for the ADMM rules."""
    adaptive: bool
    weight_scale: float
    start_price: float
    window: int
    """Rounds in which a flag reaches every agent."""
    epoch: float
    max_rounds: int
    tolerance: float
    price_tolerance: float
    price_bounds: tuple[float, float]
    span: float
    """The size of a large change of price."""
    price_reach: tuple[float, float]
    """Prices beyond which a supply that has stopped moving is taken to be all there is."""
    account: Account
    sum_grid: float
    """Totals are whole multiples of this, in MW. It is a power of ten, so that typed numbers add up exactly."""
    lines: "Lines | None"
    """None where the one balance is the only shared constraint."""
    tree: Tree | None
    """The totals rule's; None for the gossip rules."""
    search: Search
    """`auto` only where nothing public speaks against Newton steps."""
    why_splitting: str
    """Why a run with linked periods or lines takes the slower search, unless that was asked for."""
    newton_shows: NewtonShows
    protects: str
    """What the run hides, in words."""
    shown: Display
    matrix_rows: int
    """Of the largest matrix that a message may hold, whoever is present."""
    newton_tolerance: float
    range_max: float
    far: float
    """More than any flow can be, MW."""
    has_suppliers: bool
    money_rows: list[str]
    """The names of what is summed in each period beside the search, so that each owner knows its bill."""

    def new_gossip_rule(self) -> GossipRule:
        assert issubclass(self.rule, GossipRule)
        return self.rule()

    @property
    def width(self) -> int:
        """How many constraints must hold in all the periods together."""
        return self.periods * len(self.rows)

    @property
    def message_width(self) -> int:
        """A message that holds no matrix has up to twice this many values."""
        return max(self.width, self.periods * len(ALONE_ROWS) // 2) if self.has_suppliers else self.width

    @property
    def rows(self) -> list[str]:
        """The names of the constraints."""
        return self.lines.names if self.lines else [BALANCE]

    def totals_and_hops(self, rounds: int) -> tuple[int | None, int]:
        """How many totals, if any, and how many hops a run of so many rounds takes.

        Under the totals rule a round is a total, which goes up the tree and down again.
        """
        return (rounds, 2 * self.tree.depth * rounds) if self.tree else (None, rounds)


def parameters_for(network: Network) -> Parameters:
    solver = network.solver
    bounds = network.bounds
    graph = network.graph
    size = len(network.agents)
    assert graph is not None
    lines = _lines(network)
    if network.has_suppliers and network.privacy.mode not in ("exact", "none"):
        raise DmacError(
            f"{network.privacy.mode} mode does not go with own suppliers, whose totals have no noise; "
            "use --privacy exact"
        )
    rule = _rule(network, has_lines=lines is not None)
    largest_price = max(abs(bounds.price_min), abs(bounds.price_max)) or 1.0
    span = max(bounds.price_max - bounds.price_min, largest_price / 10)
    gap = graph.gap / graph.radius
    is_totals = rule.family == "totals"
    has_alpha = rule.needs_strong_convexity

    if has_alpha:
        step, stable_step = _alpha(network, graph)
        margin = 0.0 if network.periods == 1 else network.periods * span
    else:
        # An agent's range is shared among its ports, each of which then wants a stiffer penalty.
        ports_each = max(lines.factors.shape[1] / size, 1.0) if lines else 1.0
        spread = ports_each if is_totals else gap
        step = solver.rho or span / bounds.range_max * math.sqrt(spread)
        stable_step = math.inf
        margin = (network.periods * span) if solver.rho else 1000 * span

    finest = _RELATIVE_PRECISION * max(bounds.range_max, bounds.demand_scale)
    derived = min(_RELATIVE_TOLERANCE * bounds.demand_scale, _TOTAL_TOLERANCE / size)
    tolerance = solver.tolerance or max(derived, finest)
    price_tolerance = max(tolerance * span / bounds.range_max, _RELATIVE_PRECISION * largest_price)
    search, why_splitting = _search(network, rule, lines)
    may_use_newton = is_totals and solver.search in ("auto", "newton") and not network.watched_grid
    flows = network.periods * network.constraints()
    at_risk = bool(_naming_risk(network, lines))
    is_one_price = flows == 1 and not network.has_suppliers
    shows: NewtonShows = None
    if search != "splitting" and not is_one_price:
        shows = "by name" if at_risk else "without names"
    money_rows = _money_rows(network, rule)
    has_proof = rule.shows != "anything" and not money_rows  # Those totals follow each owner's own demand.

    return Parameters(
        rule=rule,
        size=size,
        periods=network.periods,
        step=step,
        stable_step=stable_step,
        adaptive=not has_alpha and solver.rho is None,
        weight_scale=1.0 if has_alpha else 1 / graph.radius,
        start_price=(bounds.price_min + bounds.price_max) / 2 if solver.start_price is None else solver.start_price,
        window=max(graph.diameter, 1),
        epoch=max(8 / math.sqrt(gap), 2 * math.sqrt(size), rule.mixing_times / gap),
        max_rounds=min(solver.max_rounds, rule.most_steps or solver.max_rounds),
        tolerance=tolerance,
        price_tolerance=price_tolerance,
        price_bounds=(bounds.price_min, bounds.price_max),
        span=span,
        price_reach=(bounds.price_min - margin, bounds.price_max + margin),
        account=account_for(network, step, tolerance, has_proof),
        sum_grid=_power_of_ten_below(min(tolerance / 64, network.privacy.delta * 2**-25)),
        lines=lines,
        tree=spanning_tree(size, network.edges()) if is_totals else None,
        search=search,
        why_splitting=why_splitting,
        newton_shows=shows,
        protects=protection(network, rule.shows, shows, bool(money_rows)),
        shown=network.shown,
        matrix_rows=min(flows, MAX_NEWTON_FLOWS) if may_use_newton and not is_one_price else 0,
        newton_tolerance=solver.tolerance or max(_NEWTON_TOLERANCE * bounds.demand_scale, finest),
        range_max=bounds.range_max,
        far=1e4 * size * (bounds.range_max + bounds.demand_scale),
        has_suppliers=network.has_suppliers,
        money_rows=money_rows,
    )


def _money_rows(network: Network, rule: type[Rule]) -> list[str]:
    """The names of the totals that are taken for the bills. They have no noise, so a mode with noise takes none."""
    has_exact_totals = rule.family == "totals" and network.privacy.mode in ("exact", "none")
    if network.has_suppliers and not has_exact_totals:
        raise DmacError(f"members with their own suppliers plan from totals, and {rule.name} has none; use --rule auto")
    if network.has_suppliers:
        return ALONE_ROWS + GAIN_ROWS
    return REMAINDER_ROWS if network.settlement == "connection" and has_exact_totals else []


def _power_of_ten_below(value: float) -> float:
    return float(f"1e{Decimal(value).adjusted()}")


def _lines(network: Network) -> "Lines | None":
    if network.constraints() == 1:
        return None
    if network.privacy.mode not in ("exact", "none"):
        raise DmacError(
            f"{network.privacy.mode} mode does not go with lines: each watched flow is one more total, so noise on the "
            "balance would give no ε, and noise on the flows would overload them; use --privacy exact"
        )
    from dmac_agent.algorithms.lines import Lines

    return Lines(network)


def _default_rule(network: Network, has_lines: bool) -> str:
    solver = network.solver
    mode = network.privacy.mode
    if mode == "paper" or solver.alpha:
        return "diff-dmac"
    is_asked_for = mode == "none" and (solver.search == "newton" or network.settlement is not None)
    wants_totals = has_lines or mode in ("shared", "exact") or is_asked_for
    return "totals" if wants_totals else "relaxed-admm"


def _rule(network: Network, has_lines: bool) -> type[Rule]:
    """The run's rule. One that does not go with the network's lines, mode, costs or step is refused."""
    solver = network.solver
    mode = network.privacy.mode
    name = _default_rule(network, has_lines) if solver.rule == "auto" else solver.rule
    rule = (RULES | OWN_RULES).get(name)
    if rule is None:
        raise DmacError(
            f"network.toml: solver.rule: no rule is called {name!r}; use auto, {', '.join(RULES)}. A rule of your own "
            "runs only where you name it yourself, with --rule file.py:Class"
        )
    if has_lines and not rule.respects_lines:
        raise DmacError(f"{name} cannot respect lines; use --rule auto, and drop any alpha")
    if mode not in rule.modes:
        reason = ", since Theorem 3 does not hold for it" if mode == "paper" else ""
        raise DmacError(
            f"the {name} rule does not go with {mode} mode{reason}; "
            f"use --privacy {' or '.join(rule.modes)}, or --rule auto"
        )
    if rule.needs_strong_convexity and network.bounds.response_max is None:
        raise DmacError(
            "paper mode is refused: Theorem 3 does not hold where a cost is not strongly convex; "
            "use --privacy local or shared"
            if mode == "paper"
            else f"{name} and its alpha need strongly convex costs, and network.toml has no bounds.response_max; "
            "drop alpha and use --rule auto"
        )
    other_rules_step = solver.rho if rule.needs_strong_convexity else solver.alpha
    if other_rules_step:
        own, other = ("alpha", "rho") if rule.needs_strong_convexity else ("rho", "alpha")
        raise DmacError(f"the rule is {name}, whose step is {own}; drop {other}")
    return rule


def _search(network: Network, rule: type[Rule], lines: "Lines | None") -> tuple[Search, str]:
    """Which search the run takes, and the reason where that is splitting and was not asked for."""
    asked = network.solver.search
    obstacle = _newton_obstacle(network, rule)
    if asked == "newton" and obstacle:
        raise DmacError(f"search is newton, but {obstacle}; use --search auto")
    if asked in ("newton", "splitting"):
        return asked, ""
    obstacle = obstacle or _naming_risk(network, lines)
    if asked is None:
        advice = "network.toml names none; `--search auto` takes Newton steps, which need far fewer totals"
        return "splitting", "" if obstacle else advice
    return "splitting" if obstacle else "auto", obstacle


def _newton_obstacle(network: Network, rule: type[Rule]) -> str:
    """Why this run cannot take Newton steps; empty if it can."""
    if rule.family != "totals":
        return f"Newton steps belong to the totals rule, and this run's is {rule.name}"
    if network.watched_grid:
        return "on a grid, Newton steps would show costs by name"
    if network.periods * network.constraints() > MAX_NEWTON_FLOWS:
        return f"Newton steps take at most {MAX_NEWTON_FLOWS:,} periods times constraints"
    return "rho is set, and only splitting has a penalty" if network.solver.rho else ""


def _naming_risk(network: Network, lines: "Lines | None") -> str:
    """Why Newton steps could show units by name; empty if they cannot.

    Newton steps show each crowd's units, so it must hold two owners beside the colluders and the mains.
    """
    smallest = min(Counter(lines.crowds).values()) if lines else len(network.agents)
    if network.privacy.mode == "none" or smallest >= max(network.privacy.colluders, 1) + 3:
        return ""
    where = " behind the same feeders" if lines else ""
    return f"with only {smallest} owner(s){where}, Newton steps can show units by name; `--search newton` accepts that"


def _alpha(network: Network, graph: GraphFacts) -> tuple[float, float]:
    """The step α, and the largest that is surely stable.

    With equal agents the iteration is stable for αc < (1 + λ_min(W))²/2, and fastest near αc = gap.
    """
    response = network.bounds.response_max or 1.0
    given = network.solver.alpha
    stable = (2 - graph.radius) ** 2 / 2 / response
    derived = min(graph.gap / response, stable / 2)
    if network.privacy.mode == "paper":
        q = min(member.q or network.privacy.q for member in network.agents)
        no_epsilon = q**2 / (1 + q) / response
        derived = min(derived, 0.16 * no_epsilon)  # The step then costs a fifth more noise than a tiny one.
        if given and given >= max(stable, no_epsilon):
            raise DmacError(
                f"not converged: alpha = {given:g} is unstable and has no ε, so no round was run; "
                f"drop alpha, or use {derived:.2g}",
                ExitStatus.NOT_CONVERGED,
            )
    return given or derived, stable
