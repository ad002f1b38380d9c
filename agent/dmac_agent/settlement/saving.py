"""What a member really paid in each slot, beside what its best plan alone would have cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dmac_agent.bills import Comparison, Course, Energy, Tariff, peak_rises
from dmac_agent.settlement.records import Records
from dmac_agent.settlement.rules import Line

_FAR = 0.5
"""A meter is far from its plans if it misses them by this share of their energy."""
_NOTICEABLE = 1e-5
"""MWh."""


class Costs(NamedTuple):
    """A member's costs in one slot, in $."""

    supplier: float
    """What the member's own supplier charges for the energy that was not shared, and for any peak."""
    wear: float
    bill: float
    """Those two and the fees, less the earnings."""
    alone: float

    @property
    def saving(self) -> float:
        return self.alone - self.bill


class Doubt(NamedTuple):
    warning: str
    voids_saving: bool


def doubt_of(records: Records, lines: Sequence[Line]) -> Doubt | None:
    """Why the saving may be wrong. It assumes that the units followed the plans, which one meter cannot prove."""
    if all(unit.is_connection for unit in records.spec.units()):
        return None
    if any(each and each.status != "alone" and not each.comparison for each in records.trades):
        warning = "the saving is not known, since no plan alone was recorded for some agreed slots"
        return Doubt(warning, voids_saving=True)
    planned = [(line, trade.comparison) for line, trade in zip(lines, records.trades, strict=True) if trade]
    hours = records.terms.hours
    nets = [
        (line.slot.own.net, hours * plan.together.meter, hours * plan.alone.meter) for line, plan in planned if plan
    ]
    return doubt_from_meter(nets)


def doubt_from_meter(nets: Sequence[tuple[float, float, float]]) -> Doubt | None:
    """A doubt if the meter belies the plans.

    `nets` has each slot's export in MWh: by the meter, by the agreed plan, and by the plan alone.
    """
    steered = [(meter, plan, alone) for meter, plan, alone in nets if abs(plan - alone) > _NOTICEABLE]
    off_plan = math.fsum(abs(meter - plan) for meter, plan, _ in steered)
    off_alone = math.fsum(abs(meter - alone) for meter, _, alone in steered)
    if off_alone < _FAR * off_plan:
        return Doubt(
            "the saving is not known. The meter is much nearer to the plans alone than to the agreed plans, so the "
            "units seem not to have followed the agreed ones",
            voids_saving=True,
        )
    missed = math.fsum(abs(meter - plan) for meter, plan, _ in nets)
    if steered and missed > _FAR * math.fsum(abs(plan) for _, plan, _ in nets) + _NOTICEABLE:
        return Doubt(
            "the meter missed the plans by over half of their energy. The saving holds if weather and demand caused "
            "that, and is wrong if the units did not follow the plans",
            voids_saving=False,
        )
    return None


def costs_of(records: Records, lines: Sequence[Line], tariffs: Sequence[Tariff]) -> list[Costs]:
    """The member's costs in each slot, beside those of going alone.

    Going alone is taken to miss its plan by as much as the real meter missed the real plan. In a slot with no plan,
    the units are taken to have done what they would have done alone.
    """
    hours = records.terms.hours
    unplanned = Comparison(Course(0.0, 0.0, 0.0, 0.0), Course(0.0, 0.0, 0.0, 0.0), 0.0)
    plans = [trade.comparison if trade and trade.comparison else unplanned for trade in records.trades]
    meters = [line.slot.own for line in lines]
    meters_alone = [
        _shifted(meter, hours * (plan.alone.meter - plan.together.meter))
        for meter, plan in zip(meters, plans, strict=True)
    ]
    has_own_bill = records.network.settlement != "connection"
    peaks = _peak_charges(records, meters, plans[0].together.highest)
    peaks_alone = _peak_charges(records, meters_alone, plans[0].alone.highest)
    costs = []
    for place, (line, tariff, plan) in enumerate(zip(lines, tariffs, plans, strict=True)):
        supplier = tariff.cost_of(line.supplied) + peaks[place] if has_own_bill else 0.0
        bill = supplier + plan.together.wear + line.fees - line.earnings
        alone = tariff.cost_of(meters_alone[place]) + peaks_alone[place] + plan.alone.wear + plan.stored
        costs.append(Costs(supplier, plan.together.wear, bill, alone))
    return costs


def _shifted(meter: Energy, more_export: float) -> Energy:
    """What a meter would have shown with so much more export. What it showed in both directions stays."""
    both_ways = min(meter)
    net = Energy.of_net(meter.net + more_export)
    return Energy(net.imported + both_ways, net.exported + both_ways)


def _peak_charges(records: Records, meters: Sequence[Energy], highest_before: float) -> list[float]:
    contract = records.spec.contract
    terms = records.terms
    if contract is None or not contract.peak:
        return [0.0] * terms.slots
    months = [contract.month_of(start) for start in terms.starts]
    rises = peak_rises([meter.imported / terms.hours for meter in meters], months, {months[0]: highest_before})
    return [contract.peak * rise for rise in rises]
