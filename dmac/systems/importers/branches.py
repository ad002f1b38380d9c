"""A MATPOWER case's branches, as the grid of the DC model."""

import math

from dmac.systems.importers.casefile import COLUMN
from dmac_protocol.grid_schema import Branch, GridModel

_REFERENCE = 3


def grid_of(case: dict[str, list[list[float]]], live: dict[float, list[float]]) -> GridModel | None:
    """The case's grid, or None where the case does not say enough for flows.

    `live` holds the rows of the buses that are not isolated.
    """
    branches = []
    for number, row in enumerate(case.get("branch", ()), 1):
        if len(row) <= COLUMN["BR_STATUS"]:
            return None
        reactance, rating, tap, shift, status = (
            row[COLUMN[key]] for key in ("BR_X", "RATE_A", "TAP", "SHIFT", "BR_STATUS")
        )
        if status == 0 or row[0] not in live or row[1] not in live:
            continue
        if not (reactance and all(map(math.isfinite, (reactance, tap, shift, status))) and rating >= 0):
            return None
        branches.append(
            Branch(number, int(row[0]), int(row[1]), reactance * (tap or 1), shift, rating if rating < 1e9 else 0.0)
        )
    base = case.get("baseMVA", [[math.nan]])[0][0]
    if "branch" not in case or not all(bus.is_integer() and bus >= 0 for bus in live):
        return None
    if not base > 0 and any(branch.shift for branch in branches):
        return None
    buses = sorted(live, key=lambda bus: live[bus][COLUMN["BUS_TYPE"]] != _REFERENCE)
    return GridModel(base_mva=base if base > 0 else 100.0, buses=list(map(int, buses)), branches=branches)
