"""Coarse public bounds that hold for a set of owners."""

import dataclasses
import math
from collections.abc import Sequence

from msgspec.structs import replace

from dmac.progress import counted
from dmac_agent.economics.owner import Owner
from dmac_agent.units.generator import Generator
from dmac_protocol.network import Bounds, Network, Solver
from dmac_protocol.size_limits import MAX_NUMBER

_SPIKE = 10
_TIE_BREAK = 5e-4


def coarse(value: float, up: bool) -> float:
    """Round up or down to a number that is 1, 2, 3 or 5 times a power of ten."""
    if value <= 0:
        return -coarse(-value, not up) if value else 0.0
    power = math.floor(math.log10(value))
    marks = [float(f"{digit}e{exponent}") for exponent in (power - 1, power, power + 1) for digit in (1, 2, 3, 5)]
    mark = min(m for m in marks if m >= value) if up else max(m for m in marks if m <= value)
    return min(max(mark, 1 / MAX_NUMBER), MAX_NUMBER)


def bounds_for(owners: Sequence[Owner], later: Sequence[Owner] = (), is_service: bool = False) -> Bounds:
    """Derive coarse bounds that hold for all these owners.

    `later` are the same owners in other horizons. In the service, a target that cannot be met is no fault.
    """
    each = [dataclasses.replace(owner, shortfall_price=float(is_service)) for owner in (*owners, *later)]
    extents = [owner.problem().extent() for owner in counted(each, "finding the bounds: step")]
    priced = [extent for extent in extents if extent.price_min <= extent.price_max]
    span = max(extent.range for extent in extents)
    demand = sum(abs(value) for owner in owners for value in owner.demand) / len(owners) / owners[0].periods
    response = max(extent.response for extent in extents)
    responses = [unit.a**2 / (2 * unit.c2) for owner in owners for unit in owner.spec.units_of(Generator) if unit.c2]
    room = headroom(owners)
    return Bounds(
        price_min=coarse(min((extent.price_min for extent in priced), default=0.0), up=False),
        price_max=coarse(max((extent.price_max for extent in priced), default=1.0), up=True),
        range_max=coarse(span or demand or 1.0, up=True),
        demand_scale=coarse(demand or span or 1.0, up=True),
        response_max=coarse(response or 1.0, up=True) if response <= MAX_NUMBER else None,
        response_min=coarse(min(responses), up=False) if responses else None,
        headroom=None if room is None else coarse(max(room, 0.0), up=False),
    )


def for_the_service(network: Network) -> Network:
    """Widen the price bounds that today's data gave, since a service's prices may later fall below zero or spike."""
    bounds = network.bounds
    solver = network.solver
    size = max(abs(bounds.price_min), abs(bounds.price_max)) or 1.0
    middle = (bounds.price_min + bounds.price_max) / 2
    wider = replace(bounds, price_min=-size, price_max=min(_SPIKE * size, MAX_NUMBER))
    start_price = middle if solver.start_price is None else solver.start_price
    return replace(network, bounds=wider, solver=replace(solver, start_price=start_price))


def new_solver(bounds: Bounds) -> Solver:
    """The solver settings of a new network. A file without these keys behaves as it did before they existed."""
    size = max(abs(bounds.price_min), abs(bounds.price_max)) or 1.0
    return Solver(search="auto", stand_ins=True, tie_break=coarse(_TIE_BREAK * size, up=True))


def headroom(owners: Sequence[Owner]) -> float | None:
    """How far demand may move before the units' limits alone fail it, if that is known."""
    periods = owners[0].periods
    above = [0.0] * periods
    below = [0.0] * periods
    for owner in owners:
        drawn = [-load for load in owner.demand]
        for sides in [*(unit.firm_supply(periods, owner.hours) for unit in owner.spec.units()), (drawn, drawn)]:
            if sides is None:
                return None
            for period, ends in enumerate(zip(*sides, strict=True)):
                above[period] += max(ends)
                below[period] -= min(ends)
    return min(above + below)
