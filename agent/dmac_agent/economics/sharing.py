"""How a member with its own supplier plans with the others. docs/suppliers.md explains the three steps.

1. It plans alone, on its own tariff.
2. One total of those plans gives the community's import and export, and their mean tariffs.
3. It plans again, at what one more kWh at its meter costs the community. The *pool* takes up what the members do not
   share: it stands for all their suppliers together, at the mean tariffs. So the price that balances the meters and the
   pool lies between those two tariffs, and is the price of shared energy.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import NDArray
from scipy import sparse

from dmac_agent.arrays import Array
from dmac_agent.economics.alone import worth_exporting
from dmac_agent.economics.owner import Owner
from dmac_agent.economics.quadratic import QuadraticProblem
from dmac_agent.economics.standard_form import StandardForm
from dmac_agent.economics.wiring import side_by_side
from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, Wiring
from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.units.base.unit import Context, series
from dmac_agent.units.grid import Grid
from dmac_agent.units.supplier import Supplier
from dmac_agent.vectors import Vector
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.network import Network

TRACE = 1e-4
"""Of the usual demand. Each member counts as importing and exporting this much more, so that every mean is defined."""
_ROUNDING = 1e-6
"""A power that is so small a share of a usual one is a solver's rounding."""
_MARGIN = 0.02
"""Of the gain of a shared MWh. A member leaves its plan alone only where that brings more than this.

The planning prices do not foresee the floor, so a smaller gain can turn into a loss for the member who makes it.
"""
_LARGEST_MEAN = 100
"""Times the largest public price. Only a false total goes beyond that."""


class PlansAlone(NamedTuple):
    """One member's plan alone, or the total of all. Each list has a value a period, in MW or in $/h."""

    imports: list[float]
    exports: list[float]
    import_cost: list[float]
    export_value: list[float]


class MeanTariffs(NamedTuple):
    """What the total of the plans alone says of each period."""

    buy: Array
    sell: Array
    gain: Array
    """Of a MWh that is shared, after the fee."""
    shared_of_imports: Array
    shared_of_exports: Array


def plans_alone(supplier: Supplier, net: list[float], network: Network) -> PlansAlone:
    """A member's part in the total. `net` is what its meter exports when it plans alone."""
    trace = TRACE * network.bounds.demand_scale
    buy, sell = _convex_tariff(supplier, len(net))
    imports = np.negative(net).clip(0) + trace
    exports = np.clip(net, 0, None) + trace
    return PlansAlone(imports.tolist(), exports.tolist(), (imports * buy).tolist(), (exports * sell).tolist())


def mean_tariffs(total: PlansAlone, network: Network) -> MeanTariffs:
    """The community's mean tariffs, from the total of the plans alone.

    Whatever the total holds, the result is finite. So a false total makes no member fail by its own data.
    """
    bounds = network.bounds
    largest = _LARGEST_MEAN * (max(abs(bounds.price_min), abs(bounds.price_max)) or 1.0)
    imports, exports = np.clip([total.imports, total.exports], TRACE * bounds.demand_scale, None)
    buy = (total.import_cost / imports).clip(-largest, largest)
    sell = (total.export_value / exports).clip(-largest, largest)
    shared = np.minimum(imports, exports)
    return MeanTariffs(buy, sell, (buy - network.fee - sell).clip(0), shared / imports, shared / exports)


def _convex_tariff(supplier: Supplier, periods: int) -> tuple[Array, Array]:
    buy = np.array(series(supplier.buy, periods))
    return buy, np.minimum(series(supplier.sell, periods), buy)


def _planning_prices(supplier: Supplier, is_exporting: NDArray[np.bool_], means: MeanTariffs) -> tuple[Array, Array]:
    """What one more MWh that this meter imports costs the community, and what one that it exports earns."""
    buy, sell = _convex_tariff(supplier, len(is_exporting))
    buy = buy + means.shared_of_imports * (means.buy - buy)
    sell = sell + means.shared_of_exports * (means.sell - sell)
    # Where importing and exporting at once would seem to pay, the side that the member was not on gives way.
    is_narrow = buy - sell < means.gain
    buy = np.where(is_narrow & is_exporting, sell + means.gain, buy)
    sell = np.where(is_narrow & ~is_exporting, buy - means.gain, sell)
    return buy, sell


