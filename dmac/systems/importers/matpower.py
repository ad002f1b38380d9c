"""A MATPOWER case as microgrids. Each load belongs to the owner of its nearest generator bus, and stays at its own."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac.systems.importers.branches import grid_of
from dmac.systems.importers.casefile import COLUMN, read_case
from dmac_protocol.errors import DmacError, name_some
from dmac_topologies.connectivity import parts

_ISOLATED = 4
_PIECEWISE = 1
_POLYNOMIAL = 2

Matrix = list[list[float]]


def import_case(path: Path, agents: int | None, per_unit: bool) -> Draft:
    """One agent for each generator bus; or for each of `agents` groups of them; or, `per_unit`, for each generator."""
    if path.suffix.lower() == ".mat":
        from dmac.systems.importers.matfile import read_mat

        case = read_mat(path)
    else:
        case = read_case(path)
    _check_shapes(case, path)
    live = {row[0]: row for row in case["bus"] if row[COLUMN["BUS_TYPE"]] != _ISOLATED}
    units: dict[float, list[dict[str, Any]]] = defaultdict(list)
    for number, (row, cost) in enumerate(zip(case["gen"], case["gencost"], strict=False), 1):
        if row[COLUMN["GEN_STATUS"]] > 0 and row[0] in live:
            limits = {"name": f"gen{number}", "pmin": row[COLUMN["PMIN"]], "pmax": row[COLUMN["PMAX"]]}
            units[row[0]].append(limits | _cost(cost, f"{path}: gencost row {number}"))
    if not units:
        raise DmacError(f"{path}: no generator is in service; set a GEN_STATUS to 1")
    buses = sorted(units)
    loads = {bus: row[COLUMN["PD"]] + row[COLUMN["GS"]] for bus, row in live.items()}
    nearest = _nearest_loads(loads, buses, case.get("branch", []))
    grid = grid_of(case, live)

    def agent(name: str, own: list[tuple[float, dict[str, Any]]], loads: dict[float, float]) -> AgentData:
        data = {"id": name, "demand": math.fsum(loads.values()), "generator": [unit for _, unit in own]}
        if grid:
            home = own[0][0]
            data["generator"] = [unit if bus == home else unit | {"bus": int(bus)} for bus, unit in own]
            data |= {
                "bus": int(home),
                "demand_at": [(int(bus), load) for bus, load in loads.items() if load and bus != home],
            }
        return data

    if per_unit:
        data = [
            agent(unit["name"], [(bus, unit)], {at: load / len(units[bus]) for at, load in nearest[bus].items()})
            for bus in buses
            for unit in units[bus]
        ]
    else:
        count = min(agents or len(buses), len(buses))
        groups = [buses[len(buses) * k // count : len(buses) * (k + 1) // count] for k in range(count)]
        data = [
            agent(
                f"mg{number:02}" if agents else f"bus{group[0]:.0f}",
                [(bus, unit) for bus in group for unit in units[bus]],
                {at: load for bus in group for at, load in nearest[bus].items()},
            )
            for number, group in enumerate(groups, 1)
        ]
    draft = draft_from(data, str(path))
    draft.grid = grid
    if grid is None:
        draft.no_grid_note = f"Left out: the branches, since {_why_no_grid(case)}."
        draft.notes.append(draft.no_grid_note)
    draft.notes += [*_left_out(case, len(live), units), *_islands(case, live, units)]
    if agents and len(data) < agents:
        draft.notes.append(f"The case has only {len(buses)} generator buses, so it has that many agents.")
    return draft


def _why_no_grid(case: dict[str, Matrix]) -> str:
    rows = enumerate(case.get("branch", ()), 1)
    status = COLUMN["BR_STATUS"]
    reactance = COLUMN["BR_X"]
    shorts = [str(number) for number, row in rows if len(row) > status and row[status] and not row[reactance]]
    if shorts:
        return f"row {name_some(shorts)} of mpc.branch has BR_X = 0; for --lines, give it a small reactance"
    return "they are missing, incomplete or cannot be worked out"


def _left_out(case: dict[str, Matrix], buses: int, units: dict[float, list[dict[str, Any]]]) -> list[str]:
    counts = {
        "generator(s) out of service": len(case["gen"]) - sum(map(len, units.values())),
        "isolated bus(es), with their loads": len(case["bus"]) - buses,
        "reactive cost(s)": len(case["gencost"]) - len(case["gen"]),
    }
    items = ["losses", *(f"{count} {what}" for what, count in counts.items() if count)]
    if "dcline" in case:
        items.append("DC lines")
    return [f"Left out: {'; '.join(items)}."]


def _islands(case: dict[str, Matrix], live: dict[float, list[float]], units: dict[float, Any]) -> list[str]:
    """A warning, if the grid falls into several parts that have generators or loads."""
    buses = list(live)
    status = COLUMN["BR_STATUS"]
    index = {bus: place for place, bus in enumerate(buses)}
    closed = [row for row in case.get("branch", []) if len(row) > 1 and (len(row) <= status or row[status] != 0)]
    edges = [(index[row[0]], index[row[1]]) for row in closed if row[0] in index and row[1] in index]
    islands = [[buses[place] for place in part] for part in parts(len(buses), edges)]
    islands = [each for each in islands if any(bus in units or live[bus][COLUMN["PD"]] for bus in each)]
    if len(islands) < 2 or "branch" not in case:
        return []
    unserved = [f"{bus:.0f}" for each in islands if not units.keys() & set(each) for bus in each]
    cut_off = f" No generator reaches the load at bus {name_some(unserved)}." if unserved else ""
    return [
        f"Warning: the grid falls into {len(islands)} islands, which count as one unless --lines is given.{cut_off}"
    ]


def _check_shapes(case: dict[str, Matrix], path: Path) -> None:
    if not case.get("gencost") and case.get("gen"):
        raise DmacError(f"{path}: the case has no costs (mpc.gencost), so there is nothing to dispatch; add them")
    for name, width in (("bus", COLUMN["GS"] + 1), ("gen", COLUMN["PMIN"] + 1), ("gencost", COLUMN["COST"])):
        if not case.get(name):
            raise DmacError(f"{path}: mpc.{name} is missing; give a MATPOWER case file")
        for number, row in enumerate(case[name], 1):
            if len(row) < width or (name != "gencost" and len(row) != len(case[name][0])):
                raise DmacError(f"{path}: {name} row {number} has too few or too many columns; correct it")
    if len(case["gencost"]) < len(case["gen"]):
        raise DmacError(f"{path}: gencost has fewer rows than gen; give each generator a cost")
    known = {row[0] for row in case["bus"]}
    if len(known) < len(case["bus"]):
        raise DmacError(f"{path}: a bus number stands twice in mpc.bus; give each bus its own")
    for number, row in enumerate(case["gen"], 1):
        if row[0] not in known or math.isnan(row[COLUMN["GEN_STATUS"]]):
            raise DmacError(f"{path}: gen row {number} has an unknown bus or status; correct it")


def _cost(row: list[float], place: str) -> dict[str, Any]:
    """A row of gencost as a generator's keys."""
    model = row[COLUMN["MODEL"]]
    count = row[COLUMN["NCOST"]]
    numbers = row[COLUMN["COST"] :]
    needed = count * (2 if model == _PIECEWISE else 1)
    if model not in (_PIECEWISE, _POLYNOMIAL) or not 0 <= needed <= len(numbers) or not count.is_integer():
        raise DmacError(f"{place}: MODEL must be 1 or 2, with as many numbers as NCOST says; correct it")
    numbers = numbers[: int(needed)]
    if model == _PIECEWISE:
        points = list(dict.fromkeys(zip(numbers[::2], numbers[1::2], strict=True)))
        return {"c0": points[0][1]} if len(points) == 1 else {"points": points}
    *higher, c2, c1, c0 = [0.0, 0.0, 0.0, *numbers]
    if any(higher):
        raise DmacError(f"{place}: the cost is cubic or higher; fit a quadratic or a piecewise-linear one")
    if c2 < 0:
        raise DmacError(f"{place}: c2 is negative, so the cost is not convex; fit a convex one")
    return {"c2": c2, "c1": c1, "c0": c0}


def _nearest_loads(
    loads: dict[float, float], sources: list[float], branches: Matrix
) -> dict[float, dict[float, float]]:
    """For each generator bus, the loads that are fewest branches from it, by bus.

    Loads that no generator reaches are dealt out among the generator buses.
    """
    neighbours = defaultdict(list)
    for first, second, *_ in (row for row in branches if len(row) > 1):
        neighbours[first].append(second)
        neighbours[second].append(first)
    nearest = {bus: bus for bus in sources}
    queue = list(sources)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in nearest:
                nearest[other] = nearest[bus]
                queue.append(other)
    shares: dict[float, dict[float, float]] = {bus: {} for bus in sources}
    for number, (bus, load) in enumerate(loads.items()):
        shares[nearest.get(bus, sources[number % len(sources)])][bus] = load
    return shares
