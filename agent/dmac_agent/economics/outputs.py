"""What a dispatch of one agent's units supplies and costs."""

import math
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

from msgspec import Struct

from dmac_agent.economics.agent_file import (
    AgentSpec,
    Battery,
    FlexibleLoad,
    Generator,
    Grid,
    Renewable,
    Unit,
    piecewise_cost,
    series,
)


class UnitOutput(Struct, omit_defaults=True):
    """`output` is x: MW a period, negative when charging or consuming; for a block, its p variables."""

    name: str
    kind: str
    output: list[float]
    supply: list[float]
    cost: float
    level: list[float] | None = None
    charges_while_discharging: bool = False


def describe(spec: AgentSpec, values: list[list[float]], periods: int, hours: float, folder: Path) -> list[UnitOutput]:
    """`values` holds each unit's variables: for a battery, its discharge in each period and then its charge."""
    return [
        _describe(label, kind, unit, x, periods, hours, folder)
        for (kind, label, unit), x in zip(spec.units(), values, strict=True)
    ]


def _describe(name: str, kind: str, unit: Unit, x: list[float], periods: int, hours: float, folder: Path) -> UnitOutput:
    if isinstance(unit, Battery):
        flows = list(zip(x[:periods], x[periods:], strict=True))
        net = [out - into for out, into in flows]
        stored = (hours * (into * unit.efficiency - out / unit.efficiency) for out, into in flows)
        level = list(accumulate(stored, initial=unit.start))[1:]
        cost = hours * unit.wear * sum(x) - unit.end_value * (level[-1] - unit.start)
        wasteful = unit.efficiency < 1 and max(map(min, flows)) > 1e-6 * unit.power
        return UnitOutput(name, kind, net, net, cost, level, wasteful)
    if isinstance(unit, FlexibleLoad):
        net = [-value for value in x]
        return UnitOutput(name, kind, net, net, hours * unit.c2 * _dot(x, x))
    if isinstance(unit, Grid):
        prices = zip(x, series(unit.buy, periods), series(unit.sell, periods), strict=True)
        return UnitOutput(
            name, kind, x, x, hours * math.fsum(flow * (buy if flow > 0 else sell) for flow, buy, sell in prices)
        )
    if isinstance(unit, Renewable):
        return UnitOutput(name, kind, x, x, hours * _dot(series(unit.c1, periods), x))
    if isinstance(unit, Generator):
        rate = unit.c2 * _dot(x, x) + _dot(series(unit.c1, periods), x) + unit.c0 * periods
        rate += sum(piecewise_cost(unit.points, value) for value in x)
        rate += sum(scale * math.exp(growth * value) for scale, growth in unit.emission for value in x)
        return UnitOutput(name, kind, x, [unit.a * value for value in x], hours * rate)
    rate = unit.c0 + _dot(unit.c1, x) + _dot([_dot(row, x) for row in unit.c2], x)
    if unit.python:
        import numpy as np

        from dmac_agent.economics.python_cost import load_cost

        rate += load_cost(folder, unit.python)(np.array(x))[0]
    return UnitOutput(name, kind, x, [_dot(row, x) for row in unit.coupling], hours * rate)


def _dot(left: list[float], right: list[float]) -> float:
    """An empty side, which is an omitted coefficient, gives 0."""
    return math.fsum(a * b for a, b in zip(left, right, strict=False))


def dispatch_of(units: list[UnitOutput], periods: int) -> list[float]:
    """x_i: the units' outputs one after another. A pure load has zeros."""
    return [value for unit in units for value in unit.output] or [0.0] * periods


def supply_of(units: list[UnitOutput], periods: int) -> list[float]:
    return [math.fsum(unit.supply[period] for unit in units) for period in range(periods)]


def earnings_of(
    spec: AgentSpec, units: list[UnitOutput], price_at: Callable[[int | None], list[float]], periods: int, hours: float
) -> list[float]:
    """In each period. Each unit and each load is settled at the price of its bus."""
    flows = [(spec.bus_of(unit), found.supply) for (*_, unit), found in zip(spec.units(), units, strict=True)]
    flows += [(bus, [-load for load in loads]) for bus, loads in spec.demand_by_bus(periods).items()]
    return [hours * math.fsum(price_at(bus)[at] * flow[at] for bus, flow in flows) for at in range(periods)]
