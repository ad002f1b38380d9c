"""Numbers from the units in which a column gives them to MW, MWh and prices per MWh."""

import re
from dataclasses import dataclass, replace

from dmac.systems.importers.cells import Percent
from dmac.systems.importers.measures import Measure, NotConvertible, measure_of, split_title
from dmac_agent.units.base.table import Quantity
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some

Value = float | list[float]

_TARGETS: dict[Quantity, str] = {
    "power": "MW",
    "energy": "MWh",
    "ramp": "MW a period",
    "price": "a price per MWh",
    "curvature": "a cost per MW² and hour",
    "rate": "a cost per hour",
    "share": "a fraction",
    "number": "a plain number",
    "peak price": "a price per MW",
    "loss": "a share an hour",
    "temperature": "°C",
    "heat capacity": "MWh/K",
    "heat loss": "MW/K",
}
_FAMILIES = dict.fromkeys(("power", "energy", "ramp", "heat capacity", "heat loss"), "size")
_FAMILIES |= dict.fromkeys(("price", "curvature", "peak price"), "cost")


@dataclass(frozen=True)
class InputColumn:
    """A column of a table of units or of profiles, as messages name it."""

    place: str
    title: str
    measure: Measure
    hours: float | None = None
    """For a profile: how long each of its energies took, if it says."""

    @classmethod
    def titled(cls, place: str, title: str) -> "InputColumn":
        unit = split_title(title)[1]
        return cls(place, title, measure_of("amps" if unit.strip("()[] ") == "A" else unit))


