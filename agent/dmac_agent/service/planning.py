"""The three kinds of plan, from what an owner has in one slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from dmac_agent.economics.agent_file import AgentSpec, Battery, Budget, FlexibleLoad, Profile, Unit
from dmac_agent.economics.alone import dispatch_alone
from dmac_agent.economics.forecasts import labelled, with_profiles, with_units
from dmac_agent.economics.outputs import UnitOutput, earnings_of, supply_of
from dmac_agent.economics.owner import Owner
from dmac_agent.service.flexible import Stretches
from dmac_agent.service.inputs import SlotInputs
from dmac_agent.service.state import State
from dmac_agent.storage.plans import Plan, PlannedUnit, PlanStatus
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Timetable, label_of

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Agreement:
    """`bus_prices` are as in a result: by bus, under the owner's id, or none."""

    present: list[str]
    values: list[list[float]]
    price: list[float]
    bus_prices: dict[str, list[float]]
    expected_imbalance: float
    warnings: list[str]


class Planner:
    """`earlier` are the latest plans before the slot, oldest first."""

    def __init__(
        self,
        folder: Path,
        network: Network,
        timetable: Timetable,
        slot: int,
        inputs: SlotInputs,
        earlier: Sequence[Plan],
    ) -> None:
        self._network, self._timetable, self._slot = network, timetable, slot
        periods, hours, self._last = network.periods, network.period_hours, earlier[-1] if earlier else None
        state = State(slot, periods, inputs.known, hours, earlier, inputs.readings)
        self._spec, self._stretches = state.applied_to(inputs.spec), Stretches(slot, periods, hours)
        self._warnings = inputs.warnings + state.warnings
        self.owner = Owner(
            self._stretches.split(state.within_forecasts(self._spec), self._last), folder, periods, hours
        )

    def agreed(self, agreement: Agreement) -> Plan:
        owner, prices = self.owner, agreement.bus_prices

        def price_at(bus: int | None) -> list[float]:
            return prices.get(str(bus)) or prices.get(owner.spec.id) or agreement.price

        outputs = owner.outputs(agreement.values)
        plan = self._plan("agreed", "", outputs)
        plan.present, plan.price = agreement.present, price_at(owner.spec.bus)
        plan.earnings = earnings_of(owner.spec, outputs, price_at, owner.periods, owner.hours)
        plan.expected_imbalance = agreement.expected_imbalance
        plan.warnings += agreement.warnings
        return plan

    def fallback(self, reason: str) -> Plan:
        return self._carried(reason) or self._alone(reason)

    def _alone(self, reason: str) -> Plan:
        plan = self._plan("alone", reason, dispatch_alone(self.owner, self._network.bounds))
        if abs(plan.net[0]) > _ROUNDING * self._network.bounds.demand_scale:
            plan.warnings.append("its own units cannot match its demand alone; `net` is what is left")
        return plan

    def _plan(self, status: PlanStatus, reason: str, outputs: list[UnitOutput]) -> Plan:
        owner, times = self.owner, self._timetable.labels(self._slot, self.owner.periods)
        supply = supply_of(outputs, owner.periods)
        wasteful = [each.name for each in outputs if each.charges_while_discharging]
        return Plan(
            format=FORMAT,
            id=owner.spec.id,
            slot=times[0],
            expires=label_of(self._slot + self._timetable.length),
            status=status,
            reason=reason,
            present=[owner.spec.id],
            times=times,
            period_hours=owner.hours,
            price=None,
            net=[made - used for made, used in zip(supply, owner.demand, strict=True)],
            earnings=None,
            units=self._units(outputs),
            warnings=self._warnings
            + [f"{name} charges and discharges at once, which no real one can" for name in wasteful],
            fast=self._timetable.fast,
            inputs=replace(self._spec, listen=None, crowd=None, blur=None, budget=Budget(), first_time=None),
        )

    def _units(self, outputs: list[UnitOutput]) -> list[PlannedUnit]:
        """Outputs past the file's own units are the flexible loads' second parts."""
        tables = list(labelled(self._spec))
        later, units = iter(outputs[len(tables) :]), []
        for (label, table), found in zip(tables, outputs, strict=False):
            unit = PlannedUnit(label, found.kind, found.output, found.supply, found.level, None)
            if isinstance(table, FlexibleLoad):
                rest = self._stretches.rest
                unit.output = unit.supply = found.output[:rest] + next(later, found).output[rest:]
                unit.owed = self._stretches.owed_after(table, unit.output)
            units.append(unit)
        return units

    def _carried(self, reason: str) -> Plan | None:
        """The rest of the last agreed plan, if any is left and the units can still follow it."""
        last, tables = self._last, dict(labelled(self._spec))
        if last is None or last.status == "alone" or [unit.name for unit in last.units] != list(tables):
            return None
        done = round(last.period_at(self._slot))
        if last.times[done : done + 1] != [label_of(self._slot)] or last.period_hours != self.owner.hours:
            return None
        units = [_rest_of(unit, done, tables[unit.name]) for unit in last.units]
        for unit in units:
            if unit.level and isinstance(table := tables[unit.name], Battery):
                slack = _ROUNDING * table.energy
                if not min(table.min_level, table.start) - slack <= unit.level[0] <= table.energy + slack:
                    return None
        return replace(
            last,
            slot=last.times[done],
            expires=label_of(self._slot + self._timetable.length),
            status="carried",
            fast=self._timetable.fast,
            reason=reason,
            times=last.times[done:],
            price=last.price and last.price[done:],
            net=last.net[done:],
            earnings=last.earnings and last.earnings[done:],
            units=units,
            warnings=self._warnings,
            inputs=_later(last.inputs, done, tables),
        )


def _rest_of(unit: PlannedUnit, done: int, table: Unit) -> PlannedUnit:
    """A battery's levels move with where it now stands."""
    level = None
    if unit.level and isinstance(table, Battery):
        level = [each + (table.start - unit.level[done - 1]) for each in unit.level[done:]]
    return PlannedUnit(
        unit.name, unit.kind, unit.output[done:], unit.supply[done:], level, unit.owed and unit.owed[done:]
    )


def _later(spec: AgentSpec, done: int, now: dict[str, Unit]) -> AgentSpec:
    """The inputs that a plan was agreed on, so many periods on, with the units starting from where they now stand."""

    def rest(_: str, value: Profile) -> Profile:
        return value[done:] if isinstance(value, list) and len(value) > 1 else value

    def started(label: str, unit: Unit) -> Unit:
        keys = [key for key in ("start", "initial") if hasattr(unit, key) and hasattr(now[label], key)]
        return replace(unit, **{key: getattr(now[label], key) for key in keys})

    return with_units(with_profiles(spec, rest), started)
