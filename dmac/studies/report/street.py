"""The report's comparison of a street with its homes each on their own."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dmac.studies.baselines import baselines
from dmac.studies.report import charts
from dmac.studies.report.sections import MOST_ACCOUNTS, Section
from dmac_agent.economics.owner import Owner
from dmac_protocol.network import Network


def street_sections(
    network: Network, owners: Sequence[Owner], bills: Mapping[str, float], drawn: Sequence[float], times: Sequence[str]
) -> list[Section]:
    """`drawn` is what the connection imports in each period."""
    found = baselines(network, owners) if 1 < len(owners) <= MOST_ACCOUNTS and len(drawn) > 1 else None
    if found is None:
        return []
    shown, costs = (
        network.shown,
        {name: (bill, found.alone[name].cost, found.on_arrival[name].cost) for name, bill in bills.items()},
    )
    together = ("all together", tuple(map(math.fsum, zip(*costs.values(), strict=True))))
    rows = [
        (name, *(f"{each:z,.2f}" for each in (bill, alone, alone - bill, on_arrival, on_arrival - bill)))
        for name, (bill, alone, on_arrival) in (*costs.items(), together)
    ]
    titles = "bill", "alone", "saves", "alone, charging on arrival", "saves"
    header = ("owner", *(f"{title} {shown.currency}" for title in titles))
    before = np.sum([each.drawn for each in found.on_arrival.values()], axis=0)
    curves = {
        "alone, charging on arrival": (shown.factor() * before).tolist(),
        "together": [shown.factor() * x for x in drawn],
    }
    peaks = f"Its peak is {shown.rough(before.max())} before, and {shown.rough(max(drawn))} after."
    caption = (
        "Alone, a home has the grid connection's tariff to itself, any peak charge included, and runs its own units as "
        "cheaply as it can. Charging on arrival, its car also takes full power until it has its target."
    )
    return [
        Section("The street's draw from the grid", peaks, charts.over_slots(curves, shown.unit(), times), True),
        Section("What each home saves", caption, "", True, header, rows),
    ]
