"""The series in a table, whatever its shape: each is a value that holds from one time to the next."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import NamedTuple

from dmac.systems.importers import counters
from dmac.systems.importers.cells import Cell, text_of
from dmac.systems.importers.conversion import InputColumn
from dmac.systems.importers.measures import Measure, measure_of
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import Source
from dmac.systems.importers.shapes import dated_titles, has_another_shape, one_a_series
from dmac.systems.importers.sheets import InputSheet, Reader, RoutineNote
from dmac.systems.importers.stated_units import stated_unit
from dmac.systems.importers.time_columns import DAY, TimeColumns, is_time_title
from dmac.systems.importers.timeline import TimeKind, Timeline, timeline_of
from dmac.systems.importers.total_rows import is_statistic_label, may_be_summary_label
from dmac_agent.units.base.table import Quantity
from dmac_protocol.errors import DmacError
from dmac_protocol.size_limits import MAX_NUMBER

_NO_VALUE = re.compile(r"(?i)|[-–—]+|n/e|#?n/?a|n\.a\.|nan|null|none|unavailable|unknown")
_IS_DATA = re.compile(r"[\d.,]*\d[\d.,]*|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}(?:[ T].*)?")
_LATE = 30.0
"""Seconds by which a first reading may miss the beginning of its period."""


class Asked(NamedTuple):
    """A series that is wanted: its name, the unit in its title, and any unit that it may borrow."""

    name: str
    unit: str
    quantity: Quantity = "power"
    borrowed: Measure = measure_of("")


Asking = Callable[[str], Asked | None]


@dataclass
class Series:
    """A value over time.

    `values` lie between the `edges`, in seconds; NaN where the table has none. `step` is None if they are uneven.
    """

    name: str
    column: InputColumn
    timeline: Timeline
    edges: list[float]
    values: list[float]
    step: float | None
    hole: str = ""
    """Where the first value is missing, as messages say it."""
    is_of_instants: bool = False
    """Whether its rows are readings at an instant, and not periods."""
    holds: bool = False
    """Whether its last value holds on, to the end of the period that it falls in."""

    def span(self, step: float, origin: float = 0.0) -> tuple[float, int]:
        """The start and the number of the periods of this length that it covers."""
        first = origin + step * math.ceil((self.edges[0] - origin - min(_LATE, step / 10)) / step)
        return first, self.periods_from(first, step)

    def periods_from(self, first: float, step: float) -> int:
        whole_periods = math.floor((self.edges[-1] - first + min(_LATE, step / 10)) / step)
        return whole_periods + 1 if self.holds else whole_periods

    def doubt_of_ends(self) -> str | None:
        """A question, where the times look like its periods' ends and nothing says so."""
        own = self.timeline
        if not own.is_dated or own.marks_ends or self.is_of_instants:
            return None
        if re.search("(?i)start|begin|from|von", own.title):
            return None
        edges = own.label_at(own.seconds[0] - (self.step or 0)), own.labels[-1]
        if not (self.step and self.step < DAY and all(label[11:16] == "00:00" for label in edges)):
            return None
        return (
            f"{self.column.place}: its times run from one period after midnight to midnight, so each may mark a "
            f"period's end; say which with --column {own.title + '=end time'!r} or {own.title + '=start time'!r}"
        )

    def over(self, first: float, step: float, periods: int) -> list[float]:
        """The mean of each period."""
        found = []
        slack = step * 1e-6
        for start in (first + period * step for period in range(periods)):
            rows = [
                min(max(bisect_right(self.edges, at) - 1, 0), len(self.values) - 1)
                for at in (start + slack, start + step - slack)
            ]
            values = self.values[rows[0] : rows[1] + 1]
            lengths = (b - a for a, b in pairwise([start, *self.edges[rows[0] + 1 : rows[1] + 1], start + step]))
            found.append(
                values[0]
                if len(values) == 1
                else math.fsum(x * each / step for x, each in zip(values, lengths, strict=True))
            )
        return found


class Cells(NamedTuple):
    """One wanted column of a table, in order of time."""

    asked: Asked
    column: InputColumn
    sheet: InputSheet
    timeline: Timeline
    cells: list[Cell]


def tables_in(reader: Reader, source: Source, ask: Asking, wanted: str, any_timed: bool = False) -> list[InputSheet]:
    """The tables in a file, each with one row a time and a column for some of the series that are asked for."""

    def score(cells: list[str]) -> int:
        names = sum(ask(cell) is not None for cell in cells)
        is_timed = any(map(is_time_title, cells))
        if not is_timed and any(_IS_DATA.fullmatch(cell) and not ask(cell) for cell in cells):
            return int(bool(dated_titles(cells)))
        if names:
            return 1 + names + int(is_timed)
        return int(has_another_shape(cells) or (any_timed and is_timed))

    tables = []
    for sheet in reader.sheets(source, "the profiles", score, wanted):
        _set_remarks_aside(sheet, reader.notes)
        is_wide = any(map(ask, sheet.header)) or not has_another_shape(sheet.header)
        tables += [sheet] if is_wide else one_a_series(sheet, lambda title: ask(title) is not None, reader)
    return tables


