"""The centralized solution. It reads the agents' files, and shares no solving code with them."""

from dmac.studies.reference.merit_order import solve_by_merit_order
from dmac.studies.reference.program import Priced, has_model
from dmac.studies.reference.solution import Solution
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.generator import Generator
from dmac_agent.units.grid import Grid

__all__ = ["Solution", "has_model", "solve"]


def solve(whole: WholeSystem, extra_demand: Array | float = 0.0) -> Solution:
    """The cheapest way to meet the demand, within every line of a watched grid. Raises DmacError if there is none."""
    specs = [owner.spec for owner in whole.owners]
    network = whole.network
    if network.has_suppliers:
        from dmac.studies.reference.sharing import solve_sharing

        return solve_sharing(whole)
    if not (network.limits or network.watched_grid) and all(_periods_are_independent(spec) for spec in specs):
        return solve_by_merit_order(specs, whole.demand + extra_demand, network.period_hours, network.shown)

    from dmac.studies.reference.conic import solve_by_clarabel

    return solve_by_clarabel(whole, extra_demand)


def _periods_are_independent(spec: AgentSpec) -> bool:
    plain = all(unit.ramp is None and not unit.emission for unit in spec.units_of(Generator))
    plain &= not any(unit.peak for unit in spec.units_of(Grid))
    plain &= all(isinstance(unit, Priced) and not unit.is_meter for unit in spec.units())
    return plain and not spec.has_connection_limit