class Converter:
    """Converts, and keeps account of each conversion and of each column that needed none because it named no unit."""

    def __init__(self, hours: float) -> None:
        self.hours = hours
        self.depends_on_hours = False

        # For the notes. A dict of None is a set that keeps its order.
        self._done: dict[str, None] = {}  # Conversions other than of a unit, in words.
        self._converted: dict[str, None] = {}  # The units that were converted.
        self._borrowed: dict[str, dict[str, None]] = {}  # By unit, the profiles that took it from the table of units.
        self._fractions: dict[str, None] = {}  # Titles in per cent whose values look like fractions.

        # The first column of each sort, to find those that do not go together.
        self._bare: dict[str, InputColumn] = {}  # By family, one that names no power.
        self._scaled: dict[str, InputColumn] = {}  # By family, one that is not in MW.
        self._prices: dict[str, InputColumn] = {}  # By currency.

    def __call__(
        self, value: Value, column: InputColumn, quantity: Quantity, capacity: Value | None, place: str
    ) -> Value:
        """Convert a value of this column to the stored unit of `quantity`.

        `capacity` is what a share is of, where it can be of anything.
        """
        values = value if isinstance(value, list) else [value]
        measure = column.measure
        factor = self._factor(column, quantity)
        shares = [measure.share or isinstance(each, Percent) for each in values]
        if any(shares):
            if capacity is None or (measure.is_stated and not measure.share):
                raise DmacError(
                    f"{place}: {column.title!r} is a percentage, but of no capacity; give {_TARGETS[quantity]}"
                )
            is_energy_in_percent = quantity == "energy" and measure.share == 0.01
            if is_energy_in_percent and any(type(x) is float and 0 < x <= 1 for x in values):
                self._fractions[column.title] = None
            # A cell that is shown as 40 % holds 0.4, whatever its title says.
            values = [
                each * (factor / (measure.share or 1) if isinstance(each, Percent) else factor) for each in values
            ]
            return self._of_capacity(values, capacity, column, quantity, isinstance(value, list))
        if any(values):
            self._keep_account(column, quantity, factor)
        converted = [_rounded(each * factor) if factor != 1 else each for each in values]
        return converted if isinstance(value, list) else converted[0]

    def _factor(self, column: InputColumn, quantity: Quantity) -> float:
        try:
            factor = column.measure.to(quantity, column.hours or self.hours)
        except NotConvertible:
            raise DmacError(
                f"{column.place}: the unit of {column.title!r} cannot be converted to {_TARGETS[quantity]}; convert "
                "the column, or say what it is in with --column 'TITLE=NAME (UNIT)'"
            ) from None
        self.depends_on_hours |= column.measure.to(quantity, 1.0) != column.measure.to(quantity, 2.0)
        return factor

    def _of_capacity(
        self, shares: list[float], capacity: Value, column: InputColumn, quantity: Quantity, is_profile: bool
    ) -> Value:
        """Multiply shares by their capacity. Either may be a profile."""
        if quantity not in ("share", "loss"):
            self._done[f"{column.title} from a share of {'energy' if quantity == 'energy' else 'pmax'}"] = None
        if not is_profile and not isinstance(capacity, list):
            return _rounded(shares[0] * capacity)
        capacities = capacity if isinstance(capacity, list) else [capacity]
        periods = min((len(x) for x in (shares, capacities) if len(x) > 1), default=1)
        return [_rounded(shares[k % len(shares)] * capacities[k % len(capacities)]) for k in range(periods)]

    def _keep_account(self, column: InputColumn, quantity: Quantity, factor: float) -> None:
        """Remember this column's unit and currency, for `display` and `finish`."""
        family = _FAMILIES.get(quantity)
        if factor != 1:
            self._converted[column.measure.text] = None
        if column.measure.is_money:
            self._prices.setdefault(column.measure.currency, column)
        if family and column.measure.is_other_than_mega:
            self._scaled.setdefault(family, column)
        elif family and not column.measure.power:
            self._bare.setdefault(family, column)

    def in_the_unit_of(self, profile: InputColumn, other: InputColumn) -> InputColumn:
        """The profile's column; if it names no unit, with that of `other`, the column which names the profile."""
        if profile.measure.is_stated or not other.measure.is_stated:
            return profile
        self._borrowed.setdefault(other.measure.text, {})[profile.title] = None
        return replace(profile, measure=other.measure)

    @property
    def display(self) -> Display | None:
        """The units in which the tables speak, where those are not the default."""
        currencies = [name for name in self._prices if name not in ("", "$")] or [name for name in self._prices if name]
        small = {family for family, each in self._scaled.items() if not re.search("(?i)[gt]w|giga", each.measure.text)}
        found = Display("kW" if "size" in small else None, "kWh" if "cost" in small else "MWh", [*currencies, "$"][0])
        return None if found == Display() else found

    def note(self, text: str) -> None:
        self._done[text] = None

    def finish(self) -> list[str]:
        """Return notes on what was converted. Raises if the columns' units or currencies do not go together."""
        for family in sorted(self._bare.keys() & self._scaled.keys()):
            bare = self._bare[family]
            scaled = self._scaled[family]
            raise DmacError(
                f"{bare.place}: {bare.title!r} names no unit, beside {scaled.title!r}, which is not in MW; put its "
                f"unit in its title, or give --column {f'{bare.title}={bare.title} (UNIT)'!r}"
            )
        named = [column for name, column in self._prices.items() if name not in ("", "$")]
        if len(named) > 1:
            raise DmacError(
                f"{named[1].place}: {named[1].title!r} is in another currency than {named[0].title!r}, and none is "
                "exchanged; give all prices in one"
            )
        done = list(self._done)
        if self._converted:
            done.insert(0, f"{', '.join(self._converted)} to the MW and MWh of the stored files")
        notes = [f"Converted {'; '.join(done)}."] if done else []
        if taken := [f"{unit} for {name_some(list(titles), 3)}" for unit, titles in self._borrowed.items()]:
            notes.append(f"Profiles that name no unit take that of the table of units: {'; '.join(taken)}.")
        if named and "$" in self._prices:
            notes.append(f"{self._prices['$'].title!r} is taken to be in {named[0].measure.currency} too.")
        if "size" in self._scaled and "cost" in self._bare:
            notes.append(f"{self._bare['cost'].title!r} names no unit, so it is for MW and MWh, not kW and kWh.")
        return notes + [
            f"Warning: {title!r} has a value of 1 % or less; write a half as 50." for title in self._fractions
        ]


def _rounded(value: float) -> float:
    """Drop the last digit's noise, so that 700 kW is 0.7 MW in the owner's file."""
    return float(f"{value:.15g}")
