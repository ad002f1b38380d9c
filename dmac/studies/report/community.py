"""The report's comparison of a community with its members each on their own."""

import math
from collections.abc import Sequence

from dmac.studies.baselines import baselines, draw_on_arrival
from dmac.studies.report import charts
from dmac.studies.report.sections import MOST_ACCOUNTS, Section
from dmac.studies.schedule import BY_PLANS, Record
from dmac_agent.economics.owner import Owner
from dmac_protocol.network import Network

_WORTH = (
    "Each member's bill, wear included. With no community, it runs its units as cheaply as it can on its own tariff. "
    "With sharing alone, it runs them in the same way, and the members then settle with each other. Planning together "
    f"is the plan on this page. {BY_PLANS}"
)
_NO_TARIFF = (
    " A member with no tariff of its own is shown on the grid connection's, and has no saving here. To give it one, "
    "put buy and sell on the row of its load."
)


def community_sections(
    network: Network, owners: Sequence[Owner], accounts: Sequence[Record], drawn: Sequence[float], times: Sequence[str]
) -> list[Section]:
    """The sections that compare the community with going alone.

    `accounts` has one for each owner. `drawn` is what the only grid connection imports in each period, if any.
    """
    if not 1 < len(owners) <= MOST_ACCOUNTS:
        return []
    return [*_worth(network, owners, accounts), *_draw(network, owners, drawn, times)]


def _worth(network: Network, owners: Sequence[Owner], accounts: Sequence[Record]) -> list[Section]:
    found = baselines(network, owners)
    if found is None:
        return []
    bills: dict[str, tuple[float, float, float, float | None]] = {}
    for owner, account in zip(owners, accounts, strict=True):
        baseline = found[owner.spec.id]
        saving = account["saving"] if owner.spec.contract else None
        alone = baseline.cost if saving is None else account["cost_alone"]
        bills[owner.spec.id] = alone, alone - baseline.sharing_gain, account["bill"], saving
    totals = [None if None in column else math.fsum(column) for column in zip(*bills.values(), strict=True)]
    rows = [
        (name, *("–" if amount is None else f"{amount:z,.2f}" for amount in amounts))
        for name, amounts in [*bills.items(), ("in all", totals)]
    ]
    titles = "no community", "sharing alone", "planning together", "saving"
    header = ("member", *(f"{title} {network.shown.currency}" for title in titles))
    caption = _WORTH + _NO_TARIFF if None in totals else _WORTH
    return [Section("Is it worth it for us?", caption, "", True, header, rows)]


def _draw(network: Network, owners: Sequence[Owner], drawn: Sequence[float], times: Sequence[str]) -> list[Section]:
    before = draw_on_arrival(network, owners) if len(drawn) > 1 else None
    if before is None:
        return []
    shown = network.shown
    curves = {
        "alone, charging on arrival": (shown.factor() * before).tolist(),
        "together": [shown.factor() * power for power in drawn],
    }
    caption = (
        f"Its peak is {shown.rough(before.max())} before, and {shown.rough(max(drawn))} after. Before, each home plans "
        "alone, and its car takes full power until it has its target."
    )
    return [Section("The street's draw from the grid", caption, charts.over_slots(curves, shown.unit(), times), True)]
