"""What `verify` checks where members have their own suppliers.

Their true cost is not convex, so no optimum can be certified. Each step of the plan is checked against the reference
instead. A plan alone need not be unique, so the later steps start from the members' own.
"""

import numpy as np

from dmac.studies.reference.sharing import Community, meter_of, solve_alone
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_agent.bills import planned_earnings
from dmac_agent.economics.owner import Owner, net_of, supply_of
from dmac_agent.storage.results import Result
from dmac_agent.units.base.store import StoreUnit
from dmac_agent.units.base.unit import series
from dmac_protocol.errors import name_some

CHECKED = (
    "Each member's plan alone is its cheapest, the joint plan is the cheapest at the planning prices that follow from "
    "those, and each member's bill is right."
)
_RELATIVE = 1e-6
_TOKEN = 1e-4
"""Of the public prices' span. Agents put a token price of up to this on stores' losses, and on unpaid exports."""


class SharingCheck:
    def __init__(self, whole: WholeSystem, results: list[Result]) -> None:
        network = whole.network
        pairs = list(zip(whole.owners, results, strict=True))
        self._whole = whole
        self._results = results
        self._community = Community(whole, np.array([net_of(result.alone, owner.demand) for owner, result in pairs]))
        self._nets = np.array([net_of(result.units, owner.demand) for owner, result in pairs])
        supplies = np.array([supply_of(result.units, network.periods) for result in results])
        self._unmet = supplies - [owner.demand for owner in whole.owners]
        self._gains = np.array([sum(planned_earnings([0.0] * network.periods, each.stakes)) for each in results])
        self._on_own_tariffs = sum(result.cost or 0.0 for result in results)
        self._power = max(float(np.abs(whole.demand).max()), network.bounds.demand_scale)
        largest_price = abs(network.bounds.price_max) or 1.0
        self._slack = _RELATIVE * network.period_hours * network.periods * self._power * largest_price
        self.reference, self._least_planning_cost = self._community.plan()
        self.imbalance = self._unmet.sum(0)
        self.cost = self._on_own_tariffs - float(self._gains.sum())
        """All the members' bills together."""

    def fault(self) -> str | None:
        """The first check that fails, in words, or None if all pass."""
        ids = np.array(self._whole.network.ids)
        outcome = self._results[0].outcome
        assert outcome
        unbalanced = ids[np.abs(self._unmet).max(1) > _RELATIVE * self._power].tolist()
        if unbalanced:
            return f"the units and the meter of {name_some(unbalanced)} do not meet its demand"
        errors = self._gains - self._community.gains(self._nets, np.array(outcome.price))
        if misbilled := ids[np.abs(errors) > self._slack].tolist():
            return f"what sharing takes off the bill of {name_some(misbilled)} does not follow from the plans"
        if any(owner.spec.blur for owner in self._whole.owners):
            return None  # A blurred agent follows a cost that only it knew.
        pairs = zip(self._whole.owners, self._results, strict=True)
        if dearer := [owner.spec.id for owner, result in pairs if not self._is_best_alone(owner, result)]:
            return f"the plan alone of {name_some(dearer)} is not its cheapest"
        planned = self._on_own_tariffs + self._community.planning_surcharge(self._nets)
        tokens = sum(self._tokens(owner, self.reference.dispatch[owner.spec.id]) for owner in self._whole.owners)
        if not -self._slack <= planned - self._least_planning_cost <= self._slack + tokens:
            return f"at the planning prices the cost is {planned:.9g}, and the optimum {self._least_planning_cost:.9g}"
        return None

    def _is_best_alone(self, owner: Owner, result: Result) -> bool:
        best = solve_alone(self._whole.network, owner)
        excess = sum(unit.cost for unit in result.alone) - best.cost
        return -self._slack <= excess <= self._slack + self._tokens(owner, best.dispatch[owner.spec.id])

    def _tokens(self, owner: Owner, dispatch: Array) -> float:
        """The most by which the token prices can make an agent's plan dearer than this optimal dispatch."""
        supplier = owner.spec.own_supplier
        bounds = self._whole.network.bounds
        assert supplier
        is_unpaid = np.equal(series(supplier.sell, owner.periods), 0)
        power = np.abs(meter_of(owner, dispatch))[is_unpaid].sum()
        units = owner.spec.units()
        ends = np.cumsum([len(unit.limits(owner.periods)[0]) for unit in units])
        for unit, output in zip(units, np.split(dispatch, ends[:-1]), strict=True):
            if isinstance(unit, StoreUnit):
                store = unit.store(owner.periods, owner.hours)
                power += output.clip(0).sum() * (1 / store.efficiency - 1)
                power += (-output).clip(0).sum() * max(1 - store.gain[0], 0.0)
        span = max(bounds.price_max - bounds.price_min, abs(bounds.price_min), abs(bounds.price_max))
        return float(_TOKEN * span * owner.hours * power)