def _set_remarks_aside(sheet: InputSheet, notes: list[str]) -> None:
    """Move the last lines from the sheet's rows to its remarks, if each begins with words and has no value."""
    kept = len(sheet.rows)
    while kept > 1 and len(sheet.header) > 1:
        first, *rest = map(text_of, sheet.rows[kept - 1][1])
        has_data = any(_IS_DATA.fullmatch(x.lstrip("-")) or (x and is_missing(x)) for x in rest)
        if has_data or not re.match(r"[^\W\d]\S*\s+\D|[^\W\d]+:", first):
            break
        kept -= 1
    if below := sheet.rows[kept:]:
        notes.append(f"Left out: from line {below[0][0]} of {sheet.place}, the remarks below the table.")
        sheet.rows = sheet.rows[:kept]
        sheet.remarks = [*sheet.remarks, *below]


def columns_of(sheet: InputSheet, ask: Asking, reader: Reader) -> tuple[list[Cells], list[int]]:
    """The wanted columns, and the places of those that were of no use."""
    used = {at: asked for at, title in enumerate(sheet.header) if (asked := ask(title))}
    free = [at for at in range(len(sheet.header)) if at not in used and (sheet.header[at] or at not in sheet.settled)]
    _drop_summaries(sheet, free, reader.notes)
    skipped = set(TimeColumns(sheet, free, reader.options).skipped_rows())
    skipped -= {row for at in used for row, cell in enumerate(sheet.column(at)) if not is_missing(cell)}
    sheet.rows = [row for place, row in enumerate(sheet.rows) if place not in skipped]
    timeline = timeline_of(sheet, free, reader.options)
    reader.notes += timeline.notes
    found = []
    read = {*used, *timeline.columns}
    for at, asked in used.items():
        measure = measure_of(asked.unit)
        cells = sheet.column(at)
        if not measure.is_stated:
            measure, places = stated_unit(sheet, at, free, asked.quantity, reader.notes)
            read.update(places)
        column = InputColumn(sheet.place, sheet.header[at], measure)
        found.append(Cells(asked, column, sheet, timeline, [cells[row] for row in timeline.order]))
    return found, [at for at, title in enumerate(sheet.written) if title and at not in read]


def _drop_summaries(sheet: InputSheet, free: list[int], notes: list[str]) -> None:
    """Remove rows such as `total` or `max` from the sheet.

    Only the first column that is no profile labels a row; `peak` in a later one may be a tariff's name.
    """
    labels = [text_of(cell) for cell in sheet.column(free[0] if free else 0)]
    marked = [is_statistic_label(label) for label in labels]
    words = [x for x in labels if x[:1].isalpha() and not (is_statistic_label(x) or re.search(r"\d", x))]
    if all(marked) or words:  # The periods have names, so `peak` is one of them.
        marked = [may_be_summary_label(label) and not all(marked) for label in labels]
    summaries = compress(zip(sheet.rows, labels, strict=True), marked)
    notes += [f"Left out: line {line} of {sheet.place} ({label}), a summary." for (line, _), label in summaries]
    sheet.rows = [row for row, is_summary in zip(sheet.rows, marked, strict=True) if not is_summary]


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _NO_VALUE.fullmatch(cell) is not None


def series_of(columns: list[Cells], reader: Reader) -> Iterator[Series]:
    """A series for each of these columns, which are those of one file."""
    numbers: dict[int, NumberReader] = {}
    end = max(each.timeline.seconds[-1] for each in columns)
    for each in columns:
        sheet = each.sheet
        if id(sheet) not in numbers:
            for line, cells in sheet.rows:
                if any(x != "" for x in cells[len(sheet.header) :]):
                    raise DmacError(
                        f"{sheet.place}: line {line} has a cell under no title; quote numbers that hold a comma"
                    )
            places = [sheet.header.index(other.column.title) for other in columns if other.sheet is sheet]
            numbers[id(sheet)] = NumberReader(sheet, places, reader.options.decimal)
        yield _series(each, _values(each, numbers[id(sheet)]), end, reader)


def _values(found: Cells, number: NumberReader) -> list[float]:
    values = []
    for line, cell in zip(found.timeline.lines, found.cells, strict=True):
        value = math.nan if is_missing(cell) else number(cell)
        if value is None or abs(value) > MAX_NUMBER:
            other_cure = "" if found.timeline.is_dated else ", or remove the row"
            raise DmacError(f"{found.column.place}: line {line}: {found.asked.name} {number.fault(cell)}{other_cure}")
        values.append(value)
    if all(map(math.isnan, values)):
        raise DmacError(f"{found.column.place}: {found.column.title!r} has no number; fill it in, or remove it")
    return values


