"""The private agent file."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from dmac_protocol.grid_schema import Bus
from dmac_protocol.schema import Format, NonNegative, Number, Positive, Table, doc

Profile = Number | list[Number]
Matrix = list[list[Number]]
UnitBus = Annotated[Bus | None, doc("With a grid, its bus, if not the owner's")]
UnitName = Annotated[str, doc("A label for results")]
GROUPS = ("generators", "renewables", "grids", "batteries", "flexible_loads", "blocks")


class Generator(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    bus: UnitBus = None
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
    bus: UnitBus = None
    available: Annotated[Profile, doc("What sun or wind offers, MW; any part may be curtailed")]
    c1: Annotated[Profile, doc("Cost of what is used, $/MWh")] = 0.0


class Grid(Table, frozen=True, kw_only=True):
    """A connection to the public grid."""

    name: UnitName = ""
    bus: UnitBus = None
    buy: Annotated[Profile, doc("Price of what is imported, $/MWh")]
    sell: Annotated[Profile, doc("Price of what is exported, $/MWh; at most `buy`")] = 0.0
    import_max: Annotated[Profile, doc("Largest import, MW")]
    export_max: Annotated[Profile, doc("Largest export, MW")] = 0.0


class Battery(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    bus: UnitBus = None
    power: Annotated[NonNegative, doc("Largest rate of charge and of discharge, MW")]
    energy: Annotated[NonNegative, doc("Capacity, MWh")]
    efficiency: Annotated[float, Meta(ge=0.01, le=1, description="One way: applies on charge and on discharge")] = 1.0
    start: Annotated[NonNegative, doc("Level before the first period, MWh")] = 0.0
    end: Annotated[
        NonNegative | Literal["free"] | None,
        doc('Level after the last period, MWh, or `"free"`; if unset, `start`, or free with an `end_value`'),
    ] = None
    wear: Annotated[NonNegative, doc("Cost of each MWh charged or discharged, $/MWh")] = 0.0
    min_level: Annotated[NonNegative, doc("Lowest level, MWh")] = 0.0
    end_value: Annotated[Number, doc("What each MWh gained by the end is worth, $/MWh; it lowers the cost")] = 0.0

    @property
    def final_levels(self) -> tuple[float, float]:
        """The lowest and the highest."""
        if self.end == "free" or (self.end is None and self.end_value):
            return self.min_level, self.energy
        level = self.start if self.end is None else self.end
        return level, level

    def floor_after(self, hours: float) -> float:
        """The lowest level. One that was measured below `min_level` must climb back, at half power or more."""
        return min(self.min_level, self.start + hours * self.power * self.efficiency / 2)


class ShortBattery(Battery, frozen=True, kw_only=True):
    """Never in a file: one that reaches its end level after only so many periods, and then rests."""

    periods: int


class FlexibleLoad(Table, frozen=True, kw_only=True):
    name: UnitName = ""
    bus: UnitBus = None
    energy: Annotated[NonNegative, doc("What it must consume over all periods, MWh; in the service, each horizon")]
    pmin: Annotated[Profile, doc("Lowest consumption, MW")] = 0.0
    pmax: Annotated[Profile, doc("Highest consumption, MW")]
    c2: Annotated[NonNegative, doc("Cost c2·x² of consuming x in a period, which spreads the load")] = 0.0


class Block(Table, frozen=True, kw_only=True):
    """The paper's general form: any x in Rᵖ."""

    name: UnitName = ""
    bus: UnitBus = None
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
    bus: Annotated[Bus | None, doc("With a grid, where its demand and its units stand unless they say otherwise")] = (
        None
    )
    demand_at: Annotated[
        list[tuple[Bus, Profile]], doc("[bus, MW] pairs: the parts of `demand` that stand at other buses")
    ] = []
    import_max: Annotated[Profile | None, doc("The most that the owner may draw through its own connection, MW")] = None
    export_max: Annotated[Profile | None, doc("The most that it may feed in, MW")] = None
    period_hours: Annotated[
        Positive | None, doc("The period for which this file is written; a network with another is refused")
    ] = None
    first_time: Annotated[
        str | None, doc("When the profiles begin; a network whose `times` begin otherwise is refused")
    ] = None
    crowd: Annotated[
        Annotated[int, Meta(ge=1)] | None,
        doc("Refuse a run that hides this owner among fewer owners, itself and colluders included"),
    ] = None
    blur: Blur | None = None
    budget: Budget = Budget()
    generators: list[Generator] = field(name="generator", default_factory=list)
    renewables: list[Renewable] = field(name="renewable", default_factory=list)
    grids: list[Grid] = field(name="grid", default_factory=list)
    batteries: list[Battery] = field(name="battery", default_factory=list)
    flexible_loads: list[FlexibleLoad] = field(name="flexible_load", default_factory=list)
    blocks: list[Block] = field(name="block", default_factory=list)

    @property
    def has_connection_limit(self) -> bool:
        return self.import_max is not None or self.export_max is not None

    def bus_of(self, unit: "Unit") -> int | None:
        return self.bus if unit.bus is None else unit.bus

    def buses(self) -> list[int | None]:
        """Wherever it has demand or a unit, its own bus first."""
        loaded = (bus for bus, _ in self.demand_at)
        return list(dict.fromkeys([self.bus, *loaded, *(self.bus_of(unit) for *_, unit in self.units())]))

    def demand_by_bus(self, periods: int) -> dict[int | None, list[float]]:
        found: dict[int | None, list[float]] = {self.bus: series(self.demand, periods)}
        for bus, part in self.demand_at:
            for place, sign in ((self.bus, -1), (bus, 1)):
                pairs = zip(found.get(place, [0.0] * periods), series(part, periods), strict=True)
                found[place] = [before + sign * more for before, more in pairs]
        return found

    def at_bus(self, bus: int | None) -> "AgentSpec":
        """With only the units that stand there."""
        return replace(
            self, **{key: [unit for unit in getattr(self, key) if self.bus_of(unit) == bus] for key in GROUPS}
        )

    def units(self) -> Iterator[tuple[str, str, "Unit"]]:
        """Each unit's kind, label and table, in the order of every result."""
        groups: dict[str, Sequence[Unit]] = {
            "generator": self.generators,
            "renewable": self.renewables,
            "grid": self.grids,
            "battery": self.batteries,
            "flexible_load": self.flexible_loads,
            "block": self.blocks,
        }
        for kind, group in groups.items():
            for number, unit in enumerate(group, 1):
                yield kind, unit.name or f"{kind} #{number}", unit


Unit = Generator | Renewable | Grid | Battery | FlexibleLoad | Block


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
