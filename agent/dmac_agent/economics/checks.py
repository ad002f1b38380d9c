"""Reading an agent file, and refusing one that cannot be dispatched. Messages name fields, never their values."""

import math
from itertools import pairwise
from pathlib import Path

from dmac_agent.economics.agent_file import (
    AgentSpec,
    Battery,
    Block,
    Generator,
    Grid,
    Renewable,
    Unit,
    piecewise_cost,
    series,
)
from dmac_agent.economics.best_response import needs_solver
from dmac_protocol.addresses import split_address
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.limits import MAX_CLOSED_FORM_VARIABLES, MAX_UNITS, MAX_VARIABLES
from dmac_protocol.network import Network
from dmac_protocol.schema import read_toml

# A piecewise cost may lie this far above its convex hull, relative to its size: rounding does that.
_DENT = 1e-4


def load_spec(folder: Path, agent_id: str, periods: int, hours: float) -> AgentSpec:
    path = folder / AGENT_FILE
    spec = read_toml(path, AgentSpec)
    if spec.id != agent_id:
        raise DmacError(f"{path}: id is not {agent_id!r}, whose folder this is; correct the id")
    check_spec(spec, periods, hours, str(path))
    return spec


def check_spec(spec: AgentSpec, periods: int, hours: float, source: str) -> None:
    if spec.listen is not None:
        split_address(spec.listen, f"{source}: listen")
    if spec.period_hours and not math.isclose(spec.period_hours, hours, rel_tol=1e-3):
        raise DmacError(
            f"{source}: period_hours is {spec.period_hours:g} here and {hours:g} in network.toml; ask the operator to "
            "assemble it with --period-hours, or write this file for the network's periods"
        )
    if spec.blur and not spec.generators:
        raise DmacError(f"{source}: blur applies to generators, and there is none; remove [blur]")
    if fault := _profile_fault(spec, periods):
        raise DmacError(f"{source}: {fault}")
    if any(len(series(part, periods)) != periods for _, part in spec.demand_at):
        raise DmacError(f"{source}: demand_at: the network has {periods} periods; give one value, or one a period")
    if spec.has_connection_limit and (
        spec.demand_at or any(spec.bus_of(unit) != spec.bus for *_, unit in spec.units())
    ):
        raise DmacError(f"{source}: import_max and export_max are for an owner at one bus; remove them")
    if spec.has_connection_limit and not any(spec.units()):
        for room, sign in ((spec.import_max, 1), (spec.export_max, -1)):
            if room is not None and any(
                sign * d > r for d, r in zip(series(spec.demand, periods), series(room, periods), strict=True)
            ):
                raise DmacError(f"{source}: demand passes import_max or export_max, and there is no unit to meet it")
    most = MAX_VARIABLES if needs_solver(spec) else MAX_CLOSED_FORM_VARIABLES
    if sum(_variables(unit, periods) for _, _, unit in spec.units()) > most:
        raise DmacError(f"{source}: more than {most:,} variables (about units × periods); split it into several agents")
    for number, (_, label, unit) in enumerate(spec.units()):
        if number >= MAX_UNITS:
            raise DmacError(f"{source}: more than {MAX_UNITS:,} units; merge some, or split the agent")
        if fault := unit_fault(unit, periods, hours):
            raise DmacError(f"{source}: {label}: {fault}")


def _variables(unit: Unit, periods: int) -> int:
    if isinstance(unit, Block):
        return len(unit.lower)
    if isinstance(unit, Generator):
        return periods * max(len(unit.points) - 1, 1)
    return periods * (2 if isinstance(unit, Battery | Grid) else 1)


def _profile_fault(table: AgentSpec | Unit, periods: int) -> str | None:
    for key in ("demand", "c1", "pmin", "pmax", "available", "buy", "sell", "import_max", "export_max"):
        count = len(series(getattr(table, key, None) or 0.0, periods)) if getattr(table, key, None) != [] else 0
        if count != periods:
            return f"{key} has {count} values and the network has {periods} periods; give one, or one a period"
    return None


def unit_fault(unit: Unit, periods: int, hours: float) -> str | None:
    """What is wrong with a unit and how to mend it, or None."""
    if isinstance(unit, Block):
        return _block_fault(unit, periods)
    if isinstance(unit, Battery):
        return _battery_fault(unit, periods * hours)
    if fault := _profile_fault(unit, periods):
        return fault
    if isinstance(unit, Renewable):
        return "available is negative; give 0 or more" if min(series(unit.available, periods)) < 0 else None
    if isinstance(unit, Grid):
        return _grid_fault(unit, periods)
    lows, highs = series(unit.pmin, periods), series(unit.pmax, periods)
    if any(low > high for low, high in zip(lows, highs, strict=True)):
        return "pmin is above pmax; lower pmin or raise pmax"
    if isinstance(unit, Generator):
        return _generator_fault(unit, lows, highs)
    if not sum(lows) * hours - 1e-9 <= unit.energy <= sum(highs) * hours + 1e-9:
        return "energy cannot be consumed between pmin and pmax; change energy or the limits"
    return None


