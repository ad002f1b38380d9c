"""The private agent file. Error messages here name fields and never their values."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from dmac_protocol.addresses import split_address
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.limits import MAX_UNITS
from dmac_protocol.schema import Format, NonNegative, Number, Positive, Table, doc, read_toml

Profile = Number | list[Number]
Matrix = list[list[Number]]
UnitName = Annotated[str, doc("A label for results")]

# A piecewise cost may lie this far above its convex hull, relative to its size: rounding does that.
_DENT = 1e-4


class Generator(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    c2: Annotated[NonNegative, doc("Cost is c2·x² + c1·x + c0, in $/h with x in MW")] = 0.0
    c1: Annotated[Profile, doc("$/MWh; one number, or one a period")] = 0.0
    c0: Annotated[Number, doc("$/h")] = 0.0
    pmin: Annotated[Profile, doc("Lowest output, MW; negative for a unit that can consume")] = 0.0
    pmax: Annotated[Profile, doc("Highest output, MW")]
    a: Annotated[Number, doc("The unit adds a·x to the balance; not 0")] = 1.0
    points: Annotated[
        list[tuple[Number, Number]], doc("[MW, $/h] pairs of a convex piecewise-linear cost, added to the above")
    ] = []
    emission: Annotated[list[tuple[NonNegative, Number]], doc("[k, λ] pairs; each adds k·exp(λ·x) to the cost")] = []
    ramp: Annotated[NonNegative | None, doc("Largest change from one period to the next, MW")] = None
    initial: Annotated[Number | None, doc("Output before the first period, for the ramp limit, MW")] = None


class Renewable(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    available: Annotated[Profile, doc("What sun or wind offers, MW; any part may be curtailed")]
    c1: Annotated[Profile, doc("Cost of what is used, $/MWh")] = 0.0


class Battery(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    power: Annotated[NonNegative, doc("Largest rate of charge and of discharge, MW")]
    energy: Annotated[NonNegative, doc("Capacity, MWh")]
    efficiency: Annotated[float, Meta(ge=0.01, le=1, description="One way: applies on charge and on discharge")] = 1.0
    start: Annotated[NonNegative, doc("Level before the first period, MWh")] = 0.0
    end: Annotated[NonNegative | None, doc("Level after the last period, MWh; `start` if unset")] = None
    wear: Annotated[NonNegative, doc("Cost of each MWh charged or discharged, $/MWh")] = 0.0

    @property
    def final_level(self) -> float:
        return self.start if self.end is None else self.end


class FlexibleLoad(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    energy: Annotated[NonNegative, doc("What it must consume over all periods, MWh")]
    pmin: Annotated[Profile, doc("Lowest consumption, MW")] = 0.0
    pmax: Annotated[Profile, doc("Highest consumption, MW")]
    c2: Annotated[NonNegative, doc("Cost c2·x² of consuming x in a period, which spreads the load")] = 0.0


class Block(Table, frozen=True, kw_only=True):
    """The paper's general form: any x in Rᵖ."""

    name: UnitName = ""
    coupling: Annotated[Matrix, doc("A_i: m rows of p numbers; the block adds A·x to the balance")]
    lower: Annotated[list[Number], Meta(min_length=1, description="p finite lower limits")]
    upper: Annotated[list[Number], doc("p finite upper limits")]
    c2: Annotated[Matrix, doc("Cost is xᵀ·c2·x + c1ᵀx + c0; symmetric, positive semidefinite, p by p")] = []
    c1: Annotated[list[Number], doc("p numbers")] = []
    c0: Annotated[Number, doc("A constant")] = 0.0
    at_most: Annotated[Matrix, doc("Constraints g·x ≤ h, each a row of p coefficients and then h")] = []
    equal: Annotated[Matrix, doc("Constraints g·x = h, written the same way")] = []
    python: Annotated[
        str | None, doc("`file.py:function` in the agent's folder; it maps x to (added cost, gradient)")
    ] = None
    curvature: Annotated[NonNegative, doc("φ: no eigenvalue of the Python cost's Hessian is lower")] = 0.0