def _series(found: Cells, values: list[float], end: float, reader: Reader) -> Series:
    """Read one column as a counter, as states that hold until the next row, or as one value a period.

    `end` is the file's last time.
    """
    asked = found.asked
    column = found.column
    timeline = found.timeline
    rows = [row for row, value in enumerate(values) if not math.isnan(value)]
    lines = [found.timeline.lines[x] for x in rows]
    seconds = [timeline.seconds[x] for x in rows]
    filled = [values[x] for x in rows]
    is_borrowed = not column.measure.is_stated and asked.borrowed.is_stated
    meant = replace(column, measure=asked.borrowed) if is_borrowed else column
    step = 3600 * (timeline.hours or reader.options.period_hours or 1.0)
    if found.sheet.has_states and not any(timeline.labels):
        raise DmacError(f"{column.place}: {asked.name} has no times; fill in the time column")
    if timeline.uneven and timeline.kind is not TimeKind.WITH_ZONE and len(set(seconds)) < len(seconds):
        raise timeline.uneven
    late = f"Left out: the time before line {lines[0]} of {column.place}, where {asked.name} has no value."
    late_notes = [late] if rows[0] else []

    has_spans = bool(timeline.first_length)
    if asked.quantity == "power" and counters.is_counter(meant, is_borrowed, has_spans, seconds, filled):
        reader.notes += late_notes
        edges, rates = counters.rates(meant, lines, seconds, filled, reader.notes)
        return Series(
            asked.name,
            replace(column, hours=1.0),
            timeline,
            edges,
            rates,
            _usual_step(edges) if timeline.uneven else step,
            is_of_instants=True,
        )

    is_energy = (meant.measure.power, meant.measure.time) == (1, 1)
    is_regular = not timeline.uneven and len(rows) == len(values) and len(rows) > 1 and seconds[-1] + step > end
    is_of_periods = is_energy or is_regular or timeline.marks_ends
    if found.sheet.has_states and timeline.is_dated and not is_of_periods:
        reader.notes += late_notes
        longest = max(b - a for a, b in pairwise([*seconds, end])) / 3600
        reader.notes.append(
            RoutineNote(f"Each value of {asked.name!r} holds until its next, for up to {longest:.3g} h.")
        )
        return Series(
            asked.name,
            column,
            timeline,
            [*seconds, end],
            filled,
            _usual_step(timeline.seconds),
            is_of_instants=True,
            holds=True,
        )

    if timeline.uneven:
        if reader.options.allows_gaps and (gappy := _with_gaps(found, values)):
            return gappy
        raise timeline.uneven
    every = _coarser_by(found, rows)
    kept = range(rows[0] % every, len(values), every)
    first = timeline.start_of(kept[0], step * every)
    holes = [row for row in kept if math.isnan(values[row])]
    hole = f"{column.place}: line {found.timeline.lines[holes[0]]}: {asked.name} has no value" if holes else ""
    edges = [first + step * every * place for place in range(len(kept) + 1)]
    column = replace(column, hours=step * every / 3600) if timeline.hours else column
    return Series(asked.name, column, timeline, edges, [values[row] for row in kept], step * every, hole)


def _with_gaps(found: Cells, values: list[float]) -> Series | None:
    """The series with NaN in its gaps; None unless the times are even but for gaps."""
    timeline = found.timeline
    steps = [b - a for a, b in pairwise(found.timeline.seconds)]
    step = min(steps)
    if not step or any(each % step for each in steps) or 4 * steps.count(step) < len(steps):
        return None
    edges = [timeline.start_of(0, step)]
    filled: list[float] = []
    for value, taken in zip(values, [step, *steps], strict=True):
        if taken > step:
            edges.append(edges[-1] + taken - step)
            filled.append(math.nan)
        edges.append(edges[-1] + step)
        filled.append(value)
    return Series(found.asked.name, replace(found.column, hours=step / 3600), timeline, edges, filled, step)


def _usual_step(seconds: list[float]) -> float | None:
    """The step of times that are even but for gaps; None for any others."""
    steps = sorted(b - a for a, b in pairwise(seconds))
    is_even = steps and steps[0] >= 60 and steps[0] == steps[len(steps) // 2] and not any(x % steps[0] for x in steps)
    return steps[0] if is_even else None


def _coarser_by(found: Cells, rows: list[int]) -> int:
    """How many rows each value of this column spans.

    An hourly value among quarter hours stands in every fourth row, and the cells between are empty.
    """
    timeline = found.timeline
    count = len(found.cells)
    if not timeline.moments or not timeline.hours or len(rows) == count:
        return 1
    every = rows[1] - rows[0] if len(rows) > 1 else round(1 / timeline.hours) or 1
    is_clean = all(cell == "" for row, cell in enumerate(found.cells) if (row - rows[0]) % every)
    is_coarser = rows[0] < every and is_clean and (count % every == 0 or len(rows) > 2)
    return every if is_coarser else 1
