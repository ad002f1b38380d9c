"""Numbers from the units in which a column gives them to MW, MWh and prices per MWh."""

from dataclasses import dataclass

from dmac.systems.importers.cells import Percent
from dmac.systems.importers.measures import Measure, NotConvertible, measure_of, split_title
from dmac_agent.units.base.table import Quantity
from dmac_protocol.errors import DmacError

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
}


@dataclass(frozen=True)
class Column:
    """A column of a table of units or of profiles, as messages name it."""

    place: str
    title: str
    measure: Measure

    @classmethod
    def titled(cls, place: str, title: str) -> "Column":
        return cls(place, title, measure_of(split_title(title)[1]))


class Converter:
    """Converts, and keeps account of each conversion and of each column that needed none because it named no unit."""

    def __init__(self, hours: float) -> None:
        self.hours = hours
        self.depends_on_hours = False
        self._done: dict[str, None] = {}
        self._bare: dict[str, Column] = {}
        self._scaled: dict[str, Column] = {}

    def __call__(self, value: Value, column: Column, quantity: Quantity, capacity: Value | None, place: str) -> Value:
        """`capacity` is what a share is of, where it can be of anything."""
        values, measure = value if isinstance(value, list) else [value], column.measure
        factor = self._factor(column, quantity)
        shares = [measure.share or isinstance(each, Percent) for each in values]
        if any(shares):
            if capacity is None or (measure.is_stated and not measure.share):
                raise DmacError(
                    f"{place}: {column.title!r} is a percentage, but of no capacity; give {_TARGETS[quantity]}"
                )
            # A cell that is shown as 40 % holds 0.4, whatever its title says.
            values = [
                each * (factor / (measure.share or 1) if isinstance(each, Percent) else factor) for each in values
            ]
            return self._of_capacity(values, capacity, column, quantity, isinstance(value, list))
        if any(values):
            self._note(column, quantity, factor)
        converted = [_tidy(each * factor) if factor != 1 else each for each in values]
        return converted if isinstance(value, list) else converted[0]

    def _factor(self, column: Column, quantity: Quantity) -> float:
        try:
            factor = column.measure.to(quantity, self.hours)
        except NotConvertible:
            raise DmacError(
                f"{column.place}: the unit of {column.title!r} cannot be converted to {_TARGETS[quantity]}; convert "
                "the column, or say what it is in with --column 'TITLE=NAME (UNIT)'"
            ) from None
        self.depends_on_hours |= factor != column.measure.to(quantity, 2 * self.hours)
        return factor

    def _of_capacity(
        self, shares: list[float], capacity: Value, column: Column, quantity: Quantity, is_profile: bool
    ) -> Value:
        if quantity != "share":
            self._done[f"{column.title} from a share of {'energy' if quantity == 'energy' else 'pmax'}"] = None
        if not is_profile and not isinstance(capacity, list):
            return _tidy(shares[0] * capacity)
        capacities = capacity if isinstance(capacity, list) else [capacity]
        periods = max(len(shares), len(capacities))
        return [_tidy(shares[k % len(shares)] * capacities[k % len(capacities)]) for k in range(periods)]

    def _note(self, column: Column, quantity: Quantity, factor: float) -> None:
        family = {"power": "size", "energy": "size", "ramp": "size", "price": "cost", "curvature": "cost"}.get(quantity)
        if factor != 1:
            self._done[f"{column.title} × {factor:.6g} to {_TARGETS[quantity]}"] = None
        if family and column.measure.is_other_than_mega:
            self._scaled.setdefault(family, column)
        elif family and not column.measure.power:
            self._bare.setdefault(family, column)

    def note(self, text: str) -> None:
        self._done[text] = None

    def finish(self) -> list[str]:
        for family in sorted(self._bare.keys() & self._scaled.keys()):
            bare, scaled = self._bare[family], self._scaled[family]
            raise DmacError(
                f"{bare.place}: {bare.title!r} names no unit, beside {scaled.title!r}, which is not in MW; put its "
                f"unit in its title, or give --column {f'{bare.title}={bare.title} (UNIT)'!r}"
            )
        notes = [f"Converted {text}." for text in self._done]
        if "size" in self._scaled and "cost" in self._bare:
            notes.append(f"{self._bare['cost'].title!r} names no unit, so it is for MW and MWh, not kW and kWh.")
        return notes


def _tidy(value: float) -> float:
    """Without the last digit's noise, so that 700 kW is 0.7 MW in the owner's file."""
    return float(f"{value:.15g}")