class Blur(Table, frozen=True):
    price_scale: Annotated[Positive, doc("Scale of the noise on each generator's marginal cost, $/MWh")] = 0.1
    curvature_scale: Annotated[float, Meta(ge=1e-6, le=100, description="Scale of the noise on log c2")] = 0.1
    price_delta: Annotated[Positive, doc("The change of marginal cost for which ε is stated, $/MWh")] = 0.05
    curvature_delta: Annotated[Positive, doc("The change of log c2 for which ε is stated")] = 0.05
    keep: Annotated[bool, doc("Draw the noise once for a curve and charge it once, so no one can average it")] = False


class Budget(Table, frozen=True):
    epsilon: Annotated[NonNegative | None, doc("The most ε that all runs together may spend")] = None
    delta: Annotated[Positive, doc("The Δ, in MW, for which that ε is counted; runs with less count for more")] = 1.0
    blur_epsilon: Annotated[NonNegative | None, doc("The same for blur's ε")] = None
    colluders: Annotated[int, Meta(ge=0, description="With a budget, refuse shared or exact runs with a lower t")] = 1
    allow_exact: Annotated[bool, doc("With a budget, take part in exact mode, which reveals the total")] = False


class AgentSpec(Table, frozen=True, kw_only=True):
    format: Format
    id: Annotated[str, doc("This agent's id in network.toml")]
    demand: Annotated[Profile, doc("Fixed demand, MW; one number, or one a period")]
    listen: Annotated[str | None, doc("`host:port` to listen on, if not the advertised address")] = None
    crowd: Annotated[
        Annotated[int, Meta(ge=1)] | None,
        doc("Refuse a run that hides this owner among fewer owners, itself and colluders included"),
    ] = None
    blur: Blur | None = None
    budget: Budget = Budget()
    generators: list[Generator] = field(name="generator", default_factory=list)
    renewables: list[Renewable] = field(name="renewable", default_factory=list)
    batteries: list[Battery] = field(name="battery", default_factory=list)
    flexible_loads: list[FlexibleLoad] = field(name="flexible_load", default_factory=list)
    blocks: list[Block] = field(name="block", default_factory=list)

    def units(self) -> Iterator[tuple[str, str, "Unit"]]:
        """Each unit's kind, label and table, in the order of every result."""
        groups: dict[str, Sequence[Unit]] = {
            "generator": self.generators,
            "renewable": self.renewables,
            "battery": self.batteries,
            "flexible_load": self.flexible_loads,
            "block": self.blocks,
        }
        for kind, group in groups.items():
            for number, unit in enumerate(group, 1):
                yield kind, unit.name or f"{kind} #{number}", unit


Unit = Generator | Renewable | Battery | FlexibleLoad | Block


def series(profile: float | list[float], periods: int) -> list[float]:
    """A profile as one value a period."""
    values = profile if isinstance(profile, list) else [profile]
    return values * periods if len(values) == 1 else values


def convex_hull(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The points that remain once every dent is bridged."""
    hull: list[tuple[float, float]] = []
    for point in points:
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def slope(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def piecewise_cost(points: list[tuple[float, float]], output: float) -> float:
    """The convex curve through the points, with its end segments extended."""
    lines = (left[1] + slope(left, right) * (output - left[0]) for left, right in pairwise(convex_hull(points)))
    return max(lines, default=0.0)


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
    if spec.blur and not spec.generators:
        raise DmacError(f"{source}: blur applies to generators, and there is none; remove [blur]")
    if fault := _profile_fault(spec, periods):
        raise DmacError(f"{source}: {fault}")
    for number, (_, label, unit) in enumerate(spec.units()):
        if number >= MAX_UNITS:
            raise DmacError(f"{source}: more than {MAX_UNITS:,} units; merge some, or split the agent")
        if fault := unit_fault(unit, periods, hours):
            raise DmacError(f"{source}: {label}: {fault}")


def _profile_fault(table: AgentSpec | Unit, periods: int) -> str | None:
    for key in ("demand", "c1", "pmin", "pmax", "available"):
        count = len(series(getattr(table, key, 0.0), periods))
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


def _battery_fault(unit: Battery, hours: float) -> str | None:
    if max(unit.start, unit.final_level) > unit.energy:
        return "start or end is above energy; give levels in MWh, within the capacity"
    reach = unit.power * hours
    if not -reach / unit.efficiency <= unit.final_level - unit.start <= reach * unit.efficiency:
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