class _PlanningMeter(Supplier, frozen=True, kw_only=True):
    """A meter for which each MWh more or less than its import `alone` costs a `margin` more."""

    alone: list[float]
    margin: list[float]

    def offer(self, periods: int) -> Offer:
        lows, by_period, _ = super().offer(periods)
        knees = np.subtract(self.alone, lows).tolist()
        rows = zip(by_period, knees, self.margin, strict=True)
        return Offer(lows, [_bent(pieces, knee, margin) for pieces, knee, margin in rows])


def _bent(pieces: list[Piece], knee: float, margin: float) -> list[Piece]:
    """These pieces, cheaper by the margin for the first `knee` MW, and dearer by it from there on."""
    bent = []
    for width, marginal, _ in pieces:
        below = min(max(knee, 0.0), width)
        if min(below, width - below) < _ROUNDING * width:  # A sliver would only slow the search.
            below = width * round(below / width)
        parts = Piece(below, marginal - margin, 0.0), Piece(width - below, marginal + margin, 0.0)
        bent += [part for part in parts if part.width]
        knee -= width
    return bent


class SharedPlan:
    """A member's problem in step 3: its units, its meter, and its part of the pool. It is a `Responder`.

    It trades its meter's export and its pool's supply. Behind feeders the two stand apart, the meter's first, since
    only the meter loads a feeder.
    """

    def __init__(self, owner: Owner, network: Network, net_alone: list[float], total: PlansAlone) -> None:
        supplier = owner.spec.own_supplier
        means = mean_tariffs(total, network)
        assert supplier
        is_exporting = np.array(net_alone) > _ROUNDING * network.bounds.demand_scale
        buy, sell = _planning_prices(supplier, is_exporting, means)
        sell = np.array(worth_exporting(sell.tolist(), owner, network.bounds))
        # The pool has the mean tariffs, so the meter keeps only its difference from them.
        planning = replace(supplier, buy=(buy - means.gain - means.sell).tolist(), sell=(sell - means.sell).tolist())
        if len(owner.spec.units()) > 1:
            margin = (_MARGIN * means.gain).tolist()
            planning = _PlanningMeter(**asdict(planning), alone=[-net for net in net_alone], margin=margin)
        self._owner = owner.with_units(planning if unit is supplier else unit for unit in owner.spec.units())
        self._network = network
        self._pool = _pool_part(owner, network, total, means)
        self._for_newton = self._wired(for_newton=True)
        self.origin: list[float] = np.asarray(self._for_newton[1].origin).tolist()

    def standard_form(self) -> StandardForm:
        parts, wiring = self._for_newton
        return StandardForm(parts, [], [], wiring)

    @cached_property
    def _for_splitting(self) -> QuadraticProblem:
        parts, wiring = self._wired(for_newton=False)
        return QuadraticProblem(parts, [], [], str(self._owner.folder / AGENT_FILE), wiring)

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        return self._for_splitting.respond(price, penalty)

    def values(self) -> list[list[float]]:
        return self._for_splitting.values()

    def _wired(self, for_newton: bool) -> tuple[list[UnitMatrices], Wiring]:
        own, wiring = self._owner.parts(self._network.bounds, for_newton)
        assert wiring
        periods = self._owner.periods
        pool = self._pool
        place = [unit.is_meter for unit in self._owner.spec.units()].index(True)
        parts = [*own, pool]
        by_meter = side_by_side(parts, {place: -own[place].coupling}, periods)
        by_pool = side_by_side(parts, {len(own): pool.coupling}, periods)
        limits = tuple(_widened(each, len(pool.width)) for each in wiring.limits)
        if self._network.limits:
            traded = Matrix(sparse.vstack([by_meter, by_pool], format="csr"))
            return parts, Wiring(limits, traded, np.append(-own[place].origin, pool.origin))
        return parts, Wiring(limits, Matrix(by_meter + by_pool), pool.origin - own[place].origin)


def _pool_part(owner: Owner, network: Network, total: PlansAlone, means: MeanTariffs) -> UnitMatrices:
    """Every member holds the same part. Together the parts can take up any flow, the absent members' too."""
    largest_flow = max(map(abs, total.imports + total.exports))
    size = 2 * (network.bounds.range_max + largest_flow / len(network.agents))
    pool = Grid(buy=(means.sell + means.gain).tolist(), sell=means.sell.tolist(), import_max=size, export_max=size)
    return pool.matrices(Context(owner.periods, owner.hours, owner.folder))


def _widened(limits: Limits, more_columns: int) -> Limits:
    nothing = Matrix((limits.rows.shape[0], more_columns))
    return limits._replace(rows=Matrix(sparse.hstack([limits.rows, nothing], format="csr")))
