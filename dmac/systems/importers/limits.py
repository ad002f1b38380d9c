"""A small table of shared limits: each row names a feeder, the owners behind it, and how much it carries."""

import math
import re
from collections.abc import Sequence

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.conversion import Converter, InputColumn
from dmac.systems.importers.measures import plain
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import ImportOptions, Source
from dmac.systems.importers.sheets import InputSheet, Reader
from dmac.systems.importers.stated_units import require_units_in_titles
from dmac_protocol.errors import DmacError
from dmac_protocol.files import UNDECODED
from dmac_protocol.grid_schema import Limit
from dmac_protocol.schema import convert
from dmac_protocol.size_limits import MAX_NUMBER

_TITLES = {
    "name": "name limit feeder transformer line",
    "owners": "owners owner agents ids behind",
    "import_max": "import importmax importlimit maximport",
    "export_max": "export exportmax exportlimit maxexport",
    "both": "max rating capacity",
    "period": "period time",
}
_BY_TITLE = {title: column for column, titles in _TITLES.items() for title in titles.split()}
_HEADER = "name,owners,import,export"


def read_limits(
    source: Source, options: ImportOptions, ids: Sequence[str], times: Sequence[str], periods: int, hours: float
) -> list[Limit]:
    """Read a table of limits, for a system with these owners and periods."""

    def score(cells: list[str]) -> int:
        columns = {_BY_TITLE.get(plain(cell)) for cell in cells} - {None}
        return len(columns) if "owners" in columns and len(columns) > 2 else 0

    reader = Reader(ImportOptions(encoding=options.encoding, decimal=options.decimal))
    converter = Converter(hours)
    (sheet,) = reader.sheets(source, "the limits", score, _HEADER)
    require_units_in_titles(sheet)
    places = _places(sheet)
    sides = [column for column in ("both", "import_max", "export_max") if column in places]
    number = NumberReader(sheet, [places[column] for column in sides], options.decimal)
    owners: dict[str, set[str]] = {}
    rooms: dict[str, dict[str, dict[int | None, float]]] = {}
    for line, row in sheet.rows:
        place = f"{sheet.place}: line {line}"
        cells = {key: row[at] if at < len(row) else "" for key, at in places.items()}
        if any(row[len(sheet.header) :]):
            raise DmacError(f"{place} has too many cells; separate the owners by spaces, or quote their cell")
        name = text_of(cells["name"])
        period = _period(text_of(cells.get("period", "")), times, periods, place)
        if not name:
            raise DmacError(f"{place}: name is empty; say which feeder the row is about")
        if UNDECODED in name + text_of(cells["owners"]):
            raise DmacError(f"{place} is not UTF-8; save it so, or name its encoding, as in --encoding cp1252")
        owners.setdefault(name, set()).update(_owners(text_of(cells["owners"]), ids))
        for column in (each for each in sides if cells[each] != ""):
            if (value := number(cells[column])) is None:
                raise DmacError(f"{place}: {sheet.written[places[column]]} {number.fault(cells[column])}")
            megawatts = converter(
                value, InputColumn.titled(sheet.place, sheet.header[places[column]]), "power", None, place
            )
            assert isinstance(megawatts, float)
            for side in ("import_max", "export_max") if column == "both" else (column,):
                by_period = rooms.setdefault(name, {}).setdefault(side, {})
                if by_period.setdefault(period, megawatts) != megawatts:
                    raise DmacError(f"{place}: {name!r} already has another {side} for that period; keep one")
    converter.finish()
    tables = (
        {"name": name, "owners": sorted(behind)}
        | {side: _by_period(given, periods) for side, given in rooms.get(name, {}).items()}
        for name, behind in owners.items()
    )
    return [convert(table, Limit, f"{sheet.place}: limit {table['name']!r}") for table in tables]


def _places(sheet: InputSheet) -> dict[str, int]:
    places: dict[str, int] = {}
    for at, title in enumerate(sheet.header):
        column = _BY_TITLE.get(plain(title))
        if title and (column is None or column in places):
            raise DmacError(f"{sheet.place}: the column {title!r} is unknown or repeated; use {_HEADER},period")
        if column:
            places[column] = at
    if "name" not in places:
        raise DmacError(f"{sheet.place}: the column 'name' is missing; the header is {_HEADER}")
    return places


def _owners(text: str, ids: Sequence[str]) -> list[str]:
    """The ids in a cell. Spaces separate ids, except within one that has them."""
    parts = [text] if text in ids else [part.strip() for part in re.split(r"[;,|+]", text)]
    return [name for part in parts for name in ([part] if part in ids else part.split())]


def _period(text: str, times: Sequence[str], periods: int, place: str) -> int | None:
    """The period, from 0, that a cell names by its time or its number; None for an empty cell."""
    labelled = [at for at, label in enumerate(times) if text and text in (label, label[11:16])]
    is_number = text.isdecimal() and 1 <= int(text) <= periods and not any(map(str.isdigit, times))
    numbered = [int(text) - 1] if is_number else []
    if text and len({*labelled, *numbered}) != 1:
        raise DmacError(
            f"{place}: period {text!r} names no period, or several; give a time of the profiles, or a number from 1"
        )
    return next(iter([*labelled, *numbered]), None)


def _by_period(given: dict[int | None, float], periods: int) -> float | list[float]:
    """A limit for each period, or one number if all are equal. A row with no period holds wherever no other does."""
    rooms = [min(given.get(period, given.get(None, math.inf)), MAX_NUMBER) for period in range(periods)]
    return rooms if len(set(rooms)) > 1 else rooms[0]
