"""The centralized solution. It reads the agents' files, and shares no solving code with them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dmac.studies.reference.merit_order import solve_by_merit_order
from dmac.studies.reference.solution import Solution
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec

__all__ = ["Solution", "solve"]


def solve(specs: Sequence[AgentSpec], folders: Sequence[Path], demand: Array, hours: float) -> Solution:
    """The cheapest way to meet `demand`, one total a period. Raises DmacError if there is none."""
    if all(_periods_are_independent(spec) for spec in specs):
        return solve_by_merit_order(specs, np.asarray(demand), hours)

    from dmac.studies.reference.conic import solve_by_clarabel

    return solve_by_clarabel(specs, folders, np.asarray(demand), hours)


def _periods_are_independent(spec: AgentSpec) -> bool:
    plain = all(unit.ramp is None and not unit.emission for unit in spec.generators)
    return plain and not (spec.batteries or spec.flexible_loads or spec.blocks)
