"""What a dispatch of one agent's units supplies and earns."""

import math
from collections.abc import Callable

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.base.unit import UnitOutput


def dispatch_of(units: list[UnitOutput], periods: int) -> list[float]:
    """x_i: the units' outputs one after another. A pure load has zeros."""
    return [value for unit in units for value in unit.output] or [0.0] * periods


def supply_of(units: list[UnitOutput], periods: int) -> list[float]:
    return [math.fsum(unit.supply[period] for unit in units) for period in range(periods)]


def earnings_of(
    spec: AgentSpec, units: list[UnitOutput], price_at: Callable[[int | None], list[float]], periods: int, hours: float
) -> list[float]:
    """In each period. Each unit and each load is settled at the price of its bus."""
    flows = [(spec.bus_of(unit), found.supply) for unit, found in zip(spec.units(), units, strict=True)]
    flows += [(bus, [-load for load in loads]) for bus, loads in spec.demand_by_bus(periods).items()]
    return [hours * math.fsum(price_at(bus)[at] * flow[at] for bus, flow in flows) for at in range(periods)]
