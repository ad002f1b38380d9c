"""The tables that a serving agent reads in each slot: a column of timestamps, and columns with known titles."""

import difflib
import math
import re
from collections.abc import Mapping
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import cast

from dmac.systems.importers.cells import Cell
from dmac.systems.importers.conversion import Column, Converter
from dmac.systems.importers.measures import measure_of
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.sheets import Reader, Sheet
from dmac.systems.importers.time_cells import date_orders, moment_of, serial_moment
from dmac.systems.importers.timeline import is_time_title
from dmac_agent.service.inputs import TimedTable
from dmac_agent.units.base.slot import Wanted
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import UNDECODED
from dmac_protocol.size_limits import MAX_NUMBER
from dmac_protocol.slots import instant_of

NO_ZONE = "names no time zone, so its times are read as UTC"


def read_timed(path: Path, wanted: Mapping[str, Wanted]) -> TimedTable:
    """A column that is not wanted is refused, since a mistyped title would leave an old value in force."""
    titles = {_plain(title): title for title in wanted}

    def score(cells: list[str]) -> int:
        return sum(map(is_time_title, cells)) and 1 + sum(_match(cell, titles) is not None for cell in cells)

    reader = Reader(ImportOptions())
    (sheet,) = reader.sheets(path, "the table", score, f"time and {name_some(list(wanted), 3)}")
    clock = next(at for at, title in enumerate(sheet.header) if is_time_title(title))
    moments = _moments(sheet, clock)
    times = list(map(instant_of, moments))
    order = sorted(range(len(times)), key=times.__getitem__)
    step = min((times[b] - times[a] for a, b in pairwise(order)), default=0)
    convert, columns = Converter(step / 3.6e6 or 1.0), {}
    places = [at for at, title in enumerate(sheet.header) if title and at != clock]
    number = NumberReader(sheet, places, None)
    for line, cells in sheet.rows:
        if any(cell != "" for at, cell in enumerate(cells) if at not in (clock, *places)):
            raise DmacError(f"{path}: line {line} has a cell under no title; quote numbers that hold a comma")
    for at in places:
        title, unit = _match(sheet.header[at], titles) or _refuse(sheet, at, titles)
        if title in columns:
            raise DmacError(f"{path}: two columns give the {title}; keep one")
        column, values = Column(sheet.place, sheet.header[at], measure_of(unit)), _numbers(sheet, at, number)
        quantity, capacity = wanted[title]
        found = [x if x is None else convert(x, column, quantity, capacity, sheet.place) for x in values]
        columns[title] = [cast("float | None", found[row]) for row in order]
    convert.finish()
    if convert.depends_on_hours and not step:
        raise DmacError(f"{path}: one row does not say how long its energy took; give powers")
    notes = [note.removesuffix(".") for note in reader.finish()]
    notes += [] if moments[0].tzinfo else [f"{path.name} {NO_ZONE}"]
    return TimedTable([times[row] for row in order], columns, notes)


def _plain(title: str) -> str:
    return " ".join(title.casefold().split())


def _match(written: str, titles: dict[str, str]) -> tuple[str, str] | None:
    """The title and its unit. A unit's name may itself look like a measure, so the whole is tried first."""
    if _plain(written) in titles:
        return titles[_plain(written)], ""
    found = re.fullmatch(r"(.*?)\s*([(\[][^(\[]*[)\]])", written, re.DOTALL)
    if found and _plain(found[1]) in titles and measure_of(found[2]).is_stated:
        return titles[_plain(found[1])], found[2]
    return None


def _refuse(sheet: Sheet, at: int, titles: dict[str, str]) -> tuple[str, str]:
    if UNDECODED in sheet.written[at]:
        raise DmacError(f"{sheet.place}: the title of column {at + 1} is not UTF-8; save the file so")
    close = difflib.get_close_matches(_plain(sheet.header[at]), titles, 1)
    cure = f"remove it, or use one of {name_some(list(titles.values()))}"
    cure = f"did you mean {titles[close[0]]!r}?" if close else cure
    raise DmacError(f"{sheet.place}: unknown column {sheet.header[at]!r}; {cure}")


def _numbers(sheet: Sheet, at: int, number: NumberReader) -> list[float | None]:
    values = []
    for (line, _), cell in zip(sheet.rows, sheet.column(at), strict=True):
        value = number(cell)
        if cell != "" and (value is None or not math.isfinite(value) or abs(value) > MAX_NUMBER):
            raise DmacError(f"{sheet.place}: line {line}: {sheet.written[at]} {number.fault(cell)}")
        values.append(value)
    return values


def _moments(sheet: Sheet, at: int) -> list[datetime]:
    cells = sheet.column(at)
    first, *others = ([_moment(cell, day_first) for cell in cells] for day_first in date_orders(cells))
    if any(other != first for other in others):
        raise DmacError(f"{sheet.place}: the dates could be day first or month first; write them as 2026-01-31")
    for (line, _), moment in zip(sheet.rows, first, strict=True):
        if moment is None or bool(moment.tzinfo) != bool(first[0] and first[0].tzinfo):
            raise DmacError(
                f"{sheet.place}: line {line}: {sheet.written[at]} is no date and time; write all alike, as "
                "2026-01-31 13:15+01:00"
            )
    return [moment for moment in first if moment]


def _moment(cell: Cell, day_first: bool) -> datetime | None:
    is_number = isinstance(cell, float) or re.fullmatch(r"\d+(\.\d+)?", cell)
    moment = serial_moment(float(cell)) if is_number else moment_of(cell, day_first)
    return moment if isinstance(moment, datetime) else None
