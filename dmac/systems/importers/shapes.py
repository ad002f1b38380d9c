"""Tables of series that have no column for each: a long table, and times as titles. Each becomes a table a series."""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import pairwise, takewhile

from dmac.systems.importers.cells import Cell, Row, text_of
from dmac.systems.importers.measures import plain, split_title
from dmac.systems.importers.sheets import InputSheet, Reader, RoutineNote
from dmac.systems.importers.time_cells import label_of, moment_of, seconds_of
from dmac.systems.importers.time_columns import DAY, is_time_title
from dmac_protocol.errors import DmacError, name_some

_SERIES_TITLES = re.compile(
    r"(entity|sensor|meter|series|channel|device|statistic|topic|variable|field|register|measurement|id|name)(id|name)?"
)
_VALUE_TITLES = re.compile(r"state|value|wert|valeur|reading|mean")
_FEWEST_A_DAY = 4
_FEWEST_DATED = 3
"""A row of data may have two: its start and its end."""


def has_another_shape(titles: list[str]) -> bool:
    """Whether this is the header of a long table, or has times as its titles."""
    is_long = any(_SERIES_TITLES.fullmatch(plain(title)) for title in titles) and len(titles) > 2
    return (is_long and any(map(is_time_title, titles))) or bool(_times_as_titles(titles))


def dated_titles(titles: list[str]) -> dict[int, str]:
    """The dates that end the header of a table with one row a series, by place."""
    last_first = [(at, title) for at, title in enumerate(titles) if title][::-1]
    found = list(takewhile(lambda each: isinstance(moment_of(each[1], False), datetime), last_first))
    return dict(found[::-1]) if len(found) >= _FEWEST_DATED else {}


def _times_as_titles(titles: list[str]) -> dict[int, str]:
    clocks = {at: label_of(timedelta(seconds=each)) for at, each in _times_of_day(titles).items()}
    return clocks or dated_titles(titles)


def one_a_series(sheet: InputSheet, is_wanted: Callable[[str], bool], reader: Reader) -> list[InputSheet]:
    """Split a table into one for each series that is wanted. The others are named in a note."""
    if clocks := _times_as_titles(sheet.header):
        sheet = _as_long(sheet, clocks)
    value = len(sheet.header) - 1 if clocks else _value_column(sheet)
    labels = [at for at in range(len(sheet.header)) if at != value]
    naming = [at for at in labels if any(is_wanted(reader.renamed(text_of(x))) for x in set(sheet.column(at)))]
    naming += [at for at in labels if _SERIES_TITLES.fullmatch(plain(sheet.header[at]))]
    groups: defaultdict[str, list[Row]] = defaultdict(list)
    for row, cell in zip(sheet.rows, sheet.column(naming[0]) if naming else ["value"] * len(sheet.rows), strict=True):
        groups[text_of(cell)].append(row)
    others = [name for name in groups if not is_wanted(reader.renamed(name))]
    if len(others) == len(groups):
        raise DmacError(
            f"{sheet.place}: it has the series {name_some(others)}, and none of them is asked for; name one in the "
            f"table of units, or give --column {others[0] + '=NAME'!r}"
        )
    if others:
        names = name_some([name or "with no name" for name in others], 30)
        reader.notes.append(RoutineNote(f"Left out: the series {names} of {sheet.place}, which no unit names."))
    value_title = sheet.header[value]
    unit = value_title if _is_titled_by_its_unit(value_title) else split_title(value_title)[1]
    tables = []
    for name in (name for name in groups if name not in others):
        header = list(sheet.header)
        written = list(sheet.written)
        header[value] = reader.take_name(name)
        written[value] = name
        if unit and not split_title(header[value])[1]:
            header[value] += f" ({unit.strip('()[]')})"
        for at in naming[:1]:
            header[at] = written[at] = ""
        settled = sheet.settled | set(naming[:1])
        tables.append(
            InputSheet(sheet.grid, header, written, groups[name], settled, sheet.remarks, has_states=not clocks)
        )
    return tables


def _is_titled_by_its_unit(title: str) -> bool:
    return bool(split_title(f"value {title}")[1]) and not split_title(title)[1]


def _value_column(sheet: InputSheet) -> int:
    def has_numbers(at: int) -> bool:
        return any(re.fullmatch(r"[-+−]?[\d.,]+(e[-+]?\d+)?", text_of(cell), re.I) for cell in sheet.column(at))

    titles = dict(enumerate(map(plain, sheet.header)))
    others = [
        at for at, title in titles.items() if title and not (is_time_title(title) or _SERIES_TITLES.fullmatch(title))
    ]
    found = [at for at in others if _VALUE_TITLES.fullmatch(titles[at])] or list(filter(has_numbers, others))
    if len(found) != 1:
        raise DmacError(
            f"{sheet.place}: each row is of one series, and it is not clear which column has its value; title that "
            "one `value`, or give --column TITLE=value"
        )
    return found[0]


def _times_of_day(titles: list[str]) -> dict[int, float]:
    """When the period of each column begins, in seconds. A day that closes at 24:00 is labelled by the ends."""
    moments = {at: moment_of(title, False) for at, title in enumerate(titles) if ":" in title}
    clocks = {at: seconds_of(moment) for at, moment in moments.items() if moment is not None}
    numbers = {at: int(x[1]) for at, title in enumerate(titles) if (x := re.fullmatch(r"[^\W\d]*[ _]?(\d\d?)", title))}
    if not clocks and len(numbers) in (24, 48, 96) and any(re.match("date|da(y|tum)", plain(x)) for x in titles):
        clocks = {at: number * DAY / len(numbers) for at, number in numbers.items()}
    values = list(clocks.values())
    if len(values) < _FEWEST_A_DAY or max(values) > DAY:
        return {}
    step = values[1] - values[0]
    if any((after - before - step) % DAY for before, after in pairwise(values)):
        return {}
    marks_ends = values[0] == step and values[-1] % DAY == 0
    shift = step if marks_ends else 0.0
    return {at: (each - shift) % DAY for at, each in clocks.items()}


def _as_long(sheet: InputSheet, clocks: dict[int, str]) -> InputSheet:
    """Turn a table with times as titles into one with a time column and a value column."""
    kept = [at for at in range(len(sheet.header)) if at not in clocks]
    rows: list[Row] = []
    for line, cells in sheet.rows:
        if any(cell != "" for cell in cells[len(sheet.header) :]):
            raise DmacError(f"{sheet.place}: line {line} has a cell under no title; quote numbers that hold a comma")
        padded: list[Cell] = [*cells, *[""] * len(sheet.header)]
        labels = [padded[at] for at in kept]
        rows += [(line, [*labels, each, padded[at]]) for at, each in clocks.items()]
    header, written = ([*(titles[at] for at in kept), "time", "value"] for titles in (sheet.header, sheet.written))
    return InputSheet(
        sheet.grid, header, written, rows, {kept.index(at) for at in sheet.settled if at in kept}, sheet.remarks
    )
