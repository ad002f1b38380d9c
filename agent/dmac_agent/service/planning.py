"""The three kinds of plan, from what an owner has in one slot."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from msgspec.structs import replace

from dmac_agent.bills import Stake, planned_earnings
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.alone import best_alone, dispatch_alone, with_meter
from dmac_agent.economics.checks import own_warnings
from dmac_agent.economics.forecasts import labelled, with_profiles
from dmac_agent.economics.owner import Owner, earnings_of, net_of
from dmac_agent.service.going_alone import GoingAlone
from dmac_agent.service.inputs import SlotInputs, as_served
from dmac_agent.storage.plans import Plan, PlanStatus
from dmac_agent.storage.positions import Position
from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot
from dmac_agent.units.base.store import StoreUnit
from dmac_agent.units.base.unit import Context, Profile, Unit, UnitOutput
from dmac_protocol.errors import DmacError
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Timetable, label_of

_ROUNDING = 1e-6
_SOLVER_FAULTS = DmacError, ArithmeticError, ValueError, RuntimeError


@dataclass(frozen=True)
class Agreement:
    """What a converged run gives one owner. `bus_prices` are as in a result: by bus, under the owner's id, or none."""

    present: list[str]
    values: list[list[float]]
    price: list[float]
    bus_prices: dict[str, list[float]]
    expected_imbalance: float
    warnings: list[str]
    standing_in: Sequence[str] = ()
    stakes: Sequence[Stake] = ()


