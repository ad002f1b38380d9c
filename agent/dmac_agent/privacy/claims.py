"""What a run hides and what its noise costs, in words; and the runs that an agent refuses for either."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from dmac_agent.economics.agent_file import AgentSpec
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.network import Network

RuleShows = Literal["totals", "curves", "anything"]
"""What a participant can learn under a rule. For the last, nothing is proved."""
NewtonShows = Literal["without names", "by name"] | None

CURVES_SHOW = "Costs are NOT private: under this rule any participant may recover everyone's cost curve."
_WITH_STAND_INS = (
    "An absent owner is counted at its last plan, so its demand does not show, but how that has changed since one "
    "horizon earlier does. Its units and their schedule can show by name."
)
_WITHOUT_STAND_INS = (
    "Slots with and without an owner can be compared. That shows its demand and costs by name to the other owners, and "
    "its costs to the coordinator, except as far as ε and blur cover them."
)
POOR_SHARE = 0.05
"""An imbalance above this share of the demand makes a poor dispatch."""
HEADROOM_SIGMAS = 3

_LIKELY_COMPANY = 10
"""If one owner in five has a kind of unit, then among so many others one has it nine times in ten."""
_LESS_NOISE = "use --privacy exact, which adds none, or lower --delta"


def protection(network: Network, shows: RuleShows, newton_shows: NewtonShows, sums_money: bool) -> str:
    """All that a run hides and shows. `sums_money` says whether it takes totals for the owners' bills."""
    is_claimed = network.privacy.noise_seed is None and network.privacy.mode != "none"
    shown = f" Newton steps can show every unit's costs, size, efficiency and hours, {newton_shows}."
    claim = _by_mode(network, shows, sums_money) + (shown if newton_shows and is_claimed else "")
    if sums_money:
        claim += _money_shows(network)
    return claim


def _money_shows(network: Network) -> str:
    if network.has_suppliers:
        return (
            " Every member sees the community's planned import and export, and their mean tariffs. So a member who is "
            "the only one to export or import in a period shows that energy and its tariff."
        )
    return " Every owner sees the members' planned import, and what the connection's bill has beyond the prices."


def _by_mode(network: Network, shows: RuleShows, sums_money: bool) -> str:
    privacy = network.privacy
    size = len(network.agents)
    delta = network.shown.text(network.privacy.delta)
    if shows == "anything":
        return f"{CURVES_SHOW} No privacy is claimed for a rule of your own, and it has no ε."
    if privacy.noise_seed is not None:
        return "Nothing is hidden from anyone who knows the noise seed."
    if privacy.mode == "none":
        costs = "Sums are masked, but no privacy is checked or claimed." if shows == "totals" else CURVES_SHOW
        return f"{costs} Links are encrypted."
    others = f"any {privacy.colluders} other agent(s)" if privacy.colluders else "no other agent"
    parties = "everyone" if privacy.mode in ("paper", "local") else f"eavesdroppers, the coordinator and {others}"
    change = (
        f"ε hides a change of up to {delta} in one agent's demand, or such a shift of its cost curve "
        "together with its limits"
    )
    if privacy.mode == "exact":
        change = f"ε covers only a move of up to {delta} of demand between two owners, not the total"
    if sums_money:
        change = "No ε is claimed"
    if shows != "totals":
        return f"{CURVES_SHOW} {change}, from {parties}."
    if not hides_names(network):
        return f"Costs are NOT private: that needs --colluders 1 or more, and two owners beside them. {change}."
    if network.constraints() > 1:
        return (
            f"Sums are masked against {parties}, but each watched flow is a total of its own. So an owner is hidden "
            "only among those with its line factors, which in a meshed grid is nobody; see `dmac run --dry-run`."
        )
    return (
        f"Whose data are whose is hidden among {size - privacy.colluders} owners, from {parties}. Participants see "
        f"the totals, which can show curves without names, above all with few owners or many periods. {change}."
    )


def in_one_sentence(network: Network, shows: RuleShows, newton_shows: NewtonShows) -> str | None:
    """What a run hides, in short, for the usual community.

    None where the claim has more conditions, since only `protection` will then do.
    """
    privacy = network.privacy
    is_usual = privacy.mode == "exact" and shows == "totals" and privacy.noise_seed is None and hides_names(network)
    if not is_usual or network.constraints() > 1 or newton_shows == "by name":
        return None
    return (
        f"The others see the community's totals, which can show a unit's costs, size and hours, but not whose demand "
        f"or unit is whose, unless more than {privacy.colluders} of them pool what they see or know who has such a "
        "unit. For the rest, see `dmac run DIR "
        "--dry-run` and docs/privacy.md." + (_money_shows(network) if network.settlement else "")
    )


