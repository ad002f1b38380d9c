"""A row's cells as values in MW, MWh and prices per MWh, with each named profile put in its place."""

import math
import re
from datetime import timedelta

from dmac.systems.importers.cells import Percent
from dmac.systems.importers.columns import COLUMNS, MAY_VARY, TEXTS, quantity_of
from dmac.systems.importers.conversion import Converter, InputColumn, Value
from dmac.systems.importers.measures import plain
from dmac.systems.importers.profiles import Profiles
from dmac.systems.importers.records import UnitRecord
from dmac.systems.importers.time_cells import date_orders, label_of, moment_of
from dmac_agent.units.base.table import Values
from dmac_protocol.errors import DmacError

_SHARE_OF = {name: column.share_of for name, column in COLUMNS.items() if column.share_of}
_ROUND_TRIP = re.compile(r"(?i)round|cycle|(?<![a-z])rte?(?![a-z])")
_EFFICIENCIES = {name for name in COLUMNS if name.endswith("efficiency")}
_LARGEST_LOSS = 0.1
_FREE = ("free", "any", "open")


def values_of(record: UnitRecord, profiles: Profiles, convert: Converter) -> Values:
    values: Values = {}
    for column in sorted(record.cells, key=lambda each: each in _SHARE_OF):
        quantity = quantity_of(column)
        if column == "end" and record.text(column).casefold() in _FREE:
            values[column] = "free"
        elif column in TEXTS:
            values[column] = _time(record, column) if TEXTS[column] == "time" else record.text(column)
        elif quantity:
            value, source = _number_or_profile(record, column, profiles, convert)
            whole = _SHARE_OF.get(column, "pmax" if column.startswith("step") else "")
            capacity = 1.0 if quantity in ("share", "loss") else values.get(whole)
            if column == "ramp" and isinstance(capacity, list):
                capacity = max(capacity)
            value = _as_meant(value, source, column, capacity, record.place)
            values[column] = convert(value, source, quantity, capacity, record.place)
    for column in values.keys() & _EFFICIENCIES:
        if _ROUND_TRIP.search(record.columns[column].title):
            values[column] = math.sqrt(max(values[column], 0.0))
            convert.note("a round-trip efficiency to its square root each way")
    if steps := _steps(record, values, convert):
        values["steps"] = steps
    return values


def _time(record: UnitRecord, column: str) -> str:
    """A cell's time in ISO form. A bare number is an hour of the day."""
    text = record.text(column)
    text = f"{text}:00" if text.isdigit() else text
    moments = {moment_of(text, day_first) for day_first in date_orders([text])}
    moment = moments.pop()
    is_whole = moment <= timedelta(days=1) if isinstance(moment, timedelta) else ":" in text
    if moments or moment is None or not is_whole:
        raise DmacError(f"{record.place}: {column} is no clear time; write it as 18:00, or as 2026-01-31 18:00")
    return label_of(moment)


def _number_or_profile(
    record: UnitRecord, column: str, profiles: Profiles, convert: Converter
) -> tuple[Value, InputColumn]:
    cell = record.cells[column]
    own = record.columns[column]
    if not isinstance(cell, str):
        return cell, own
    if column not in MAY_VARY or cell.startswith("="):
        raise DmacError(f"{record.place}: {column} {record.number.fault(cell)}")
    if cell not in profiles.by_name:
        raise DmacError(
            f"{record.place}: {column} is not a number, nor a column of --profiles; write a plain number, with its "
            "unit in the title, or give that profile"
        )
    values, source = profiles.by_name[cell]
    return values, convert.in_the_unit_of(source, own)


def _as_meant(value: Value, source: InputColumn, column: str, capacity: Value | None, place: str) -> Value:
    """Read a bare number as a percentage where it must be one, and raise where that is in doubt.

    An efficiency or a state of charge is often a percentage with no sign.
    """
    if source.measure.is_stated or isinstance(value, list | Percent):
        return value
    if not isinstance(capacity, float) or not value:
        return value
    if column == "loss" and value > _LARGEST_LOSS:
        raise DmacError(
            f"{place}: {source.title!r} could be in per cent or a fraction; add (%/h) or (1/h) to its title"
        )
    if column in _EFFICIENCIES:
        return Percent(value / 100) if 2 < value <= 100 else value
    if "soc" not in plain(source.title):
        return value
    readings = {round(each, 12) for each in (value, value * capacity / 100, value * capacity) if each <= capacity}
    if len(readings) > 1:
        raise DmacError(
            f"{place}: {source.title!r} could be in MWh, in per cent or a fraction; say which, as in "
            f"--column {f'{source.title}={column} (%)'!r}, or with (MWh) or (fraction)"
        )
    return value if value <= capacity else Percent(value / 100)


def _steps(record: UnitRecord, values: Values, convert: Converter) -> list[tuple[float, float]]:
    """An offer's sizes and prices, from columns step1, price1 and so on, or from one cell such as `10 @ 20; 5 @ 35`."""
    numbers = sorted({int(found[1]) for key in values if (found := re.fullmatch(r"(?:step|price)(\d+)", key))})
    pairs = [(values.pop(f"step{number}", None), values.pop(f"price{number}", None)) for number in numbers]
    if text := record.text("steps"):
        if record.columns["steps"].measure.is_other_than_mega:
            raise DmacError(f"{record.place}: steps in one cell must be in MW; for other units, use step1 and price1")
        parts = [part.partition("@") for part in re.split(r"[;|]|,\s+", text) if part.strip()]
        pairs += [(record.number(size.strip()), record.number(price.strip())) for size, _, price in parts]
    steps = [(size, price) for size, price in pairs if size is not None and price is not None]
    if len(steps) < len(pairs):
        raise DmacError(
            f"{record.place}: each step needs a size and a price, as in step1 and price1, or `10 @ 20; 5 @ 35`"
        )
    if steps:
        convert.note("stepped offers to piecewise costs; each step is a size, unless only the last equals pmax")
    return steps
