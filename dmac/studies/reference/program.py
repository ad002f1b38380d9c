"""The whole problem as variables, costs and linear rows."""

import math
from collections.abc import Collection
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from dmac_agent.arrays import Array, CostFunction
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.base.python_cost import load_cost
from dmac_agent.units.base.unit import Sides, Unit, series
from dmac_agent.units.battery import Battery
from dmac_agent.units.block import Block
from dmac_agent.units.car import Car
from dmac_agent.units.flexible_load import FlexibleLoad
from dmac_agent.units.generator import Generator, convex_hull, slope
from dmac_agent.units.grid import Grid
from dmac_agent.units.heat_pump import HeatPump
from dmac_agent.units.house import House
from dmac_agent.units.renewable import Renewable
from dmac_agent.units.supplier import NO_LIMIT, Supplier
from dmac_protocol.errors import DmacError
from dmac_protocol.grid_schema import FlowLimit, GridModel

Priced = Generator | Renewable | Grid
Terms = list[tuple[int, float]]


def as_generators(unit: Priced, periods: int) -> list[Generator]:
    """The unit as plain generators. A grid connection is two: one imports, and one exports."""
    if isinstance(unit, Grid):
        exports = [-limit for limit in series(unit.export_max, periods)]
        sell: list[float] = list(map(min, series(unit.sell, periods), series(unit.buy, periods)))
        return [Generator(pmax=unit.import_max, c1=unit.buy), Generator(pmin=exports, pmax=0.0, c1=sell)]
    return [Generator(pmax=unit.available, c1=unit.c1) if isinstance(unit, Renewable) else unit]