class Planner:
    """Makes an owner's plan for one slot. `earlier` are the latest plans before the slot, oldest first."""

    def __init__(
        self,
        folder: Path,
        network: Network,
        timetable: Timetable,
        slot: int,
        inputs: SlotInputs,
        earlier: Sequence[Plan],
    ) -> None:
        self._network = network
        self._timetable = timetable
        self._slot = slot
        self._last = earlier[-1] if earlier else None
        self._warnings = list(inputs.warnings)
        periods = network.periods
        hours = network.period_hours

        before = [(plan, dict(labelled(plan.inputs)), {unit.name: unit for unit in plan.units}) for plan in earlier]
        self._slots = []
        for label, _ in labelled(inputs.spec):
            own = [
                Earlier(plan.start, plan.period_hours, tables.get(label), planned.get(label))
                for plan, tables, planned in before
            ]
            self._slots.append(Slot(label, slot, periods, inputs.known, hours, own, inputs.readings, self._warnings))

        started = [unit.started(each) for unit, each in zip(inputs.spec.units(), self._slots, strict=True)]
        self._spec = inputs.spec.with_units(started)
        self._parts = [unit.parts(each) for unit, each in zip(started, self._slots, strict=True)]
        self._warnings += own_warnings(self._spec, network)
        self.owner = as_served(Owner(self._spec.with_units(chain(*self._parts)), folder, periods, hours), network)

    def agreed(self, agreement: Agreement) -> Plan:
        """The plan that the community has agreed on."""
        owner = self.owner
        prices = agreement.bus_prices

        def price_at(bus: int | None) -> list[float]:
            return prices.get(str(bus)) or prices.get(owner.spec.id) or agreement.price

        outputs = owner.outputs(agreement.values)
        plan = self._plan("agreed", "", outputs)
        plan.present = agreement.present
        plan.standing_in = list(agreement.standing_in)
        plan.price = price_at(owner.spec.bus)
        plan.earnings = earnings_of(owner.spec, outputs, price_at, owner.periods, owner.hours)
        if agreement.stakes:
            plan.earnings = planned_earnings(plan.earnings, agreement.stakes)
            plan.stake = agreement.stakes[0]
        plan.expected_imbalance = agreement.expected_imbalance
        plan.warnings += agreement.warnings
        return plan

    def fallback(self, reason: str, position: Position | None = None) -> Plan:
        """A plan with no new agreement. The others count on `position`, if there is one.

        An owner with its own supplier is free to leave that position, unless a feeder's limit rests on it.
        """
        limit_rests_on_it = position and self._network.is_behind_limit(self._spec.id)
        is_free = self._spec.own_supplier and not limit_rests_on_it
        carried = None if is_free else self._carried(reason)
        if carried and (position is None or self._is_near(carried.net[0], position.net[0])):
            return carried
        try:
            return self._plan_with_supplier(reason) if is_free else self._own_plan(reason, position)
        except _SOLVER_FAULTS as error:
            plan = self._carried(reason, if_it_can=False) or self._at_rest(reason)
            cause = error if isinstance(error, DmacError) else type(error).__name__
            plan.warnings = [*plan.warnings, f"its own solver failed: {cause}"]
            return plan

    def compare_with_going_alone(self, plan: Plan) -> None:
        """Give the plan what its saving is worked out from, if the owner has a tariff of its own."""
        spec = self._spec
        network = self._network
        needs_lines = network.watched_grid and len(spec.buses()) > 1
        if spec.contract is None or needs_lines:
            return
        owner = dataclasses.replace(self.owner, spec=spec)
        slots = {slot.label: slot for slot in self._slots}
        blank = Slot("", self._slot, owner.periods, owner.periods, owner.hours, [], {}, [])
        before = self._last.alone if self._last else None
        try:
            found = GoingAlone(owner, slots, blank, before, network.bounds).compare(plan)
        except _SOLVER_FAULTS:
            plan.warnings = [*plan.warnings, "its solver found no plan alone, so this slot's saving is not known"]
            return
        plan.comparison, plan.alone = found or (None, None)

    def _plan_with_supplier(self, reason: str) -> Plan:
        """The owner's best plan alone, on its own supplier's tariff."""
        plan = self._plan("alone", reason, best_alone(self.owner, self._network.bounds))
        supplier = self.owner.spec.own_supplier
        assert supplier
        (lowest, *_), (highest, *_) = supplier.limits(self.owner.periods)
        if not self._is_near(-plan.net[0], min(max(-plan.net[0], lowest), highest)):
            plan.warnings.append("its units cannot keep its meter within its supplier's limits")
        return plan

    def _is_near(self, net: float, wanted: float) -> bool:
        return abs(net - wanted) <= _ROUNDING * self._network.bounds.demand_scale

    def _own_plan(self, reason: str, position: Position | None) -> Plan:
        """A plan that keeps to the owner's position as far as its units can. With no position, it aims at no trade."""
        wanted = position.net if position else [0.0] * self.owner.periods
        plan = self._plan("alone", reason, dispatch_alone(self.owner, self._network.bounds, wanted))
        if not self._is_near(plan.net[0], wanted[0]):
            aim = "keep to the trade that the others count on" if position else "match its demand alone"
            plan.warnings.append(f"its own units cannot {aim}; `net` is as near as they get")
        elif position:
            plan.status = "carried"
        if position and not self._spec.own_supplier:
            plan.price = position.price
            plan.earnings = [self.owner.hours * net * price for net, price in zip(plan.net, plan.price, strict=True)]
        return plan

    def _at_rest(self, reason: str) -> Plan:
        """With no solver and nothing to carry, each unit stays as near to 0 as its limits let it."""
        outputs = []
        for label, unit in zip(self.owner.spec.labels(), self.owner.spec.units(), strict=True):
            output = [min(max(0.0, low), high) for low, high in zip(*unit.limits(self.owner.periods), strict=True)]
            if isinstance(unit, StoreUnit):
                outputs.append(unit.describe(label, 2 * output, Context(len(output), self.owner.hours, Path())))
            else:
                outputs.append(UnitOutput(label, unit.kind, output, unit.supply(output), 0.0))
        return self._plan("alone", reason, with_meter(self.owner, outputs))

    def _plan(self, status: PlanStatus, reason: str, outputs: list[UnitOutput]) -> Plan:
        owner = self.owner
        times = self._timetable.labels(self._slot, self.owner.periods)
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
            net=net_of(outputs, owner.demand),
            earnings=None,
            units=self._units(outputs),
            warnings=self._warnings
            + [f"{name} charges and discharges at once, which no real one can" for name in wasteful],
            fast=self._timetable.fast,
            inputs=replace(self._spec.without_settings(), blur=None, first_time=None),
            fee=self._network.fee,
        )

    def _units(self, outputs: list[UnitOutput]) -> list[PlannedUnit]:
        found = iter(outputs)
        units = zip(self._spec.units(), self._parts, self._slots, strict=True)
        return [unit.planned(list(islice(found, len(parts))), slot) for unit, parts, slot in units]

    def _carried(self, reason: str, if_it_can: bool = True) -> Plan | None:
        """The rest of the last agreed plan, if any is left and the units can still follow it."""
        last = self._last
        tables = dict(labelled(self._spec))
        if last is None or len(last.present) == 1 or [unit.name for unit in last.units] != list(tables):
            return None
        done = round(last.period_at(self._slot))
        if last.times[done : done + 1] != [label_of(self._slot)] or last.period_hours != self.owner.hours:
            return None
        rests = [(unit, tables[unit.name].carried(unit, done)) for unit in last.units]
        if if_it_can and not all(rest for _, rest in rests):
            return None
        units = [rest or unit.from_period(done) for unit, rest in rests]
        is_priced = not self._spec.own_supplier  # What such an owner gains by sharing is known only when it takes part.
        return replace(
            last,
            slot=last.times[done],
            expires=label_of(self._slot + self._timetable.length),
            status="carried",
            fast=self._timetable.fast,
            reason=reason,
            times=last.times[done:],
            price=last.price[done:] if last.price and is_priced else None,
            net=last.net[done:],
            earnings=last.earnings[done:] if last.earnings and is_priced else None,
            units=units,
            warnings=self._warnings,
            inputs=_later(last.inputs, done, tables),
            stake=None,
            comparison=None,
            alone=None,
        )


def _later(spec: AgentSpec, done: int, now: dict[str, Unit]) -> AgentSpec:
    """The inputs that a plan was agreed on, so many periods on, with the units starting from where they now stand."""

    def rest(_: str, value: Profile) -> Profile:
        return value[done:] if isinstance(value, list) and len(value) > 1 else value

    later = with_profiles(spec, rest)
    return later.with_units(
        replace(unit, **{key: getattr(now[label], key) for key in unit.state if now[label].kind == unit.kind})
        for label, unit in labelled(later)
    )
