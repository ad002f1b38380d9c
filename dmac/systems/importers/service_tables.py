"""The tables that a serving agent reads in each slot: its profiles and its readings, under known titles."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dmac.systems.importers.cells import Cell, text_of
from dmac.systems.importers.conversion import Converter, InputColumn
from dmac.systems.importers.measures import measure_of, split_title
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.series import Asked, Asking, Cells, Series, columns_of, is_missing, series_of, tables_in
from dmac.systems.importers.sheets import InputSheet, Reader
from dmac.systems.importers.time_cells import date_orders, moment_of, serial_moment
from dmac.systems.importers.time_columns import is_time_title
from dmac.systems.importers.timeline import TimeKind
from dmac_agent.economics.forecasts import Forecast
from dmac_agent.units.base.slot import Reading, Wanted
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import UNDECODED
from dmac_protocol.slots import length_of

NO_ZONE = "names no time zone, so its times are read as UTC"

_RENAMING = re.compile(r"'([^'=]*)=([^']*)'")
_SOC = re.compile(r"(?i)(?<![a-z])(?:soc|state[ _]of[ _]charge)(?![a-z])")


def read_forecasts(
    paths: Sequence[Path],
    wanted: Mapping[str, Wanted],
    hours: float,
    in_kilowatts: bool = False,
    options: ImportOptions | None = None,
) -> tuple[dict[str, Forecast], list[str]]:
    """Read the wanted profiles as forecasts, by title. Also returns warnings."""
    reader = Reader(replace(options or ImportOptions(), horizon=1))
    convert = Converter(hours)
    forecasts: dict[str, Forecast] = {}
    for each in (each for path in paths for each in dated_series(path, _asking(wanted), wanted, reader)):
        column = each.column
        quantity = wanted[each.name].quantity
        if each.name in forecasts:
            raise DmacError(f"{column.place}: two columns give the {each.name}; keep one")
        if doubt := each.doubt_of_ends():
            reader.notes.append(f"{doubt if options else without_options(doubt)}. Each is taken as a start")
        step = each.step or length_of(hours) / 1000
        is_one_row = len(each.timeline.order) == 1
        first, periods = each.span(step, each.edges[0] if each.step else 0.0)
        values = convert(each.over(first, step, periods), column, quantity, None, column.place)
        lacks_length = convert.depends_on_hours and is_one_row
        if not isinstance(values, list) or not values or lacks_length:
            raise DmacError(f"{column.place}: {each.name} does not cover a period of known length; give more rows")
        if is_one_row:  # It lasts one of the network's periods.
            step = length_of(hours) / 1000
            first = each.timeline.start_of(0, step)
        forecasts[each.name] = Forecast(round(1000 * first), round(1000 * step), values)
        if in_kilowatts and not column.measure.is_stated and quantity in ("power", "price"):
            unit = "a price per MWh" if quantity == "price" else "MW"
            reader.notes.append(f"{column.title!r} names no unit, so it is {unit}; put any other in its title")
    convert.finish()
    return forecasts, notes_of(reader)


def dated_series(path: Path, ask: Asking, titles: Collection[str], reader: Reader) -> Iterator[Series]:
    """The series of a file with dates and times.

    A column of numbers that is not asked for is refused, since a mistyped title would pass unseen.
    """
    columns = []
    for sheet in tables_in(reader, path, ask, f"time and {name_some(list(titles), 3)}", any_timed=True):
        own, strays = _dated_columns(sheet, ask, reader, titles)
        if strays or not own:
            raise DmacError(next(iter(strays), f"{path}: it has no known column; use {name_some(list(titles))}"))
        columns += own
    return series_of(columns, reader)


def read_readings(path: Path, wanted: Mapping[str, Wanted]) -> tuple[dict[str, list[Reading]], list[str]]:
    """Read the wanted readings by title, oldest first. Also returns warnings.

    A bad cell, row or column spoils only itself.
    """
    reader = Reader(ImportOptions(horizon=1))
    ask = _asking(wanted)
    found: dict[str, list[Reading]] = {}
    for sheet in tables_in(reader, path, ask, f"time and {name_some(list(wanted), 3)}", any_timed=True):
        _drop_bad_rows(sheet, reader.notes)
        columns, strays = _dated_columns(sheet, ask, reader, wanted)
        reader.notes += strays
        for each in columns:
            try:
                if sum(other.asked.name == each.asked.name for other in columns) > 1:
                    raise DmacError(f"{path}: two columns give the {each.asked.name}; keep one")
                found[each.asked.name] = _readings(each, wanted[each.asked.name], reader.notes)
            except DmacError as error:
                reader.notes.append(f"no {each.asked.name} is used: {error}")
    return found, notes_of(reader)


def without_options(message: str) -> str:
    """Reword a message's `--column` advice as a change of titles, for a file that is read with no options."""

    def by_hand(option: re.Match[str]) -> str:
        titles = [repr(new) for _, new in _RENAMING.findall(option[0]) if new]
        return f"the title {' or '.join(titles)}" if titles else "that column removed"

    return re.sub(rf"--column {_RENAMING.pattern}(?: or '[^'=]*=[^']*')?", by_hand, message)


def notes_of(reader: Reader) -> list[str]:
    """The reader's notes, as warnings for each plan. Those that need nobody's attention are left out."""
    return [note.removesuffix(".") for note in reader.finish(with_routine=False)]


def _words(title: str) -> tuple[str, ...]:
    usual = re.sub(r"plugged[ _]in|connected", "plugged", _SOC.sub("level", title).casefold())
    return tuple(sorted(word for word in re.split(r"[\s_]+", usual) if word != "of"))


