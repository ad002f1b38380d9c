"""All that the rest of the program asks of a kind of unit."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, Self

from msgspec import Struct
from msgspec.structs import replace

from dmac_agent.units.base.offers import Offer
from dmac_agent.units.base.slot import Earlier, PlannedUnit, Slot, Wanted
from dmac_agent.units.base.table import Column, Quantity, Values
from dmac_protocol.grid_schema import Bus
from dmac_protocol.schema import Number, Table, doc

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

Profile = Number | list[Number]
Sides = tuple[list[float], list[float]]

INDIRECT_PRICE = 100.0
"""In the largest public prices: how dear a variable that supplies nothing, such as a shortfall, may be."""


def series(profile: float | list[float], periods: int) -> list[float]:
    """A profile as one value a period."""
    values = profile if isinstance(profile, list) else [profile]
    return values * periods if len(values) == 1 else values


def dot(left: list[float], right: list[float]) -> float:
    """An empty side, which is an omitted coefficient, gives 0."""
    return math.fsum(a * b for a, b in zip(left, right, strict=False))


class Context(NamedTuple):
    periods: int
    hours: float
    folder: Path
    loss_price: float = 0.0
    """A token price on losses, so that no energy is burned where curtailing costs the same."""
    tie_break: float = 0.0
    shortfall_price: float = 0.0
    """In the service, what missing a target by a MWh seems to cost. With none, a target must be met."""
    surplus_per_mw: Sequence[float] = ()
    """For batteries that may not charge from the grid: the share of their power that the owner's roofs can spare."""


class UnitOutput(Struct, omit_defaults=True):
    """`output` is x: MW a period, negative when charging or consuming; for a block, its p variables."""

    name: str
    kind: str
    output: list[float]
    supply: list[float]
    cost: float
    level: list[float] | None = None
    charges_while_discharging: bool = False
    temperature: list[float] | None = None


