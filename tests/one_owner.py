"""One owner that plans slot after slot, with no socket."""

import numpy as np

from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac.systems.horizon import over_horizon
from dmac.systems.importers import service_tables
from dmac_agent.service.inputs import Inputs
from dmac_agent.service.planning import Agreement, Planner
from dmac_protocol.network import load_network
from dmac_protocol.slots import Span, Timetable, label_of, parse_instant
from support import saved

START, HOUR = parse_instant("2026-01-05T00:00Z"), 3_600_000
STORE = {"name": "store", "power": 2.0, "energy": 10.0, "start": 5.0, "min_level": 2.0}
ENGINE = {"name": "engine", "c2": 0.1, "c1": 1.0, "pmax": 20.0}


class Site:
    """One owner, who is offered the same prices in each slot."""

    def __init__(self, folder, **units):
        other = {"id": "b", "demand": 0.0, "generator": [{"c1": 9.0, "pmax": 50.0}]}
        if "supplier" in units:
            other["supplier"] = [{"buy": 9.0}]
        draft = draft_from([{"id": "a", "demand": 3.0, **units}, other], "test", 4, checked=False)
        system = saved(build.design(over_horizon(draft, 4, "test"), privacy="none"), folder)
        self.folder, self.network, self.plans = system / "agents" / "a", load_network(system), []
        self.inputs = Inputs(self.folder, "a", self.network, service_tables)

    def plan(self, prices=None, hour=None, position=None):
        slot = START + HOUR * (len(self.plans) if hour is None else hour)
        self.found = self.inputs.at(slot)
        table = Timetable(self.network, Span(fast=True))
        planner = self.planner = Planner(self.folder, self.network, table, slot, self.found, self.plans[-2:])
        if prices:
            problem = planner.owner.problem()
            problem.respond(np.array(prices, float), 0.0)
        agreed = prices and planner.agreed(Agreement(["a", "b"], problem.values(), prices, {}, 0.0, []))
        self.plans.append(agreed or planner.fallback("why", position))
        return self.plans[-1]

    def write(self, name, header, *rows):
        lines = [f"{label_of(START + round(HOUR * hour))},{cells}" for hour, cells in rows]
        (self.folder / name).write_text("\n".join([f"time,{header}", *lines]))
