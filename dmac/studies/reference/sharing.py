"""Members with their own suppliers, solved centrally: the three steps of their plan, and their true bills.

Arrays are members × periods.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from msgspec.structs import replace as changed

from dmac.studies.reference.conic import Pool, solve_by_clarabel
from dmac.studies.reference.solution import Solution
from dmac.systems.whole_system import WholeSystem
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.unit import series
from dmac_agent.units.supplier import Supplier
from dmac_protocol.network import Network

_TRACE = 1e-4
_EXPORTING = 1e-6
_MARGIN = 0.02


def solve_alone(network: Network, owner: Owner) -> Solution:
    """An owner's best plan with no community, on its own tariff if it has one."""
    own = changed(network, limits=[], grid=None, periods=owner.periods, period_hours=owner.hours)
    return solve_by_clarabel(WholeSystem(own, [replace(owner, spec=owner.spec.on_its_own())]))


def meter_of(owner: Owner, dispatch: Array) -> Array:
    """What a member's meter exports under this dispatch."""
    first = 0
    for unit in owner.spec.units():
        if unit.is_meter:
            break
        first += len(unit.limits(owner.periods)[0])
    return -dispatch[first : first + owner.periods]


@dataclass(frozen=True)
class Community:
    """The members' tariffs, and what follows from what their meters export when each plans alone."""

    whole: WholeSystem
    nets_alone: Array

    @cached_property
    def _suppliers(self) -> list[Supplier]:
        return [supplier for owner in self.whole.owners if (supplier := owner.spec.own_supplier)]

    @cached_property
    def _tariffs(self) -> tuple[Array, Array]:
        periods = self.whole.network.periods
        buy = np.array([series(each.buy, periods) for each in self._suppliers])
        return buy, np.array([series(each.sell, periods) for each in self._suppliers])

    @cached_property
    def _energies_alone(self) -> tuple[Array, Array]:
        trace = _TRACE * self.whole.network.bounds.demand_scale
        return (-self.nets_alone).clip(0) + trace, self.nets_alone.clip(0) + trace

    @cached_property
    def _means(self) -> tuple[Array, Array, Array]:
        """The mean buying and selling price, and the gain of a shared MWh."""
        buy, sell = self._tariffs
        imports, exports = self._energies_alone
        mean_buy = np.average(buy, axis=0, weights=imports)
        mean_sell = np.average(np.minimum(sell, buy), axis=0, weights=exports)
        return mean_buy, mean_sell, (mean_buy - self.whole.network.fee - mean_sell).clip(0)

    @property
    def middle_price(self) -> Array:
        """The price at which importers and exporters gain alike."""
        _, mean_sell, gain = self._means
        return mean_sell + gain / 2

    @cached_property
    def _planning_prices(self) -> tuple[Array, Array]:
        """What a MWh in and a MWh out at each meter cost the community, beyond the price of shared energy."""
        buy, sell = self._tariffs
        mean_buy, mean_sell, gain = self._means
        imports, exports = (each.sum(0) for each in self._energies_alone)
        sell = np.minimum(sell, buy)
        taking = buy + np.minimum(exports / imports, 1) * (mean_buy - buy) - gain - mean_sell
        giving = sell + np.minimum(imports / exports, 1) * (mean_sell - sell) - mean_sell
        is_exporting = self.nets_alone > _EXPORTING * self.whole.network.bounds.demand_scale
        return (
            np.where(is_exporting, np.maximum(taking, giving), taking),
            np.where(is_exporting, giving, np.minimum(taking, giving)),
        )

    def plan(self) -> tuple[Solution, float]:
        """The joint plan with its true cost, and its cost at the planning prices."""
        _, mean_sell, gain = self._means
        owners = []
        for owner, supplier, buy, sell in zip(self.whole.owners, self._suppliers, *self._planning_prices, strict=True):
            planning = changed(supplier, buy=buy.tolist(), sell=sell.tolist())
            owners.append(owner.with_units(planning if unit is supplier else unit for unit in owner.spec.units()))
        nets_alone = dict(zip(self.whole.network.ids, self.nets_alone, strict=True))
        pool = Pool(mean_sell + gain, mean_sell, _MARGIN * gain, nets_alone)
        found = solve_by_clarabel(replace(self.whole, owners=owners), pool=pool)
        nets = np.array([meter_of(owner, found.dispatch[owner.spec.id]) for owner in owners])
        on_own_tariffs = found.cost - self.planning_surcharge(nets)
        return replace(found, cost=on_own_tariffs - self.gains(nets, found.price).sum()), found.cost

    def planning_surcharge(self, nets: Array) -> float:
        """What these meters cost at the planning prices, the pool included, less what they cost on the own tariffs."""
        buy, sell = self._tariffs
        taking, giving = self._planning_prices
        _, mean_sell, gain = self._means
        by_meters = (taking - buy) * (-nets).clip(0) - (giving - sell) * nets.clip(0)
        by_meters += _MARGIN * gain * np.abs(nets - self.nets_alone)
        by_pool = -nets.sum(0) * mean_sell + (-nets.sum(0)).clip(0) * gain
        return float(self.whole.network.period_hours * (by_meters.sum() + by_pool.sum()))

    def gains(self, nets: Array, price: Array) -> Array:
        """What sharing takes off each member's bill on its own tariff, under the dynamic key and the floor."""
        buy, sell = self._tariffs
        sides = np.array([(-nets).clip(0), nets.clip(0)])
        totals = sides.sum(1, keepdims=True)
        shared = sides * _ratio(totals.min(0), totals)
        margins = shared * np.array([buy - self.whole.network.fee - price, price - sell])
        gains = margins.clip(0).sum(0)
        losses = (-margins).clip(0).sum(0)
        surplus = (gains - losses).sum(0).clip(0)
        deficit = (losses - gains).sum(0).clip(0)
        moved = np.minimum(surplus.sum(), deficit.sum())
        kept = _ratio(surplus, gains.sum(0)) * (1 - _ratio(moved, surplus.sum()))
        borne = _ratio(deficit, losses.sum(0)) * (1 - _ratio(moved, deficit.sum()))
        return np.asarray(self.whole.network.period_hours * (kept * gains - borne * losses).sum(1))


def _ratio(part: Array, whole: Array) -> Array:
    """`part` over `whole`, or 0 where `whole` is 0."""
    return np.asarray(part / np.where(whole > 0, whole, np.inf))


def solve_sharing(whole: WholeSystem) -> Solution:
    nets = [meter_of(owner, solve_alone(whole.network, owner).dispatch[owner.spec.id]) for owner in whole.owners]
    return Community(whole, np.array(nets)).plan()[0]