def _asking(wanted: Mapping[str, Wanted]) -> Asking:
    """Return a function that matches a written title to a wanted one.

    Words may come in any order, and `level` alone will do where only one unit has one.
    """
    names = [(key, title) for title in wanted for key in {_words(title), _words(title.partition(" of ")[0])}]
    counts = Counter(key for key, _ in names)
    loose = {key: title for key, title in names if counts[key] == 1}
    exact = {" ".join(title.casefold().split()): title for title in wanted}

    def ask(written: str) -> Asked | None:
        # A unit's name may itself look like a measure, so the whole is tried first.
        last = re.fullmatch(r"(.*?)\s*([(\[][^(\[]*[)\]])", written, re.DOTALL)
        for name, unit in [(written, ""), *([(last[1], last[2])] if last else ()), split_title(written)]:
            title = exact.get(" ".join(name.casefold().split())) or loose.get(_words(name))
            if title and (not unit or measure_of(unit).is_stated):
                return Asked(title, unit, wanted[title].quantity)
        return None

    return ask


def _dated_columns(
    sheet: InputSheet, ask: Asking, reader: Reader, wanted: Collection[str]
) -> tuple[list[Cells], list[str]]:
    """The wanted columns, which must have dates, and what is wrong with each other column that holds numbers."""
    columns, unused = columns_of(sheet, ask, reader)
    for each in columns[:1]:
        if not each.timeline.is_dated:
            raise DmacError(f"{sheet.place}: it has {each.timeline.kind}; write them as 2026-01-31 13:15+01:00")
        if each.timeline.kind is TimeKind.NO_ZONE:
            reader.notes.append(f"{Path(sheet.place).name} {NO_ZONE}")
    numbered = [
        at
        for at in unused
        if sheet.header[at] and any(re.fullmatch(r"[-+\d.,e%]*\d ?%?", text_of(x)) for x in sheet.column(at))
    ]
    return columns, [_unknown(sheet, at, wanted) for at in numbered if not sheet.has_states]


def _unknown(sheet: InputSheet, at: int, wanted: Collection[str]) -> str:
    if UNDECODED in sheet.written[at]:
        return f"{sheet.place}: the title of column {at + 1} is not UTF-8; save the file so"
    titles = {title.casefold(): title for title in wanted}
    close = difflib.get_close_matches(_SOC.sub("level", split_title(sheet.header[at])[0]).casefold(), titles, 1)
    cure = f"did you mean {titles[close[0]]!r}?" if close else f"remove it, or use one of {name_some(list(wanted))}"
    return f"{sheet.place}: unknown column {sheet.header[at]!r}; {cure}"


def _drop_bad_rows(sheet: InputSheet, notes: list[str]) -> None:
    """Remove the rows with too many cells, or whose time is not written as most are."""

    def spelling(cell: Cell, day_first: bool) -> object:
        is_number = re.fullmatch(r"\d+(\.\d+)?", text_of(cell))
        moment = serial_moment(float(cell)) if is_number else moment_of(cell, day_first)
        return None if moment is None else (type(moment), bool(is_number), bool(getattr(moment, "tzinfo", None)))

    bad = {line for line, cells in sheet.rows if any(cell != "" for cell in cells[len(sheet.header) :])}
    for at in (at for at, title in enumerate(sheet.header) if is_time_title(title)):
        day_first = date_orders(sheet.column(at))[-1]
        spellings = [spelling(cell, day_first) for cell in sheet.column(at)]
        for usual, _ in Counter(filter(None, spellings)).most_common(1):
            bad |= {line for (line, _), each in zip(sheet.rows, spellings, strict=True) if each != usual}
    if bad:
        fault = f"{sheet.place}: line {_lines(sorted(bad))} has a bad time, or a cell under no title"
        if len(bad) == len(sheet.rows):
            raise DmacError(f"{fault}; quote numbers that hold a comma")
        notes.append(f"{fault}, so it is not used")
        sheet.rows = [row for row in sheet.rows if row[0] not in bad]


def _lines(lines: list[int]) -> str:
    return name_some(list(map(str, lines)), 3)


def _readings(found: Cells, wanted: Wanted, notes: list[str]) -> list[Reading]:
    sheet = found.sheet
    column = found.column
    convert = Converter(1.0)
    number = NumberReader(sheet, [sheet.header.index(column.title)], None, by_majority=True)
    values = [wanted.words.get(text_of(cell).casefold(), number(cell)) for cell in found.cells]
    if _SOC.search(column.title) and not column.measure.is_stated and not any("%" in text_of(x) for x in found.cells):
        if all(value is None or value <= 1 for value in values):
            raise DmacError(
                f"{column.place}: {column.title!r} could be in per cent or a fraction; add (%) or (fraction)"
            )
        column = InputColumn(column.place, column.title, measure_of("%"))
    readings = []
    bad = []
    for line, second, cell, value in zip(
        found.timeline.lines, found.timeline.seconds, found.cells, values, strict=True
    ):
        if value is not None and math.isfinite(value):
            converted = convert(value, column, wanted.quantity, wanted.capacity, column.place)
            assert isinstance(converted, float)
            readings.append(Reading(round(1000 * second), converted))
        elif cell != "" and (line == found.timeline.lines[-1] or not is_missing(cell)):
            bad.append(line)
    if convert.depends_on_hours:
        raise DmacError(f"{column.place}: {column.title!r} is an energy; give a power")
    if bad:
        words = f", and none of {', '.join(wanted.words)}" if wanted.words else ""
        notes.append(f"{column.place}: line {_lines(bad)}: {column.title!r} is no number{words}, so it is not used")
    return readings
