"""The checks of an owner's files against the network, and what a run would cost its ledger."""

import time

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.checks import check_place
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.blur import KeptBlur, blur_epsilon
from dmac_agent.privacy.claims import require_crowd
from dmac_agent.privacy.ledger import Spend, check_budget
from dmac_protocol.layout import AGENT_FILE


def admit(owner: Owner, neighbourhood: Neighbourhood) -> OwnProblem:
    """The owner's problem, if it may take part."""
    require_place(owner, neighbourhood)
    return owner.checked_problem(neighbourhood.network.bounds, neighbourhood.parameters.rule.needs_strong_convexity)


def require_place(owner: Owner, neighbourhood: Neighbourhood) -> None:
    """Refuse a network that has no place for its units, or hides it among too few."""
    network = neighbourhood.network
    parameters = neighbourhood.parameters
    check_place(owner.spec, network, str(owner.folder / AGENT_FILE))
    alike = parameters.size
    if parameters.lines:
        loaded = [bus for bus, demand in owner.spec.demand_by_bus(owner.periods).items() if any(demand)]
        alike = parameters.lines.crowd_of(owner.spec.id, loaded)
    require_crowd(owner.spec, network, parameters.rule.shows, alike, owner.folder)


def require_fit(owner: Owner, neighbourhood: Neighbourhood) -> None:
    """Raise unless the owner's files and budget would let it into the next run. For commands that look ahead."""
    admit(owner, neighbourhood)
    check_budget(owner.folder, owner.spec.budget, spend_of(owner, neighbourhood))


def spend_of(owner: Owner, neighbourhood: Neighbourhood, spend_id: str = "", run: str = "") -> Spend:
    """The ledger entry that a run on this network would make for the owner."""
    privacy = neighbourhood.network.privacy
    spec = owner.spec
    epsilon = neighbourhood.parameters.account.epsilon
    blur = blur_epsilon(spec) if privacy.noise_seed is None else None
    spend = Spend(spend_id, run, time.time(), privacy.mode, privacy.delta, epsilon, blur)
    if spec.ties_units_to_demand:  # Demand plus that limit acts as a capacity, so a move of demand shows.
        spend.epsilon = None
    if privacy.mode in ("shared", "exact"):
        spend.colluders = privacy.colluders
    if spec.blur:
        spend.blur_deltas = spec.blur.price_delta, spec.blur.curvature_delta
    if spec.blur and spec.blur.keep:  # No noise seed reaches it.
        spend.blur_epsilon = blur_epsilon(spec)
        spend.blur_draw = KeptBlur(owner).name
    if neighbourhood.parameters.rule.shows == "anything":
        spend.blur_epsilon = None
        spend.blur_draw = None
    return spend
