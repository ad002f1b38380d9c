"""An owner's units as matrices, with the rows that join them: its meter, and batteries that charge from its roofs."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, Wiring, with_tie_break
from dmac_agent.units.base.unit import Context, Unit, series
from dmac_agent.units.battery import Battery
from dmac_agent.units.renewable import Renewable


def wired_parts(spec: AgentSpec, context: Context) -> tuple[list[UnitMatrices], Wiring | None]:
    """Each unit's matrices, in the order of the units, and what joins them if anything does."""
    context = context._replace(surplus_per_mw=spec.surplus_per_mw(context.periods))
    units = spec.units()
    demand = np.array(series(spec.demand, context.periods))
    parts = [_matrices_of(unit, context) for unit in units if not unit.is_meter]
    limits = []
    if supplier := spec.own_supplier:
        least, most = _supply_range(parts, context.periods)
        sized = supplier.sized_for((demand - most).tolist(), (demand - least).tolist())
        parts.insert(units.index(supplier), sized.matrices(context))
        limits.append(_own_balance(parts, demand))
    if spec.roof_batteries:
        limits.append(_charging_from_roofs(units, parts, context.periods))
    return parts, Wiring(tuple(limits)) if limits else None


def side_by_side(parts: Sequence[UnitMatrices], blocks: Mapping[int, Matrix], rows: int) -> Matrix:
    """A matrix over all the parts' variables: the given block for each of these parts, and zeros for the others."""
    columns = [blocks.get(place, Matrix((rows, len(part.width)))) for place, part in enumerate(parts)]
    return Matrix(sparse.hstack(columns, format="csr"))


def _matrices_of(unit: Unit, context: Context) -> UnitMatrices:
    part = unit.matrices(context)
    needs_steadying = context.tie_break and not unit.is_connection
    return with_tie_break(part, context.tie_break) if needs_steadying else part


def _supply_range(parts: Sequence[UnitMatrices], periods: int) -> tuple[Array, Array]:
    """The least and the most that these units can supply in each period."""
    least, most = np.zeros((2, periods))
    for part in parts:
        signed = part.coupling @ part.width
        reach = abs(part.coupling) @ part.width
        least += part.origin + (signed - reach) / 2
        most += part.origin + (signed + reach) / 2
    return least, most


def _own_balance(parts: Sequence[UnitMatrices], demand: Array) -> Limits:
    """The units and the meter together meet the owner's demand."""
    supply = side_by_side(parts, {place: part.coupling for place, part in enumerate(parts)}, len(demand))
    unmet = demand - np.sum([part.origin for part in parts], axis=0)
    return Limits(supply, unmet, unmet)


def _charging_from_roofs(units: Sequence[Unit], parts: Sequence[UnitMatrices], periods: int) -> Limits:
    """The batteries that may not charge from the grid take no more than the roofs really give."""
    blocks = {}
    for place, (unit, part) in enumerate(zip(units, parts, strict=True)):
        if isinstance(unit, Renewable):
            blocks[place] = part.coupling
        elif isinstance(unit, Battery) and not unit.grid_charging:
            charging = part.pick[periods:]
            blocks[place] = -charging
    return Limits(side_by_side(parts, blocks, periods), np.zeros(periods), np.full(periods, np.inf))