class CentralProgram:
    """min Σ c2·x_i·x_j + c1·x + c0 + Σ smooth(x), over linear rows. Each kind of unit has an `add_<kind>`."""

    def __init__(self, periods: int, hours: float) -> None:
        self.periods = periods
        self.hours = hours
        self.c0 = 0.0
        self.c1: list[float] = []
        self.c2: list[tuple[int, int, float]] = []
        self.limits: list[tuple[float, float]] = []
        self.equal: list[tuple[Terms, float]] = []
        self.at_most: list[tuple[Terms, float]] = []
        self.smooth: list[tuple[list[int], CostFunction]] = []
        self.meter: list[Terms] = []
        """The import of the last supplier that was added."""
        self._supply: list[Terms] = []
        self._folder = Path()
        self._surplus_per_mw: list[float] = []
        self._roof_charging: list[Terms] = []

    def variable(self, low: float, high: float, c1: float = 0.0, c2: float = 0.0) -> int:
        """Add a variable with these limits and costs, and return its index."""
        index = len(self.c1)
        self.c1.append(c1)
        self.c2.append((index, index, c2))
        self.limits.append((low, high))
        if low == high:
            self.equal.append(([(index, 1.0)], low))
        else:
            for side, end in ((-1.0, low), (1.0, high)):
                if np.isfinite(end):
                    self.at_most.append(([(index, side)], side * end))
        return index

    def supplies(self, period: int, terms: Terms) -> None:
        """Add terms to a period's supply, at the bus of the unit that is being added."""
        self._supply[period].extend(terms)

    def no_terms(self) -> list[Terms]:
        return [[] for _ in range(self.periods)]

    def limit_net(self, supply: list[Terms], demand: Array, imports: FlowLimit, exports: FlowLimit) -> None:
        """Keep supply less demand within limits on import and export."""
        for room, side in ((imports, -1.0), (exports, 1.0)):
            if room is None:
                continue
            for terms, load, most in zip(supply, demand, series(room, self.periods), strict=False):
                self.at_most.append(([(x, side * weight) for x, weight in terms], most + side * load))

    def add_branches(self, grid: GridModel, limited: Collection[int], supply: dict[int | None, list[Terms]]) -> None:
        """Add the grid's flows and angles.

        Each branch takes its flow from one bus's supply and adds it to the other's. Angles are times the base.
        """
        references = {grid.buses[island[0]] for island in grid.islands()}
        for period in range(self.periods):
            angle = {}
            for bus in grid.buses:
                angle[bus] = self.variable(0.0, 0.0) if bus in references else self.variable(-np.inf, np.inf)
            for branch in grid.branches:
                most = branch.rating if branch.rating and branch.number in limited else np.inf
                flow = self.variable(-most, most)
                terms = [(angle[branch.start], 1.0), (angle[branch.end], -1.0), (flow, -branch.reactance)]
                self.equal.append((terms, grid.base_mva * math.radians(branch.shift)))
                supply[branch.start][period].append((flow, -1.0))
                supply[branch.end][period].append((flow, 1.0))

    def add_generator(self, unit: Generator) -> list[Terms]:
        profiles = (series(profile, self.periods) for profile in (unit.pmin, unit.pmax, unit.c1))
        outputs = [self.variable(low, high, c1, unit.c2) for low, high, c1 in zip(*profiles, strict=True)]
        self.c0 += unit.c0 * self.periods
        for period, x in enumerate(outputs):
            self.supplies(period, [(x, unit.a)])
            if unit.points:
                cost = self.variable(-np.inf, np.inf, 1.0)
                for left, right in pairwise(convex_hull(unit.points)):
                    self.at_most.append(
                        ([(x, slope(left, right)), (cost, -1.0)], slope(left, right) * left[0] - left[1])
                    )
            self.smooth += [([x], partial(_exponential, scale, rate)) for scale, rate in unit.emission]
        if unit.ramp is not None:
            ramp = unit.ramp or 0.0
            for side in (1.0, -1.0):
                self.at_most += [([(later, side), (earlier, -side)], ramp) for earlier, later in pairwise(outputs)]
                if unit.initial is not None:
                    self.at_most.append(([(outputs[0], side)], ramp + side * unit.initial))
        return [[(x, 1.0)] for x in outputs]

    def add_renewable(self, unit: Priced) -> list[Terms]:
        sides = map(self.add_generator, as_generators(unit, self.periods))
        return [list(chain(*terms)) for terms in zip(*sides, strict=True)]

    def add_grid(self, unit: Grid) -> list[Terms]:
        outputs = self.add_renewable(unit)
        self._add_peak(unit, outputs)
        return outputs

    def add_supplier(self, unit: Supplier) -> list[Terms]:
        """Add a meter, and return its import. It supplies nothing itself: the caller decides what it must make up."""
        outputs = self.no_terms()
        keys = unit.buy, unit.sell, unit.import_max, unit.export_max
        for terms, buy, sell, *limits in zip(outputs, *(series(each, self.periods) for each in keys), strict=True):
            import_max, export_max = (np.inf if limit >= NO_LIMIT else limit for limit in limits)
            terms.append((self.variable(0.0, import_max, buy), 1.0))
            terms.append((self.variable(0.0, export_max, -min(sell, buy)), -1.0))
        self._add_peak(unit, outputs)
        return outputs

    def _add_peak(self, unit: Grid, imports: list[Terms]) -> None:
        if not unit.peak:
            return
        for periods, paid in unit.billed(self.periods):
            rise = self.variable(0.0, np.inf, unit.peak / self.hours)
            self.at_most += [([*imports[period], (rise, -1.0)], paid) for period in periods]

    def add_car(self, unit: Car) -> list[Terms]:
        outputs = self.no_terms()
        gain = self.hours * unit.efficiency
        for visit in unit.visits(self.periods, self.hours):
            periods = range(visit.first, min(visit.end, self.periods))
            before = Terms()
            owed = (visit.target - visit.start) * len(periods) / (visit.end - visit.first)
            may_feed = visit.start >= unit.min_level
            for period in periods:
                low = min(unit.min_level - visit.start, 0.0)
                if period == periods[-1]:
                    low = max(low, min(owed, len(periods) * gain * unit.charge))
                into = self.variable(0.0, unit.charge)
                gained = self.variable(low, unit.energy - visit.start)
                most_out = unit.discharge if period >= visit.due and may_feed else 0.0
                out = self.variable(0.0, most_out, unit.wear)
                self.equal.append(([*before, (into, gain), (out, -self.hours / unit.efficiency), (gained, -1.0)], 0.0))
                before = [(gained, 1.0)]
                outputs[period] = [(out, 1.0), (into, -1.0)]
                self.supplies(period, outputs[period])
        return outputs

    def add_heat_pump(self, unit: HeatPump) -> list[Terms]:
        cop, heat = (self.hours * np.array(series(each, self.periods)) for each in (unit.cop, unit.heat))
        band = [0.0] * self.periods, [unit.energy] * self.periods
        ends = unit.start if unit.now is None else unit.now, unit.start
        return self._heated(series(unit.pmax, self.periods), (1 - unit.loss) ** self.hours, cop, -heat, band, ends)

    def add_house(self, unit: House) -> list[Terms]:
        """Add a heated house.

        In each period it closes a share of the way to the temperature at which its power would hold it.
        """
        share = 1 - math.exp(-self.hours * unit.heat_loss / unit.heat_capacity)
        size = unit.heat_capacity
        keys = unit.cop, unit.outdoor, unit.gains, unit.comfort_min, unit.comfort_max
        cop, outdoor, gains, low, high = (size * np.array(series(each, self.periods)) for each in keys)
        ends = size * (unit.temperature if unit.now is None else unit.now), size * unit.temperature
        by_power = share * cop / unit.heat_loss
        by_itself = share * (outdoor + gains / unit.heat_loss)
        band = low.tolist(), high.tolist()
        return self._heated(series(unit.pmax, self.periods), 1 - share, by_power, by_itself, band, ends)

    def _heated(
        self, pmax: list[float], keep: float, gain: Array, added: Array, band: Sides, ends: tuple[float, float]
    ) -> list[Terms]:
        """Add a store of heat whose level stays within `band`, and return its outputs.

        A band that neither full power nor none can keep gives way.
        """
        start, end = ends
        outputs = []
        level = self.variable(0.0, 0.0)
        coldest = start
        warmest = start
        for period, (low, high) in enumerate(zip(*band, strict=True)):
            coldest = keep * coldest + added[period]
            warmest = keep * warmest + added[period] + gain[period] * pmax[period]
            if period == self.periods - 1:
                low = max(low, min(end, high))
            low = min(low, warmest)
            high = max(high, coldest)
            coldest = max(coldest, low)
            warmest = min(warmest, high)
            power = self.variable(0.0, pmax[period])
            after = self.variable(low - start, high - start)
            self.equal.append(
                ([(after, 1.0), (level, -keep), (power, -gain[period])], added[period] - (1 - keep) * start)
            )
            level = after
            outputs.append([(power, -1.0)])
            self.supplies(period, outputs[-1])
        return outputs

    def add_battery(self, unit: Battery) -> list[Terms]:
        # A level is counted from the start, and for periods of minutes or less in steps that the flows can move.
        step = min(4 * self.hours, 1.0)
        level = self.variable(0.0, 0.0)
        outputs = []
        gain, efficiency = unit.efficiencies
        shares = [1.0] * self.periods if unit.grid_charging else np.minimum(self._surplus_per_mw, 1.0).tolist()
        rises = 0.999 * self.hours * gain * unit.powers[0] * np.cumsum(shares)
        for period in range(self.periods):
            charge = self.variable(0.0, shares[period] * unit.powers[0], unit.wear)
            discharge = self.variable(0.0, unit.powers[1], unit.wear)
            is_last = period == self.periods - 1
            levels = unit.final_levels if is_last else (unit.min_level, unit.top)
            low, high = ((side - unit.start) / step for side in levels)
            if not unit.grid_charging:
                low = min(low, rises[period] / step)
                self._roof_charging[period].append((charge, 1.0))
            end_cost = -unit.end_value * step / self.hours if is_last else 0.0
            after = self.variable(low, high, end_cost)
            flows = [(charge, self.hours / step * gain), (discharge, -self.hours / step / efficiency)]
            self.equal.append(([(level, 1.0), (after, -1.0), *flows], 0.0))
            level = after
            outputs.append([(discharge, 1.0), (charge, -1.0)])
            self.supplies(period, outputs[-1])
        return outputs

    def add_flexible_load(self, unit: FlexibleLoad) -> list[Terms]:
        limits = zip(series(unit.pmin, self.periods), series(unit.pmax, self.periods), strict=True)
        outputs = [[(self.variable(low, high, 0.0, unit.c2), -1.0)] for low, high in limits]
        self.equal.append(([(terms[0][0], self.hours) for terms in outputs], unit.energy))
        for period, terms in enumerate(outputs):
            self.supplies(period, terms)
        return outputs

    def add_block(self, unit: Block) -> list[Terms]:
        xs = [
            self.variable(*each)
            for each in zip(unit.lower, unit.upper, unit.c1 or [0.0] * len(unit.lower), strict=True)
        ]
        self.c0 += unit.c0
        self.c2 += [(xs[i], xs[j], value) for i, row in enumerate(unit.c2) for j, value in enumerate(row)]
        for period, row in enumerate(unit.coupling):
            self.supplies(period, list(zip(xs, row, strict=True)))
        for rows, target in ((unit.at_most, self.at_most), (unit.equal, self.equal)):
            target += [(list(zip(xs, row[:-1], strict=True)), row[-1]) for row in rows]
        if unit.python:
            self.smooth.append((xs, load_cost(self._folder, unit.python)))
        return [[(x, 1.0)] for x in xs]

    def add_agent(self, spec: AgentSpec, folder: Path, supply: dict[int | None, list[Terms]]) -> list[Terms]:
        """Add an owner's units, each to `supply` at its bus, and return their outputs."""
        outputs: list[Terms] = []
        roofs = self.no_terms()
        self._surplus_per_mw = spec.surplus_per_mw(self.periods)
        self._roof_charging = self.no_terms()
        for unit in spec.units():
            if not has_model(unit):
                raise DmacError(f"the reference has no model of a {unit.kind}; add one to its program.py")
            self._supply = supply[spec.bus_of(unit)]
            self._folder = folder
            outputs += getattr(self, f"add_{unit.kind}")(unit)
            if isinstance(unit, Renewable):
                roofs = [[*before, *more] for before, more in zip(roofs, outputs[-self.periods :], strict=True)]
            if unit.is_meter:
                self.meter = outputs[-self.periods :]
        for charging, given in zip(self._roof_charging, roofs, strict=True):
            if charging:
                self.at_most.append(([*charging, *((x, -weight) for x, weight in given)], 0.0))
        return outputs or [[] for _ in range(self.periods)]


def has_model(unit: Unit) -> bool:
    return hasattr(CentralProgram, f"add_{unit.kind}")


def _exponential(scale: float, rate: float, x: Array) -> tuple[float, Array]:
    return float(scale * np.exp(rate * x[0])), scale * rate * np.exp(rate * x)