def lone_unit_warnings(spec: AgentSpec, network: Network, others: Sequence[AgentSpec] | None = None) -> list[str]:
    """Warnings of each kind of unit that no like owner has, so that the totals can show it.

    An owner who cannot see the `others` is warned where so few are beside it that none may have such a unit.
    """
    if not any(unit.tells for unit in spec.units()):
        return []

    def feeders_of(name: str) -> set[str]:
        return {limit.name for limit in network.limits if name in limit.owners}

    own_feeders = feeders_of(spec.id)
    alike = {name for name in network.ids if name != spec.id and feeders_of(name) == own_feeders}
    kinds = {unit.kind: unit.tells for unit in spec.units() if unit.tells}
    for other in (each for each in others or () if each.id in alike):
        kinds = {kind: tells for kind, tells in kinds.items() if not getattr(other, kind)}
    if network.privacy.mode not in ("exact", "shared") or (others is None and len(alike) >= _LIKELY_COMPANY):
        return []
    only = "may well be" if others is None else "is"
    return [
        f"{spec.id}'s {kind.replace('_', ' ')} {only} the only one among the {len(alike) + 1} owner(s) who hide each "
        f"other, so whoever knows that can read from the totals or the prices {tells}"
        for kind, tells in kinds.items()
    ]


def absence_shows(network: Network) -> str:
    return _WITH_STAND_INS if network.solver.stand_ins else _WITHOUT_STAND_INS


def hides_names(network: Network) -> bool:
    return 0 < network.privacy.colluders <= len(network.agents) - 2


def public_demand(network: Network) -> float:
    return len(network.agents) * network.bounds.demand_scale


def noise_warnings(network: Network, imbalance_rms: float) -> list[str]:
    """Why a run's result is not to be taken at face value, from public values."""
    found = []
    demand = public_demand(network)
    headroom = network.bounds.headroom
    rough = network.shown.rough
    if imbalance_rms > POOR_SHARE * demand:
        found.append(
            f"poor dispatch: the noise leaves about {rough(imbalance_rms)} unbalanced, of a demand of roughly "
            f"{rough(demand)}; {_LESS_NOISE}"
        )
    if headroom is not None and HEADROOM_SIGMAS * imbalance_rms > headroom:
        found.append(
            f"the noise {'exceeds' if imbalance_rms > headroom else 'could exceed'} the system's headroom of about "
            f"{rough(headroom)}, so it may decide whether the demand can be met; {_LESS_NOISE}"
        )
    return found


def refuse_swamping(network: Network, imbalance_rms: float) -> None:
    """Refuse a run whose noise would be larger than the whole demand."""
    if imbalance_rms > (demand := public_demand(network)):
        rough = network.shown.rough
        raise DmacError(
            f"refused, and no ledger was charged: {network.privacy.mode} mode's noise of {rough(imbalance_rms)} would "
            f"swamp the whole demand, which bounds.demand_scale in network.toml puts at about {rough(demand)}; "
            + _LESS_NOISE
        )


def require_settling_crowd(spec: AgentSpec, network: Network, members: int, folder: Path) -> None:
    """Refuse a settlement that would hide this owner too poorly.

    A settlement's totals are exact, and the holder of the only grid connection hides nobody in them.
    """
    privacy = network.privacy
    budget = spec.budget
    crowd = spec.crowd or 1
    hides_nobody = privacy.mode == "none" or not privacy.colluders
    if budget.epsilon is not None and not budget.allow_exact:
        cure = "a settlement's totals have no noise, which no budget counts; set budget.allow_exact to accept"
    elif crowd > 1 and (members < crowd or hides_nobody):
        cure = f"crowd is not met by {members} member(s) in {privacy.mode} mode; lower it, or wait for more"
    elif budget.epsilon is not None and (privacy.colluders < budget.colluders or privacy.mode == "none"):
        cure = "budget.colluders is not met; raise colluders in network.toml"
    elif privacy.mode != "none" and members < privacy.colluders + 2:
        cure = f"among {members} member(s), the totals would show a meter; to accept that, use `none` mode"
    else:
        return
    raise DmacError(f"{folder / AGENT_FILE}: {cure}", ExitStatus.BUDGET)


def require_crowd(spec: AgentSpec, network: Network, shows: RuleShows, alike: int, folder: Path) -> None:
    """Refuse a run that hides this owner among fewer owners than its `crowd`.

    `alike` counts the owners whom the totals cannot tell from this one, itself included.
    """
    privacy = network.privacy
    crowd = spec.crowd or 1
    if crowd == 1:
        return
    if shows != "totals" or privacy.mode == "none" or privacy.noise_seed is not None:
        cure = "only the totals rule hides an owner among others; use --privacy exact or shared, with no noise seed"
    elif privacy.colluders < max(spec.budget.colluders, 1):
        cure = "this run holds against too few agents; raise --colluders"
    elif len(network.agents) < crowd:
        cure = f"the network has only {len(network.agents)} owners; wait for more, or lower crowd"
    elif alike < crowd:
        cure = f"only {alike} owner(s) have this one's line factors; watch other lines, or lower crowd"
    elif not hides_names(network) or alike < privacy.colluders + 2:
        cure = "the colluders leave no other owner to hide among; wait for more owners"
    else:
        return
    raise DmacError(f"{folder / AGENT_FILE}: crowd is not met: {cure}", ExitStatus.BUDGET)
