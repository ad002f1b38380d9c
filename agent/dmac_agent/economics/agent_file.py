"""The private agent file."""

from collections.abc import Iterable, Iterator
from types import GenericAlias
from typing import Annotated, Any, Self, TypeVar, cast

from msgspec import Meta, defstruct
from msgspec.structs import replace

from dmac_agent.economics.mqtt_settings import Mqtt
from dmac_agent.units import KINDS
from dmac_agent.units.base.table import Quantity
from dmac_agent.units.base.unit import Profile, Unit, series
from dmac_agent.units.battery import Battery
from dmac_agent.units.grid import Grid
from dmac_agent.units.renewable import Renewable
from dmac_agent.units.supplier import Supplier
from dmac_protocol.grid_schema import Bus
from dmac_protocol.schema import Format, NonNegative, Positive, Table, doc

T = TypeVar("T", bound=type[Table])
U = TypeVar("U", bound=Unit)

OWNER_PROFILES: dict[str, Quantity] = {"demand": "power", "import_max": "power", "export_max": "power"}
OWNER_PROFILES |= {"buy": "price", "sell": "price"}


def _with_a_list_for_each_kind(base: T) -> T:
    lists: list[Any] = [(name, GenericAlias(list, kind), []) for name, kind in KINDS.items()]
    return cast(T, defstruct(base.__name__, lists, bases=(base,), module=__name__, kw_only=True))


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


@_with_a_list_for_each_kind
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
    buy: Annotated[
        Profile | None, doc("For an owner with no `[[supplier]]`: what it would pay alone, $/MWh. It sets the saving")
    ] = None
    sell: Annotated[Profile | None, doc("What it would be paid alone, $/MWh; 0 if only `buy` is set")] = None
    operator_sees_sums: Annotated[bool, doc("If all set this, `settle` tells the operator the community's sums")] = (
        False
    )
    mqtt: Mqtt | None = None
    blur: Blur | None = None
    budget: Budget = Budget()

    @property
    def has_connection_limit(self) -> bool:
        return self.import_max is not None or self.export_max is not None

    @property
    def own_supplier(self) -> Supplier | None:
        return next(iter(self.units_of(Supplier)), None)

    @property
    def contract(self) -> Grid | None:
        """What it would trade on with no community: its `buy` and `sell`, its supplier, or its own grid connection."""
        if self.buy is None:
            return self.own_supplier or next(iter(self.units_of(Grid)), None)
        limits: dict[str, Any] = {"import_max": self.import_max, "export_max": self.export_max}
        given = {key: limit for key, limit in limits.items() if limit is not None}
        return Supplier(name="own tariff", buy=self.buy, sell=self.sell or 0.0, **given)

    @property
    def tariff(self) -> tuple[Profile | None, Profile | None]:
        """The buying and the selling price of its contract."""
        return (contract.buy, contract.sell) if (contract := self.contract) else (None, None)

    def on_its_own(self) -> Self:
        """The owner as it would be with no community. Its `buy` and `sell` become its supplier."""
        if self.buy is None or self.contract is None:
            return self
        units = [*(unit for unit in self.units() if not unit.is_connection), self.contract]
        return replace(self, buy=None, sell=None, import_max=None, export_max=None).with_units(units)

    @property
    def roof_batteries(self) -> list[Battery]:
        """The batteries that may not charge from the grid."""
        return [battery for battery in self.units_of(Battery) if not battery.grid_charging]

    def surplus_per_mw(self, periods: int) -> list[float]:
        """In each period, what its roofs offer beyond its demand, for each MW at which those batteries can charge."""
        power = sum(battery.powers[0] for battery in self.roof_batteries)
        if not power:
            return [0.0] * periods
        roofs = [series(roof.available, periods) for roof in self.units_of(Renewable)]
        by_period = zip(series(self.demand, periods), *roofs, strict=True)
        return [max(sum(offered) - max(demand, 0.0), 0.0) / power for demand, *offered in by_period]

    @property
    def ties_units_to_demand(self) -> bool:
        """Whether what its units may do depends on its demand. Noise on the demand would then not hide it."""
        return self.has_connection_limit or bool(self.roof_batteries)

    def without_settings(self) -> Self:
        """The same file without the settings that no dispatch depends on."""
        return replace(self, listen=None, crowd=None, budget=Budget(), mqtt=None, operator_sees_sums=False)

    def bus_of(self, unit: Unit) -> int | None:
        return self.bus if unit.bus is None else unit.bus

    def buses(self) -> list[int | None]:
        """Wherever it has demand or a unit, its own bus first."""
        loaded = (bus for bus, _ in self.demand_at)
        return list(dict.fromkeys([self.bus, *loaded, *(self.bus_of(unit) for unit in self.units())]))

    def demand_by_bus(self, periods: int) -> dict[int | None, list[float]]:
        found: dict[int | None, list[float]] = {self.bus: series(self.demand, periods)}
        for bus, part in self.demand_at:
            for place, sign in ((self.bus, -1), (bus, 1)):
                pairs = zip(found.get(place, [0.0] * periods), series(part, periods), strict=True)
                found[place] = [before + sign * more for before, more in pairs]
        return found

    def units_of(self, kind: type[U]) -> list[U]:
        return cast(list[U], getattr(self, kind.kind))

    def units(self) -> list[Unit]:
        """All its units, in the order that every result has."""
        return [unit for kind in KINDS.values() for unit in self.units_of(kind)]

    def labels(self) -> Iterator[str]:
        """Each unit's name, or else its kind and number."""
        for name, kind in KINDS.items():
            yield from (unit.name or f"{name} #{number}" for number, unit in enumerate(self.units_of(kind), 1))

    def warnings(self, periods: int, hours: float) -> list[str]:
        pairs = zip(self.labels(), self.units(), strict=True)
        found = [f"{label}: {warning}" for label, unit in pairs for warning in unit.warnings(periods, hours)]
        if any(battery.lacks_sun(self.surplus_per_mw(periods), hours) for battery in self.roof_batteries):
            found.append("a battery that may not charge from the grid lacks the sun to reach its end level")
        return found

    def with_units(self, units: Iterable[Unit]) -> Self:
        lists: dict[str, list[Unit]] = {name: [] for name in KINDS}
        for unit in units:
            lists[unit.kind].append(unit)
        return replace(self, **lists)

    def beginning_at(self, label: str | None) -> Self:
        return self.with_units(unit.beginning_at(label) for unit in self.units())

    def at_bus(self, bus: int | None) -> Self:
        """The same owner with only the units that stand at this bus."""
        return self.with_units(unit for unit in self.units() if self.bus_of(unit) == bus)

    @property
    def links_periods(self) -> bool:
        return any(unit.links_periods for unit in self.units())

    @property
    def is_quadratic(self) -> bool:
        return all(unit.is_quadratic for unit in self.units())

    @property
    def needs_solver(self) -> bool:
        return self.links_periods or not self.is_quadratic or (self.has_connection_limit and bool(self.units()))
