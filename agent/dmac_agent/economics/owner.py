"""One owner's private inputs, read and checked against the network, and what a dispatch of them supplies and earns."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.best_response import OwnProblem, check_bounds
from dmac_agent.economics.checks import check_times, load_spec
from dmac_agent.economics.supply_curve import CurveProblem
from dmac_agent.units import KINDS
from dmac_agent.units.base.slot import PlannedUnit
from dmac_agent.units.base.unit import Context, Unit, UnitOutput, series
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes
from dmac_protocol.layout import AGENT_FILE, agent_folder
from dmac_protocol.network import Bounds, Network, same_time
from dmac_protocol.schema import essence

if TYPE_CHECKING:
    from dmac_agent.economics.standard_form import StandardForm
    from dmac_agent.units.base.matrices import UnitMatrices, Wiring

_NEWTON_LOSS_FACTOR = 100
"""An interior point resolves a token price only if that is well above its last barrier."""


@dataclass(frozen=True, slots=True)
class Owner:
    spec: AgentSpec
    folder: Path
    periods: int
    hours: float
    tie_break: float = 0.0
    shortfall_price: float = 0.0

    @classmethod
    def load(cls, system: Path, network: Network, agent_id: str, any_time: bool = False) -> "Owner":
        folder = agent_folder(system, agent_id)
        periods = network.periods
        hours = network.period_hours
        spec = load_spec(folder, agent_id, periods, hours)
        checks_time = not any_time and bool(network.times)
        if checks_time and spec.first_time and not same_time(spec.first_time, network.times[0]):
            raise DmacError(
                f"{folder / AGENT_FILE}: first_time is {spec.first_time} here and {network.times[0]} in network.toml; "
                "give profiles for the network's times, or delete first_time"
            )
        spec = spec.beginning_at(network.begins or spec.first_time)
        check_times(spec, str(folder / AGENT_FILE))
        return cls(spec, folder, periods, hours)

    @property
    def demand(self) -> list[float]:
        return series(self.spec.demand, self.periods)

    def with_units(self, units: Iterable[Unit]) -> "Owner":
        return replace(self, spec=self.spec.with_units(units))

    def problem(self, bounds: Bounds | None = None) -> OwnProblem:
        if not self.spec.needs_solver:
            return CurveProblem([unit.offer(self.periods) for unit in self.spec.units()], self.periods)
        from dmac_agent.economics.quadratic import QuadraticProblem

        parts, wiring = self.parts(bounds, for_newton=False)
        return QuadraticProblem(parts, *self._supply_limits(), str(self.folder / AGENT_FILE), wiring)

    def standard_form(self, bounds: Bounds) -> "StandardForm":
        """Its units as Newton steps take them. Every cost must be linear or quadratic."""
        from dmac_agent.economics.standard_form import StandardForm

        parts, wiring = self.parts(bounds, for_newton=True)
        return StandardForm(parts, *self._supply_limits(), wiring)

    def parts(self, bounds: Bounds | None, for_newton: bool) -> "tuple[list[UnitMatrices], Wiring | None]":
        """Each unit's matrices, and what joins them if anything does."""
        from dmac_agent.economics.wiring import wired_parts

        loss_price = _NEWTON_LOSS_FACTOR * _loss_price(bounds) if for_newton else _loss_price(bounds)
        context = Context(self.periods, self.hours, self.folder, loss_price, self.tie_break, self.shortfall_price)
        return wired_parts(self.spec, context)

    def _supply_limits(self) -> tuple[list[float], list[float]]:
        """What the units together must and may supply, so that the owner's own connection can carry the rest."""
        spec = self.spec
        imports, exports = (
            series(math.inf if room is None else room, self.periods) for room in (spec.import_max, spec.export_max)
        )
        lowest = [demand - room for demand, room in zip(self.demand, imports, strict=True)]
        return lowest, [demand + room for demand, room in zip(self.demand, exports, strict=True)]

    def checked_problem(self, bounds: Bounds, needs_strong_convexity: bool) -> OwnProblem:
        problem = self.problem(bounds)
        more = self.tie_break
        wider = msgspec.structs.replace(bounds, price_min=bounds.price_min - more, price_max=bounds.price_max + more)
        check_bounds(problem.extent(), wider, needs_strong_convexity, self.folder)
        return problem

    def outputs(self, values: list[list[float]]) -> list[UnitOutput]:
        """What each unit supplies and costs. `values` holds each unit's variables."""
        context = Context(self.periods, self.hours, self.folder)
        units = self.spec.units()
        return [
            unit.describe(label, x, context) for label, unit, x in zip(self.spec.labels(), units, values, strict=True)
        ]

    def digest(self) -> str:
        """A hash that changes when anything that bears on the dispatch does."""
        inputs = essence(msgspec.structs.replace(self.spec.without_settings(), buy=None, sell=None))
        digest = hashlib.sha256(msgspec.json.encode([inputs, self.periods, self.hours]))
        for path in (path for unit in self.spec.units() for path in unit.files(self.folder)):
            digest.update(read_bytes(path))
        return digest.hexdigest()


def _loss_price(bounds: Bounds | None) -> float:
    if bounds is None:
        return 0.0
    span = bounds.price_max - bounds.price_min
    return 1e-6 * (span or abs(bounds.price_max) or 1.0)


def dispatch_of(units: list[UnitOutput], periods: int) -> list[float]:
    """x_i: the units' outputs one after another. A pure load has zeros."""
    return [value for unit in units for value in unit.output] or [0.0] * periods


def supply_of(units: Sequence[UnitOutput | PlannedUnit], periods: int) -> list[float]:
    return [math.fsum(unit.supply[period] for unit in units) for period in range(periods)]


def net_of(units: Sequence[UnitOutput], demand: list[float]) -> list[float]:
    """What an owner exports in each period: to the others, or with its own supplier, through its meter."""
    supply = supply_of([unit for unit in units if not KINDS[unit.kind].is_meter], len(demand))
    return [made - used for made, used in zip(supply, demand, strict=True)]


def earnings_of(
    spec: AgentSpec, units: list[UnitOutput], price_at: Callable[[int | None], list[float]], periods: int, hours: float
) -> list[float]:
    """What an owner earns in each period. Each unit and each load is settled at the price of its bus."""
    flows = [(spec.bus_of(unit), found.supply) for unit, found in zip(spec.units(), units, strict=True)]
    flows += [(bus, [-load for load in loads]) for bus, loads in spec.demand_by_bus(periods).items()]
    return [hours * math.fsum(price_at(bus)[at] * flow[at] for bus, flow in flows) for at in range(periods)]
