"""An owner's dispatch when its trade with the others is fixed."""

from dataclasses import replace

from msgspec.structs import replace as changed

from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.unit import UnitOutput
from dmac_agent.units.grid import Grid
from dmac_agent.vectors import as_vector
from dmac_protocol.network import Bounds

_DEARER = 20.0


def dispatch_alone(owner: Owner, bounds: Bounds, net: list[float]) -> list[UnitOutput]:
    """The cheapest that meets its demand and exports `net`, or else comes closest, in the first periods above all.

    What it cannot meet goes through a made-up connection, at a price far above any cost.
    """
    demand = [own + more for own, more in zip(owner.demand, net, strict=True)]
    owner = replace(owner, shortfall_price=0.0)  # Its car is charged, and its house is warm, even off the plan.
    spec, periods = changed(owner.spec, demand=demand, import_max=None, export_max=None), owner.periods
    if not spec.units():
        return []
    own = replace(owner, spec=spec).problem()
    extent = own.extent()
    room = 2 * (extent.range + max(abs(low - need) for low, need in zip(own.origin, demand, strict=True))) or 1.0
    prices = [bounds.price_min, bounds.price_max, *(unit.hidden_price for unit in spec.units())]
    prices += [extent.price_min, extent.price_max] if extent.price_min <= extent.price_max else []
    penalties = [_DEARER * (max(map(abs, prices)) or 1.0) * (2 - period / periods) for period in range(periods)]
    slack = Grid(buy=penalties, sell=[-each for each in penalties], import_max=room, export_max=room)
    islanded = replace(owner, spec=changed(spec.with_units([*spec.units(), slack]), import_max=0.0, export_max=0.0))
    # The token price on a battery's losses is a share of the bounds' span, and must not vanish beside the penalty.
    problem = islanded.problem(changed(bounds, price_min=-penalties[0], price_max=penalties[0]))
    problem.respond(as_vector([0.0] * periods), 0.0)
    pairs = zip(islanded.spec.units(), problem.values(), strict=True)
    return owner.outputs([x for unit, x in pairs if unit is not slack])
