"""Low-voltage feeders of SimBench as communities: one owner for each bus with a load, roof or battery, and the mains.

    .venv/bin/pip install --no-deps simbench==1.6.3    # only its data are read
    .venv/bin/python scripts/feeders.py FOLDER LV1.101 110 [DAYS]

Loads, roofs, batteries and transformers are SimBench's scenario 2 (Meinecke et al., Energies 13(12), 2020), under the
Open Database License. The tariff and the batteries' wear are made up.
"""

import importlib.util
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec.structs import replace

from dmac.systems import build
from dmac.systems.draft import AgentData, Draft, draft_from
from dmac_protocol.slots import DAY, label_of, parse_instant

FEEDERS = ("LV1.101", "LV2.101", "LV3.101", "LV4.101", "LV5.201", "LV6.201")

_PER_DAY = 96
_TARIFF = {0: 265, 5: 270, 8: 335, 13: 180, 16: 255, 19: 400, 22: 290, 24: 265}
"""$/MWh at these hours, and straight between them."""


def unavailable() -> str | None:
    """What to do to get SimBench's data, or None if they are installed."""
    return None if importlib.util.find_spec("simbench") else "run `.venv/bin/pip install --no-deps simbench==1.6.3`"


@cache
def _table(name: str) -> pd.DataFrame:
    (package,) = importlib.util.find_spec("simbench").submodule_search_locations
    return pd.read_csv(Path(package, "networks", "1-complete_data-mixed-all-2-sw", f"{name}.csv"), sep=";")


def feeder(name: str, day: int, days: int = 1) -> Draft:
    """One feeder over so many days of quarter hours. `day` counts from 0, in SimBench's year."""
    rng = np.random.default_rng(day)
    first = day * _PER_DAY
    periods = days * _PER_DAY

    def rows(table: str) -> list:
        return list(_table(table).query("subnet == @name", local_dict={"name": name}).itertuples())

    def profile(table: str, column: str, peak: float) -> np.ndarray:
        return peak * _table(table)[column].to_numpy()[first : first + periods]

    buses: defaultdict[str, AgentData] = defaultdict(lambda: {"demand": np.zeros(periods)})
    for load in rows("Load"):
        buses[load.node]["demand"] += profile("LoadProfile", f"{load.profile}_pload", load.pLoad)
    for roof in rows("RES"):
        sun = profile("RESProfile", roof.profile, roof.pRES).round(6)
        buses[roof.node].setdefault("renewable", []).append({"available": sun.tolist()})
    for store in rows("Storage"):
        sizes = {"power": -store.pMin, "energy": store.eStore, "start": store.eStore / 2, "efficiency": store.etaStore}
        buses[store.node].setdefault("battery", []).append(sizes | {"wear": float(rng.integers(10, 41))})
    agents = [
        own | {"id": f"bus{bus.split()[-1]}", "demand": own["demand"].round(6).tolist()}
        for bus, own in sorted(buses.items())
    ]
    hours = np.arange(periods) / 4 % 24
    tariff = np.interp(hours, list(_TARIFF), list(_TARIFF.values())) + rng.normal(0, 6, periods)
    rating = float(rows("Transformer")[0].type.split()[0])
    mains = {"buy": tariff.round(1).tolist(), "sell": 80.0, "import_max": rating, "export_max": rating}
    draft = draft_from([*agents, {"id": "mains", "demand": 0.0, "grid": [mains]}], name, periods, 24 / _PER_DAY)
    start = parse_instant("2026-01-01T00:00Z") + day * DAY
    draft.times = [label_of(start + period * DAY // _PER_DAY) for period in range(periods)]
    return draft


def town(owners: int, day: int) -> Draft:
    """So many owners, from the feeders in turn and then from their later days, all behind one mains."""
    specs = []
    rating = 0.0
    for turn in range(owners):
        draft = feeder(FEEDERS[turn % len(FEEDERS)], day + turn // len(FEEDERS))
        *homes, mains = draft.specs
        specs += [replace(home, id=f"street{turn}-{home.id}") for home in homes]
        rating += mains.grid[0].import_max
        if len(specs) >= owners - 1:
            break
    grid = replace(mains.grid[0], import_max=rating, export_max=rating)
    draft.specs = [*specs[: owners - 1], replace(mains, grid=[grid])]
    return draft


if __name__ == "__main__":
    if reason := unavailable():
        sys.exit(reason)
    build.save(build.design(feeder(sys.argv[2], *map(int, sys.argv[3:])), privacy="exact"), Path(sys.argv[1]))
