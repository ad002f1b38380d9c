"""The bill of a grid connection that the members share, as its holder works it out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from dmac_agent.bills import Energy, Tariff
from dmac_agent.units.grid import Grid
from dmac_protocol.settlement_terms import Terms

_LIKELY_LOSSES = 0.1
"""Of the energy at the members' meters. A connection's meter that is further from their sum draws a warning."""


class Peak(Struct):
    """One month's highest import within a statement's span, in MW."""

    month: str
    highest: float
    billed: float
    """The part of the month's peak that this statement charges for. Other statements of that month have the rest."""


class ConnectionBill(NamedTuple):
    flows: list[Energy]
    by_slot: list[float]
    """In $. A month's peak charge stands in the slot of its highest import."""
    peaks: list[Peak]
    peak_charge: float

    @property
    def cents(self) -> int:
        return round(100 * math.fsum(self.by_slot))


def connection_bill(
    connection: Grid, terms: Terms, flows: list[Energy], tariffs: Sequence[Tariff], earlier: Sequence[Peak]
) -> ConnectionBill:
    """What the supplier charges for these flows, with each month's peak.

    `earlier` are the peaks on the holder's statements for other slots, so that no month's is charged twice.
    """
    by_slot = [tariff.cost_of(flow) for tariff, flow in zip(tariffs, flows, strict=True)]
    places_by_month: dict[str, list[int]] = {}
    for place, start in enumerate(terms.starts):
        year, month = connection.month_of(start)
        places_by_month.setdefault(f"{year}-{month:02}", []).append(place)
    peaks = []
    for name, places in places_by_month.items() if connection.peak else ():
        worst = max(places, key=lambda place: flows[place].imported)
        highest = flows[worst].imported / terms.hours
        others = [peak for peak in earlier if peak.month == name]
        billed = max([highest, *(peak.highest for peak in others)]) - math.fsum(peak.billed for peak in others)
        by_slot[worst] += connection.peak * billed
        peaks.append(Peak(name, highest, billed))
    return ConnectionBill(flows, by_slot, peaks, connection.peak * math.fsum(peak.billed for peak in peaks))


def meter_warnings(flows: Sequence[Energy], members: Sequence[Energy]) -> list[str]:
    """A warning if the connection's own meter does not fit the sum of the members'."""
    if _difference(flows, members) <= _LIKELY_LOSSES * math.fsum(map(sum, members)):
        return []
    return ["the connection's meter differs from the sum of the members' by over a tenth, and the bill follows it"]


def seems_swapped(flows: Sequence[Energy], members: Sequence[Energy]) -> bool:
    """Whether a connection's meter that draws a warning would draw none with its import and export swapped."""
    swapped = [Energy(flow.exported, flow.imported) for flow in flows]
    return bool(meter_warnings(flows, members)) and not meter_warnings(swapped, members)


def _difference(flows: Sequence[Energy], members: Sequence[Energy]) -> float:
    return math.fsum(abs(flow.net - joint.net) for flow, joint in zip(flows, members, strict=True))