class Unit(Table, frozen=True, kw_only=True):
    """A kind's fields are the keys of its table in agent.toml. It needs `limits`, `cost`, and `offer` or `matrices`.

    A scalar agent must not load numpy, so a kind imports that inside `matrices`.
    """

    name: Annotated[str, doc("A label for results")] = ""
    bus: Annotated[Bus | None, doc("With a grid, its bus, if not the owner's")] = None

    kind: ClassVar[str]
    profiles: ClassVar[Mapping[str, Quantity]] = {}
    """The fields that may have one value a period."""
    rating: ClassVar[str] = ""
    """The field that says how large it is, in MW."""
    may_be_infinite: ClassVar[Mapping[str, int]] = {}
    """The limits that an imported file may leave open, each with its sign."""
    state: ClassVar[tuple[str, ...]] = ()
    """The fields that the service carries from slot to slot."""
    service_note: ClassVar[str] = ""
    """What `init` should say of it for a horizon of {periods}."""
    verbs: ClassVar[tuple[str, str]] = "Supply", "Draw"
    """What its owner is told to do with an output above 0, and below it."""
    forecast_by_output: ClassVar[str] = ""
    """The profile that its past output foretells, if any."""
    tells: ClassVar[str] = ""
    """For a kind that few owners have: what the totals can show of it."""
    is_connection: ClassVar[bool] = False
    """Whether it leads to the public grid. Such a unit takes up what the others leave, so it needs no tie-break."""
    is_meter: ClassVar[bool] = False
    """Whether it stands for its owner's meter. What it supplies is then the owner's import, and no part of its net."""
    has_periods: ClassVar[bool] = True
    """Whether its output is one value a period. If not, it cannot move with a horizon."""
    words: ClassVar[tuple[int, str]] = (0, "")
    """In a table of units, a rank and a pattern for the `kind` cell. Where several kinds match, the lowest wins."""
    columns: ClassVar[Mapping[str, str]] = {}
    """The field for each column that it takes."""
    needs: ClassVar[tuple[str, ...]] = ()
    own_columns: ClassVar[Mapping[str, Column]] = {}
    """Those that it adds to the ones in importers/columns.py."""

    # What it is

    def fault(self, periods: int, hours: float) -> str | None:
        """What is wrong with it and how to mend that, with no private value. Its profiles have the right length."""
        return None

    def warnings(self, periods: int, hours: float) -> list[str]:
        """How it is planned otherwise than its file says."""
        return []

    def beginning_at(self, label: str | None) -> Self:
        """The same unit, told when the first period begins, if that matters to it."""
        return self

    def fault_of_times(self) -> str | None:
        """What is wrong with the time that `beginning_at` gave it, and how to mend that."""
        return None

    def limits(self, periods: int) -> Sides:
        """The lowest and the highest output."""
        raise NotImplementedError

    def firm_supply(self, periods: int, hours: float) -> Sides | None:
        """The two ends of what it can supply in each period, whatever it does in the others; None if unknown."""
        lows, highs = self.limits(periods)
        return self.supply(lows), self.supply(highs)

    @property
    def gain(self) -> float:
        """What each MW of output adds to the balance."""
        return 1.0

    def sizes(self) -> tuple[float | None, float | None]:
        """Its power in MW and its capacity in MWh, where it has them."""
        power = max(series(getattr(self, self.rating), 1)) if self.rating else None
        return power, getattr(self, "energy", None)

    def files(self, folder: Path) -> list[Path]:
        """The files beside agent.toml that bear on its dispatch."""
        return []

    # Solving

    @property
    def links_periods(self) -> bool:
        return type(self).offer is Unit.offer

    @property
    def is_quadratic(self) -> bool:
        """Whether its cost is linear or quadratic, piece by piece."""
        return True

    @property
    def hidden_price(self) -> float:
        """The size of any cost a MWh that the public price bounds do not cover."""
        return 0.0

    def variables(self, periods: int) -> int:
        return periods

    def offer(self, periods: int) -> Offer:
        """Its marginal costs. It is asked of a unit that is quadratic and does not link periods."""
        raise NotImplementedError

    def matrices(self, context: Context) -> "UnitMatrices":
        from dmac_agent.units.base.matrices import offer_matrices

        return offer_matrices(self.offer(context.periods))

    # Results

    def supply(self, output: list[float]) -> list[float]:
        return [self.gain * value for value in output]

    def cost(self, x: list[float], context: Context) -> float:
        """The cost in $ of these values of its variables."""
        raise NotImplementedError

    def unplanned_earnings(self, output: list[float], context: Context) -> float:
        """What it earns beyond the convex cost with which it was planned."""
        return 0.0

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        return UnitOutput(label, self.kind, x, self.supply(x), self.cost(x, context))

    def on_arrival(self, periods: int, hours: float) -> list[float] | None:
        """What it would draw if it were plugged in and left to charge, where that is its usual way."""
        return None

    # The service

    @property
    def is_away(self) -> bool:
        """Whether it is not there in this slot. Ask this once it is `started`."""
        return False

    def readings(self) -> dict[str, Wanted]:
        """What measured.csv may say of it."""
        return {"output": Wanted("power")}

    def within_prices(self, low: float, high: float, periods: int) -> Self:
        """The same unit, with its marginal costs brought within the public bounds."""
        prices = {key: series(getattr(self, key), periods) for key, what in self.profiles.items() if what == "price"}
        outside = {key: values for key, values in prices.items() if min(values) < low or max(values) > high}
        return replace(self, **{key: [min(max(x, low), high) for x in values] for key, values in outside.items()})

    def started(self, slot: Slot) -> Self:
        """The same unit with its state as the slot begins: by its readings where they say, else by its last plans."""
        return self

    def without_state(self) -> Self:
        return replace(self, **dict.fromkeys(self.state))

    def parts(self, slot: Slot) -> Sequence["Unit"]:
        """The units that are solved in its place."""
        return [self]

    def planned(self, outputs: Sequence[UnitOutput], slot: Slot) -> PlannedUnit:
        """Its plan, from the outputs of its `parts`."""
        (found,) = outputs
        return PlannedUnit(slot.label, self.kind, found.output, found.supply, found.level, None, found.temperature)

    def carried(self, planned: PlannedUnit, done: int) -> PlannedUnit | None:
        """An earlier plan from so many periods on, or None if the unit can no longer follow it."""
        return planned.from_period(done)

    def first_values(self, planned: PlannedUnit) -> list[float]:
        """Its variables in a plan's first period."""
        return planned.output[:1]

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        """The unit for the first periods of these plans as one problem, in which it must achieve what it did."""
        return self

    # Tables

    @classmethod
    def kind_for(cls, values: Values) -> str:
        """The kind that a row is read as, when its `kind` cell has one of this kind's words."""
        return cls.kind

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        """Fill in what a row implies. Returns the columns that it then needs."""
        return cls.needs

    @classmethod
    def joined(cls, tables: list[Values]) -> list[Values]:
        """One owner's rows of this kind, as one table a unit."""
        return tables