def _generator_fault(unit: Generator, lows: list[float], highs: list[float]) -> str | None:
    if not 1e-6 <= abs(unit.a) <= 1e6:
        return "a must be between 1e-6 and 1e6 in size; remove the unit if it adds nothing to the balance"
    if any(rate * limit > 50 for _, rate in unit.emission for limit in (*lows, *highs)):
        return "emission: exp(λ·x) is astronomical within the limits; give λ per MW"
    if len(unit.points) == 1 or any(left[0] >= right[0] for left, right in pairwise(unit.points)):
        return "points needs two or more pairs in order of rising MW; sort them, and drop repeats"
    size = max((abs(cost) for _, cost in unit.points), default=0.0)
    for number, (output, cost) in enumerate(unit.points, 1):
        if cost - piecewise_cost(unit.points, output) > _DENT * size:
            return f"points: the cost is not convex at point {number}; make the slopes rise from each to the next"
    if unit.ramp is not None:
        low, high = (lows[0], highs[0]) if unit.initial is None else (unit.initial, unit.initial)
        for period, limits in enumerate(zip(lows, highs, strict=True), 1):
            low, high = max(low - unit.ramp, limits[0]), min(high + unit.ramp, limits[1])
            if low > high + 1e-9:
                return f"ramp is too low to reach the limits of period {period}; raise it, or change initial"
    return None


def _grid_fault(unit: Grid, periods: int) -> str | None:
    exports = series(unit.export_max, periods)
    if min(*exports, *series(unit.import_max, periods)) < 0:
        return "import_max or export_max is negative; give both as 0 or more"
    prices = zip(series(unit.buy, periods), series(unit.sell, periods), exports, strict=True)
    for period, (buy, sell, export) in enumerate(prices, 1):
        if export and sell > buy:
            return f"sell is above buy in period {period}, so it would pay to do both at once; lower sell"
    return None


def _battery_fault(unit: Battery, hours: float) -> str | None:
    lowest, highest = unit.final_levels
    if max(unit.start, highest) > unit.energy:
        return "start or end is above energy; give levels in MWh, within the capacity"
    if min(unit.start, lowest) < unit.min_level:
        return "start or end is below min_level; raise it, or lower min_level"
    reach = unit.power * hours
    if highest < unit.start - reach / unit.efficiency or lowest > unit.start + reach * unit.efficiency:
        return "end cannot be reached from start at this power; bring them closer"
    return None


def _block_fault(unit: Block, periods: int) -> str | None:
    size = len(unit.lower)
    for key, rows, height, width in (
        ("coupling", unit.coupling, periods, size),
        ("upper", [unit.upper], 1, size),
        ("c1", [unit.c1 or unit.lower], 1, size),
        ("c2", unit.c2, size if unit.c2 else 0, size),
        ("at_most", unit.at_most, len(unit.at_most), size + 1),
        ("equal", unit.equal, len(unit.equal), size + 1),
    ):
        if len(rows) != height or any(len(row) != width for row in rows):
            return f"{key} has the wrong shape; with {size} lower limits it needs {height} × {width} numbers"
    if any(low > high for low, high in zip(unit.lower, unit.upper, strict=True)):
        return "lower is above upper; correct the limits"
    if unit.c2:
        import numpy as np

        matrix = np.array(unit.c2)
        slack = 1e-10 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            return "c2 is not symmetric and positive semidefinite, so the cost is not convex; correct it"
    return None


def check_place(spec: AgentSpec, network: Network, source: str) -> None:
    """Refuse an owner whose buses or connection limit do not go with the network."""
    if spec.has_connection_limit and network.privacy.mode not in ("exact", "none"):
        raise DmacError(
            f"{source}: import_max and export_max would let demand show through the noise of "
            f"{network.privacy.mode} mode; use --privacy exact, or remove them"
        )
    if grid := network.watched_grid:
        if not {spec.bus, *(bus for bus, _ in spec.demand_at)} <= set(grid.buses):
            raise DmacError(
                f"{source}: bus or demand_at is missing, or not among grid.buses in network.toml; correct it"
            )
        if not {spec.bus_of(unit) for *_, unit in spec.units()} <= set(network.member(spec.id).buses):
            raise DmacError(
                f"{source}: a unit's bus is not among this agent's buses in network.toml; add it there "
                "(`dmac network refresh` does that where all files are at hand)"
            )
