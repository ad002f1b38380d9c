"""Serves the street behind its one connection, settles it by meters, and checks what the holder is paid."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from dmac.systems import build
from dmac.systems.horizon import over_horizon
from dmac.systems.street import street
from dmac_agent.storage.plans import plans_in
from dmac_protocol.layout import agent_folder
from dmac_protocol.slots import parse_instant
from harness.settlement_month import statements
from harness.supplier_week import dmac, write_meter

HOUR = 3_600_000
_MISS = 0.3
"""The standard deviation of a meter from its plan, kW."""


def play(system, slots=743, homes=12, first="2026-02-28T23:00Z"):
    """Serves and settles the street. Returns the supplier's bill, worked out from the meters, beside the payments."""
    whole = street(homes, random.Random(0), first=datetime.fromisoformat(first), days=slots / 24 + 1)
    draft = over_horizon(whole, 24, "the street")
    build.save(build.design(draft, privacy="exact"), system, draft.forecasts)
    served = dmac("serve", system, "--fast", f"--slots={slots}")

    *members, holder = whole.specs
    rng = np.random.default_rng(0)
    start = parse_instant(first)
    drawn = np.zeros(slots)
    for spec in members:
        folder = agent_folder(system, spec.id)
        planned = [1000 * plans_in(folder).get(start + HOUR * slot).net[0] for slot in range(slots)]
        meter = (planned + rng.normal(0, _MISS, slots)).round(3)
        write_meter(folder, start, HOUR, meter)
        drawn -= meter / 1000
    dmac("settle", system, f"--start={first}", f"--slots={slots}")

    (grid,) = holder.grid
    months = np.array([datetime.fromisoformat(each).astimezone(ZoneInfo(grid.timezone)).month for each in whole.times])
    peaks = [drawn[months[:slots] == month].max(initial=0.0) for month in set(months[:slots])]
    energy = drawn.clip(0) @ grid.buy[:slots] + drawn.clip(None, 0).sum() * grid.sell
    found = statements(system)
    savings = [found[spec.id]["saving"] for spec in members]
    return {
        "agreed": served["agreed"],
        "months": len(peaks),
        "supplier's bill": energy + grid.peak * sum(peaks),
        "of which the peak charge": grid.peak * sum(peaks),
        "payment": found[holder.id]["payment"],
        "remainder": sum(each["remainder"] for each in found.values()),
        "all payments": sum(round(100 * each["payment"]) for each in found.values()),
        "least saving": min(savings),
        "all savings": sum(savings),
    }
