"""The plans that an owner would have made with no community. Its saving is measured against them.

Beside each real plan, the agent plans alone on the owner's own tariff, from the same forecasts. That plan starts from
where the earlier plans alone would have left the units, so the two courses can drift apart. What the real course has
more or less in its stores is valued by what it would save from then on.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from itertools import chain, islice

from msgspec.structs import replace

from dmac_agent.bills import Comparison, Course, Energy
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.alone import best_after, best_alone
from dmac_agent.economics.first_period import first_period_costs
from dmac_agent.economics.forecasts import labelled
from dmac_agent.economics.owner import Owner, supply_of
from dmac_agent.storage.plans import AloneState, Plan
from dmac_agent.units.base.slot import PlannedUnit, Slot
from dmac_agent.units.base.store import StoreUnit
from dmac_agent.units.base.unit import Unit, UnitOutput, series
from dmac_agent.units.battery import Battery
from dmac_agent.units.grid import Grid
from dmac_protocol.network import Bounds

_UNMET = 1e-6
"""Of the usual demand."""


class GoingAlone:
    """Works out one slot's plan alone.

    `owner` has the units as they really stand, and `slots` what is known of each, by its label. `blank` is that slot
    for a unit with no past. `before` is where going alone had left the owner.
    """

    def __init__(
        self, owner: Owner, slots: Mapping[str, Slot], blank: Slot, before: AloneState | None, bounds: Bounds
    ) -> None:
        self._real = owner
        self._before = before
        self._bounds = bounds
        self._spec = owner.spec.on_its_own()
        self._start = blank.start
        self._slots = [dataclasses.replace(slots.get(label, blank), warnings=[]) for label, _ in labelled(self._spec)]

    def compare(self, plan: Plan) -> tuple[Comparison, AloneState] | None:
        """The plan's first period beside going alone, and where that leaves the units. None if it cannot go alone."""
        slots = [self._as_if_alone(slot) for slot in self._slots]
        units = [self._unit_if_alone(*each) for each in zip(self._spec.units(), self._slots, slots, strict=True)]
        spec = self._spec.with_units(units)
        parts = [unit.parts(slot) for unit, slot in zip(units, slots, strict=True)]
        owner = dataclasses.replace(self._real, spec=spec).with_units(chain(*parts))
        outputs = best_alone(owner, self._bounds)
        if abs(supply_of(outputs, 1)[0] - owner.demand[0]) > _UNMET * self._bounds.demand_scale:
            return None
        found = iter(outputs)
        planned = [
            unit.planned(list(islice(found, len(own))), slot)
            for unit, own, slot in zip(units, parts, slots, strict=True)
        ]
        alone = self._course(spec, planned)
        together = self._together(plan)
        lead = 0.0
        if any(unit.links_periods and not unit.is_connection for unit in units):
            lead = _cost_of(outputs, spec) - alone.cost - self._cost_of_the_rest(together)
        stored = lead - (self._before.lead if self._before else 0.0)
        state = AloneState([_first_of(each) for each in planned], alone.highest, lead)
        return Comparison(together, alone, stored), state

    def _as_if_alone(self, slot: Slot) -> Slot:
        """The slot with the last plan alone for the last real one, and no readings, which tell of the real one."""
        planned = self._before and next((each for each in self._before.units if each.name == slot.label), None)
        if not (self._before and planned and slot.last):
            return slot
        unit = slot.last.unit
        if isinstance(unit, Grid):
            unit = replace(unit, highest=self._before.highest)
        return dataclasses.replace(slot, earlier=[slot.last._replace(unit=unit, planned=planned)], readings={})

    def _unit_if_alone(self, unit: Unit, real: Slot, alone: Slot) -> Unit:
        """The unit as going alone would have left it.

        A store stands as far from its real level as the two last plans differ, so it meets the same surprises.
        """
        if alone is real:
            return unit
        if not isinstance(unit, StoreUnit):
            return unit.started(alone)

        def last_levels(slot: Slot) -> Sequence[float]:
            return unit.levels_of(slot.last.planned) if slot.last and slot.last.planned else []

        levels_alone = last_levels(alone)
        levels_real = last_levels(real)
        if levels_alone and levels_real:
            return unit.moved_by(levels_alone[0] - levels_real[0], real)
        return unit

    def _course(self, spec: AgentSpec, planned: Sequence[PlannedUnit]) -> Course:
        """The meter, the cost and the wear of these units' first period."""
        costs = first_period_costs(spec, planned, self._start, self._real.hours)
        behind_meter = [not unit.is_connection for unit in spec.units()]
        supply = math.fsum(unit.supply[0] for unit, is_behind in zip(planned, behind_meter, strict=True) if is_behind)
        wear = math.fsum(cost for cost, is_behind in zip(costs, behind_meter, strict=True) if is_behind)
        highest = (spec.contract.highest or 0.0) if spec.contract else 0.0
        return Course(supply - series(self._spec.demand, 1)[0], math.fsum(costs), wear, highest)

    def _together(self, plan: Plan) -> Course:
        """The course of the real plan."""
        course = self._course(plan.inputs, plan.units)
        contract = self._real.spec.contract
        is_unpriced = plan.price is None and not plan.inputs.own_supplier
        if contract and is_unpriced:  # It has heard no price for this trade, so its own tariff stands in.
            course.cost += contract.tariffs(1)[0].cost_of(Energy.of_net(plan.period_hours * plan.net[0]))
        return course

    def _cost_of_the_rest(self, together: Course) -> float:
        """The cost of the horizon's later periods, if the owner went alone after the real first one."""
        parts = (unit.parts(slot) for unit, slot in zip(self._spec.units(), self._slots, strict=True))
        owner = dataclasses.replace(self._real, spec=self._spec).with_units(chain(*parts))
        return _cost_of(best_after(owner, self._bounds, together.meter), self._spec) - together.wear


def _cost_of(outputs: Sequence[UnitOutput], spec: AgentSpec) -> float:
    """The cost of these outputs, less the worth of what the batteries start with.

    That worth is taken off because a battery's own cost counts only the worth that it gains.
    """
    at_start = math.fsum(battery.end_value * battery.start for battery in spec.units_of(Battery))
    return math.fsum(output.cost for output in outputs) - at_start


def _first_of(unit: PlannedUnit) -> PlannedUnit:
    """The unit's plan, cut to its first period."""
    lists = (each and each[:1] for each in (unit.level, unit.owed, unit.temperature))
    return PlannedUnit(unit.name, unit.kind, unit.output[:1], unit.supply[:1], *lists)
