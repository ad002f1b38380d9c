"""The checks of an owner's files against the network, before it joins any run."""

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.checks import check_place
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import require_crowd
from dmac_agent.privacy.ledger import check_budget
from dmac_agent.runs.records import spend_of
from dmac_protocol.layout import AGENT_FILE


def admit(owner: Owner, neighbourhood: Neighbourhood) -> OwnProblem:
    """The owner's problem, if it may take part."""
    require_place(owner, neighbourhood)
    return owner.checked_problem(neighbourhood.network.bounds, neighbourhood.parameters.rule.needs_strong_convexity)


def require_place(owner: Owner, neighbourhood: Neighbourhood) -> None:
    """Refuse a network that has no place for its units, or hides it among too few."""
    network, parameters = neighbourhood.network, neighbourhood.parameters
    check_place(owner.spec, network, str(owner.folder / AGENT_FILE))
    alike = parameters.size
    if parameters.lines:
        loaded = [bus for bus, demand in owner.spec.demand_by_bus(owner.periods).items() if any(demand)]
        alike = parameters.lines.crowd_of(owner.spec.id, loaded)
    require_crowd(owner.spec, network, parameters.rule.shows, alike, owner.folder)


def require_fit(owner: Owner, neighbourhood: Neighbourhood) -> None:
    """For commands that look ahead: its files and its budget would let the owner into the next run."""
    admit(owner, neighbourhood)
    check_budget(owner.folder, owner.spec.budget, spend_of(owner, neighbourhood))
