"""An owner's dispatch when it plans alone: on its own tariff, or with its trade with the others fixed."""

from collections.abc import Iterable
from dataclasses import replace

from msgspec.structs import replace as changed

from dmac_agent.economics.owner import Owner, supply_of
from dmac_agent.units.base.unit import Context, UnitOutput, series
from dmac_agent.units.grid import Grid
from dmac_agent.vectors import as_vector
from dmac_protocol.network import Bounds

_DEARER = 20.0
_TOKEN = 1e-4
"""Of the largest public price."""


def best_alone(owner: Owner, bounds: Bounds) -> list[UnitOutput]:
    """The cheapest dispatch with no community. An owner with a supplier trades with that supplier."""
    units = owner.spec.units()
    if len(units) == 1 and units[0].is_connection:  # There is nothing to choose, so no solver is loaded.
        return owner.outputs([owner.demand])
    return with_meter(owner, _closest(owner, bounds, [0.0] * owner.periods))


def worth_exporting(sell: Iterable[float], owner: Owner, bounds: Bounds) -> list[float]:
    """These selling prices, with a token one in place of 0. Otherwise a plan could as well switch the roof off."""
    token = _TOKEN * (max(abs(bounds.price_min), abs(bounds.price_max)) or 1.0) + owner.tie_break
    return [price or token for price in sell]


def dispatch_alone(owner: Owner, bounds: Bounds, net: list[float]) -> list[UnitOutput]:
    """The cheapest dispatch that exports `net`, or else comes closest."""
    behind_meter = owner.with_units(unit for unit in owner.spec.units() if not unit.is_meter)
    return with_meter(owner, _closest(behind_meter, bounds, net))


def best_after(owner: Owner, bounds: Bounds, first_net: float) -> list[UnitOutput]:
    """The cheapest dispatch with no community, for an owner whose meter exports `first_net` in the first period."""
    held = owner.with_units(
        unit.after_importing(-first_net, owner.periods) if isinstance(unit, Grid) else unit
        for unit in owner.spec.units()
    )
    return _closest(held, bounds, [first_net] + [0.0] * (owner.periods - 1))


def with_meter(owner: Owner, outputs: list[UnitOutput]) -> list[UnitOutput]:
    """These outputs, with the supplier's set to all that the other units leave, as a real meter shows it."""
    supplier = owner.spec.own_supplier
    if supplier is None:
        return outputs
    others = [each for each in outputs if each.kind != supplier.kind]
    imports = [demand - supply for demand, supply in zip(owner.demand, supply_of(others, owner.periods), strict=True)]
    place = owner.spec.units().index(supplier)
    label = list(owner.spec.labels())[place]
    meter = supplier.describe(label, imports, Context(owner.periods, owner.hours, owner.folder))
    return [*others[:place], meter, *others[place:]]


def _closest(owner: Owner, bounds: Bounds, net: list[float]) -> list[UnitOutput]:
    """The cheapest dispatch that meets the demand and supplies `net` more, in the first periods above all.

    What the units cannot meet goes through a made-up connection, at a price far above any cost.
    """
    demand = [own + more for own, more in zip(owner.demand, net, strict=True)]
    owner = replace(owner, shortfall_price=0.0)  # Its car is charged, and its house is warm, even off the plan.
    spec = changed(owner.spec, demand=demand, import_max=None, export_max=None)
    periods = owner.periods
    behind_meter = replace(owner, spec=spec).with_units(unit for unit in spec.units() if not unit.is_meter)
    if not behind_meter.spec.units():
        return with_meter(replace(owner, spec=spec), [])
    own = behind_meter.problem()
    extent = own.extent()
    room = 2 * (extent.range + max(abs(low - need) for low, need in zip(own.origin, demand, strict=True))) or 1.0
    prices = [bounds.price_min, bounds.price_max, *(unit.hidden_price for unit in spec.units())]
    if extent.price_min <= extent.price_max:
        prices += [extent.price_min, extent.price_max]
    if supplier := spec.own_supplier:
        prices += [price for tariff in supplier.tariffs(periods) for price in tariff]
    penalties = [_DEARER * (max(map(abs, prices)) or 1.0) * (2 - period / periods) for period in range(periods)]
    slack = Grid(buy=penalties, sell=[-each for each in penalties], import_max=room, export_max=room)
    if supplier:
        exporting = changed(supplier, sell=worth_exporting(series(supplier.sell, periods), owner, bounds))
        spec = spec.with_units([*behind_meter.spec.units(), exporting, slack])
    else:
        spec = changed(spec.with_units([*spec.units(), slack]), import_max=0.0, export_max=0.0)
    # The token price on a battery's losses is a share of the bounds' span, and must not vanish beside the penalty.
    problem = replace(owner, spec=spec).problem(changed(bounds, price_min=-penalties[0], price_max=penalties[0]))
    problem.respond(as_vector([0.0] * periods), 0.0)
    pairs = zip(spec.units(), problem.values(), strict=True)
    return owner.outputs([x for unit, x in pairs if unit is not slack])
