"""Made-up communities for tests and the benchmark: roofs, batteries, ramped engines, a tariff that dips below 0."""

import csv
import math
import random
from pathlib import Path

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac_protocol.schema import essence
from dmac_protocol.slots import label_of, length_of

_COLUMNS = {"available": "pmax", "power": "pmax", "wear": "c1"}


def _bell(hour: float, centre: float, width: float) -> float:
    return math.exp(-(((hour - centre) / width) ** 2))


def community(seed: int, per_day: int = 24, scale: float = 1.0, owners: int | None = None, days: int = 1) -> Draft:
    """A few microgrids and last the utility, over whole days. `scale` is 1 for owners of a few MW."""
    rng = random.Random(seed)
    hours = 24 / per_day
    clock = [(period + 0.5) * hours % 24 for period in range(per_day * days)]

    def peak_at(centre: float, width: float) -> list[float]:
        return [_bell(hour, centre, width) for hour in clock]

    morning = peak_at(8, 2)
    noon = peak_at(13, 2)
    evening = peak_at(19, 2.5)
    sun = [max(math.sin(math.pi * (hour - 6) / 12), 0.0) for hour in clock]

    def size(low: float, high: float) -> float:
        return scale * round(rng.uniform(low, high), 3)

    def varied(height: float, shape: list[float], spread: float) -> list[float]:
        return [round(height * value * rng.uniform(1 - spread, 1), 9) for value in shape]

    def microgrid(number: int) -> AgentData:
        homes = [0.35 + 0.3 * early + 0.65 * late for early, late in zip(morning, evening, strict=True)]
        data: AgentData = {"id": f"mg{number}", "demand": varied(size(2, 6), homes, 0.1)}
        data["renewable"] = [{"name": "roofs", "available": varied(size(2, 8), sun, 0.2)}]
        if rng.random() < 0.75:
            power = size(1, 5)
            wear = rng.choice([0.0, 2.0, 10.0])
            store = {"power": power, "energy": power * rng.uniform(2, 4), "efficiency": 0.95, "start": power}
            data["battery"] = [{"name": "store", "wear": wear, **store}]
        if rng.random() < 0.5:
            power = size(2, 5)
            data["generator"] = [{"c1": float(rng.randint(90, 300)), "pmax": power, "ramp": power * hours / 2}]
        if rng.random() < 0.3:
            data["flexible_load"] = [{"name": "pumps", "pmax": 2 * scale, "energy": 6 * scale * days}]
        return data

    agents = [microgrid(number) for number in range(1, owners or rng.randint(3, 6))]
    peak = max(map(sum, zip(*(agent["demand"] for agent in agents), strict=True)))
    tariff = [round(70 + 50 * late - 95 * mid + rng.gauss(0, 4), 2) for late, mid in zip(evening, noon, strict=True)]
    agents.append(
        {"id": "utility", "demand": 0.0, "generator": [{"c1": tariff, "pmin": -0.4 * peak, "pmax": 1.15 * peak}]}
    )
    return draft_from(agents, "the community", len(clock), hours)


def street(seed: int, owners: int = 14, per_day: int = 96, engines: bool = False) -> Draft:
    """Homes of a few kW, no two alike, and last the mains. Most have a roof, and every third a battery."""
    rng = random.Random(seed)
    clock = [(period + 0.5) * 24 / per_day for period in range(per_day)]

    def curve(size: float, *peaks: tuple[float, float], base: float = 0.0) -> list[float]:
        """A day's profile with some noise. Each peak is its hour and its width."""
        values = []
        for hour in clock:
            height = base + sum(_bell(hour, centre, width) for centre, width in peaks)
            values.append(round(size * height * rng.uniform(0.8, 1), 6))
        return values

    agents = []
    for number in range(1, owners):
        home: AgentData = {"id": f"home{number}", "demand": curve(rng.uniform(1e-3, 4e-3), (8, 2), (19, 3), base=0.3)}
        if rng.random() < 0.6:
            home["renewable"] = [{"available": curve(rng.uniform(3e-3, 9e-3), (13, 3))}]
        if number % 3 == 2:
            power = rng.uniform(3e-3, 10e-3)
            hours = rng.uniform(1.5, 3)
            losses = {"efficiency": rng.uniform(0.9, 0.98), "wear": rng.uniform(5, 40)}
            home["battery"] = [{"power": power, "energy": power * hours, "start": power * hours / 2, **losses}]
        if engines and number % 3 == 0:
            power = rng.uniform(2e-3, 6e-3)
            home["generator"] = [{"c1": rng.uniform(120, 300), "c2": rng.uniform(20, 60) / power, "pmax": power}]
        agents.append(home)
    tariff = [round(180 + more, 1) for more in curve(220, (8, 1.5), (19, 2.5), base=0.1)]
    rating = owners * rng.uniform(8e-3, 12e-3)
    agents.append(
        {
            "id": "mains",
            "demand": 0.0,
            "grid": [{"buy": tariff, "sell": 80.0, "import_max": rating, "export_max": rating}],
        }
    )
    return draft_from(agents, "the street", per_day, 24 / per_day)


def write_tables(draft: Draft, folder: Path, start: int) -> tuple[Path, Path]:
    """A table of units and one of dated profiles, as people would have them. A flexible load's energy is a day's."""
    units = []
    profiles = {}
    days = draft.periods * draft.hours / 24

    def cell(name: str, value: object) -> object:
        """A list goes among the profiles, and its cell holds the profile's name."""
        if not isinstance(value, list):
            return value
        profiles[name] = value
        return name

    for spec in draft.specs:
        units.append({"id": spec.id, "kind": "load", "demand": cell(f"homes-{spec.id}", spec.demand)})
        for label, unit in zip(spec.labels(), spec.units(), strict=True):
            kind = unit.kind
            row = {"id": spec.id, "name": label.split()[0], "kind": kind.split("_")[0]}
            for key, value in essence(unit).items():
                if kind == "flexible_load" and key == "energy":
                    value = value / days
                row.setdefault(_COLUMNS.get(key, key), cell(f"{key}-{spec.id}", value))
            units.append(row)

    times = [label_of(start + period * length_of(draft.hours)) for period in range(draft.periods)]
    rows = [dict(zip(("time", *profiles), row, strict=True)) for row in zip(times, *profiles.values(), strict=True)]
    for name, table in (("units.csv", units), ("profiles.csv", rows)):
        with (folder / name).open("w", newline="") as file:
            titles = dict.fromkeys(key for row in table for key in row)
            writer = csv.DictWriter(file, list(titles))
            writer.writeheader()
            writer.writerows(table)
    return folder / "units.csv", folder / "profiles.csv"
