"""The systems that `dmac init --example` makes."""

import math
import random
from collections.abc import Callable

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac.systems.street import neighbours, street
from dmac_protocol.grid_schema import Limit

# c2, c1 and pmax of the five generators commonly used for the IEEE 14-bus dispatch example.
_GENERATORS = ((0.04, 2.0, 80.0), (0.03, 3.0, 90.0), (0.035, 4.0, 70.0), (0.03, 4.0, 70.0), (0.04, 2.5, 80.0))
_DEMAND = 16.5

SOURCE_NOTE = (
    "The paper prints no generator table. Costs and limits are those of the five generators commonly "
    "used for the IEEE 14-bus dispatch example, repeated."
)


def microgrids(size: int) -> list[AgentData]:
    """One generator and 16.5 MW of demand each, so 231 MW for fourteen."""
    width = max(len(str(size)), 2)
    units = [dict(zip(("c2", "c1", "pmax"), _GENERATORS[number % 5], strict=True)) for number in range(size)]
    return [{"id": f"mg{n:0{width}}", "demand": _DEMAND, "generator": [unit]} for n, unit in enumerate(units, 1)]


def paper(size: int, rng: random.Random) -> Draft:
    agents = microgrids(size)
    for agent in agents:
        agent["generator"][0]["a"] = round(rng.uniform(0.8, 1.2), 3)
    draft = draft_from(agents, "the example")
    draft.notes.append(SOURCE_NOTE)
    return draft


def emissions(size: int, rng: random.Random) -> Draft:
    agents = microgrids(size)
    for agent in agents:
        agent["generator"][0]["emission"] = [[round(rng.uniform(2, 8), 2), round(rng.uniform(0.02, 0.04), 4)]]
    return draft_from(agents, "the example")


def day_ahead(size: int, rng: random.Random) -> Draft:
    """A day of 24 hours, with renewables, batteries and flexible loads.

    Made-up profiles: a morning and an evening peak, sun at noon, and wind that drops by day.
    """

    def bump(hour: int, centre: float, width: float) -> float:
        return math.exp(-(((hour - centre) / width) ** 2))

    def profile(peak: float, shape: Callable[[int], float]) -> list[float]:
        return [round(peak * shape(hour), 2) for hour in range(24)]

    agents = microgrids(size)
    for number, agent in enumerate(agents):
        agent["demand"] = profile(rng.uniform(22, 32), lambda h: 0.5 + 0.25 * bump(h, 8, 2.5) + 0.6 * bump(h, 19, 3))
        agent["generator"][0] |= {"name": "turbine", "ramp": 6.0}
        if number % 3 == 0:
            sun = profile(rng.uniform(35, 55), lambda h: max(math.sin(math.pi * (h - 6) / 13), 0.0))
            agent["renewable"] = [{"name": "solar", "available": sun}]
        elif number % 3 == 1:
            wind = profile(rng.uniform(6, 12), lambda h: 1 - 0.6 * bump(h, 14, 5))
            agent["renewable"] = [{"name": "wind", "available": wind}]
        if number % 2 == 0:
            store = {"power": 8.0, "energy": 30.0, "efficiency": 0.95, "start": 12.0, "wear": 0.1}
            agent["battery"] = [{"name": "battery", **store}]
        if number % 4 == 1:
            agent["flexible_load"] = [{"name": "pumps", "energy": 40.0, "pmax": 6.0, "c2": 0.02}]
    return draft_from(agents, "the example", periods=24)


def general(size: int, rng: random.Random) -> Draft:
    """p = 3, m = 2: a turbine, a combined heat and power unit and a boiler meet power and heat demand."""
    agents: list[AgentData] = []
    for agent in microgrids(size):
        turbine = agent["generator"][0]
        block = {
            "name": "turbine, chp, boiler",
            "coupling": [[1.0, 1.0, 0.0], [0.0, round(rng.uniform(0.6, 1.2), 2), 1.0]],
            "lower": [0.0, 1.0, 0.0],
            "upper": [turbine["pmax"], 20.0, 30.0],
            "c2": [[turbine["c2"], 0.01, 0.0], [0.01, 0.06, 0.005], [0.0, 0.005, 0.05]],
            "c1": [turbine["c1"], round(rng.uniform(4, 5), 2), round(rng.uniform(1, 2), 2)],
            "at_most": [[1.0, 1.0, 0.0, 22.0]],
        }
        agents.append({"id": agent["id"], "demand": [_DEMAND, round(rng.uniform(10, 16), 1)], "block": [block]})
    return draft_from(agents, "the example", periods=2)


def feeder(size: int, rng: random.Random) -> Draft:
    """A day on which the owners with solar roofs would export more than their feeder carries."""
    draft = day_ahead(size, rng)
    ids = [spec.id for spec in draft.specs[::3]]
    draft.limits = [Limit(name="north feeder", owners=ids, import_max=5.0 * len(ids), export_max=8.0 * len(ids))]
    return draft


EXAMPLES: dict[str, Callable[[int, random.Random], Draft]] = {
    "paper": paper,
    "day-ahead": day_ahead,
    "general": general,
}
EXAMPLES |= {"emissions": emissions, "feeder": feeder, "street": street, "suppliers": neighbours}
