"""The order and the length of a table's periods."""

from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum
from itertools import accumulate, pairwise

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.sheets import InputSheet, RoutineNote
from dmac.systems.importers.time_cells import Moment, label_of
from dmac.systems.importers.time_columns import RowTimes, TimeColumns
from dmac_protocol.errors import DmacError


class TimeKind(StrEnum):
    """How much a table's times say. Each value is the wording that messages use."""

    WITH_ZONE = "times with a zone"
    NO_ZONE = "times with no zone"
    NO_DATE = "times with no date"
    NO_TIMES = "no times"


@dataclass
class Timeline:
    """When a table's rows are. Each list is in order of time, and `order` says which row that is."""

    order: list[int]
    seconds: list[float]
    """Since 1970 or since midnight, if it has `moments`."""
    hours: float | None = None
    labels: list[str] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)
    marks_ends: bool = False
    first_length: float | None = None
    """In seconds, if the rows have an end beside their start."""
    region: str = ""
    columns: list[int] = field(default_factory=list)
    title: str = ""
    lines: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    uneven: DmacError | None = None
    """Only counters and states may have such times."""

    @property
    def kind(self) -> TimeKind:
        if not self.moments:
            return TimeKind.NO_TIMES
        if isinstance(self.moments[0], timedelta):
            return TimeKind.NO_DATE
        return TimeKind.WITH_ZONE if self.moments[0].tzinfo else TimeKind.NO_ZONE

    @property
    def is_dated(self) -> bool:
        return bool(self.moments) and isinstance(self.moments[0], datetime)

    def start_of(self, row: int, length: float) -> float:
        """When this row's period begins, in seconds, if it is `length` seconds long."""
        return self.seconds[row] - length if self.marks_ends else self.seconds[row]

    def label_at(self, second: float) -> str:
        row = max(bisect_right(self.seconds, second) - 1, 0)
        if not self.moments:
            return self.labels[row]
        return label_of(self.moments[row] + timedelta(seconds=second - self.seconds[row]))


def timeline_of(sheet: InputSheet, free: list[int], options: ImportOptions) -> Timeline:
    """Work out the order and the times of a sheet's rows. `free` holds the columns that are no profile."""
    timeline = _timeline(sheet, free, options)
    timeline.lines = [sheet.rows[row][0] for row in timeline.order]
    timeline.title = "".join(sheet.header[at] for at in timeline.columns[-1:])
    return timeline


def _timeline(sheet: InputSheet, free: list[int], options: ImportOptions) -> Timeline:
    columns = TimeColumns(sheet, free, options)
    given = options.period_hours
    rows = range(len(sheet.rows))
    if not (candidates := columns.readings()):
        labels = [text_of(cell) for at in columns.titled[:1] for cell in sheet.column(at)]
        return Timeline(
            list(rows), [3600 * (given or 1.0) * row for row in rows], None, labels, columns=columns.titled[:1]
        )
    even = [timeline for times in candidates if (timeline := _even(times, given or 1.0))]
    found = even or [_as_they_come(sheet, times, columns.used[-1]) for times in sorted(candidates, key=_span)]
    timeline = found[0]
    if found[-1].labels != timeline.labels:
        periods_differ = (found[-1].order, found[-1].hours) != (timeline.order, timeline.hours)
        if options.needs_dates or not even or periods_differ:
            raise DmacError(f"{sheet.place}: the dates could be day first or month first; write them as 2026-01-31")
        timeline.moments = []
        timeline.marks_ends = False
        timeline.labels = [" ".join(text_of(sheet.column(at)[row]) for at in columns.used) for row in timeline.order]
    timeline.columns = columns.used
    timeline.region = columns.region
    timeline.notes = list(dict.fromkeys(columns.notes))
    timeline.first_length = columns.first_length
    if timeline.order != sorted(timeline.order):
        timeline.notes.append(RoutineNote(f"The rows of {sheet.place} were put in order of time."))
    contradicts_option = timeline.hours and given and abs(timeline.hours / given - 1) > 1e-3
    if contradicts_option and not timeline.is_dated:
        raise DmacError(
            f"{sheet.place}: {sheet.written[columns.used[-1]]!r} makes a period {timeline.hours:g} h long, and "
            f"--period-hours says {given:g}; drop the option, or correct the times"
        )
    return timeline


def _span(times: RowTimes) -> float:
    return max(times.values) - min(times.values)


def _orders(times: RowTimes) -> list[tuple[list[int], list[float]]]:
    """The rows as written, reversed, and sorted by time; each order with the steps that it takes."""
    rows = list(range(len(times.values)))
    values = times.values
    found = []
    for order in (rows, rows[::-1], sorted(rows, key=values.__getitem__)):
        steps = [values[b] - values[a] for a, b in pairwise(order)]
        found.append((order, [step + times.wrap if times.wrap and step < 0 else step for step in steps]))
    return found


def _in_order(times: RowTimes, order: list[int], steps: list[float]) -> Timeline:
    seconds = list(accumulate(steps, initial=times.values[order[0]] if times.moments else 0.0))
    labels = [times.labels[row] for row in order]
    moments = [times.moments[row] for row in order if times.moments]
    return Timeline(order, seconds, None, labels, moments, times.marks_ends)


def _even(times: RowTimes, usual_hours: float) -> Timeline | None:
    """The timeline, if the times rise by equal steps in one of their orders."""
    even = [(order, steps) for order, steps in _orders(times) if len(set(steps)) < 2 and min(steps, default=1) > 0]
    if not even:
        return None
    order, steps = min(even, key=lambda each: each[1][:1])
    timeline = _in_order(times, order, [3600 * usual_hours] * len(steps) if times.is_count else steps)
    timeline.hours = None if times.is_count or not steps else steps[0] / 3600
    return timeline


def _as_they_come(sheet: InputSheet, times: RowTimes, at: int) -> Timeline:
    """The timeline of uneven times, sorted. Raises unless they have dates."""
    timeline = _in_order(times, *_orders(times)[-1])
    timeline.uneven = _uneven(sheet, times, at)
    if not timeline.is_dated:
        raise timeline.uneven
    return timeline


def _uneven(sheet: InputSheet, times: RowTimes, at: int) -> DmacError:
    """The error that says where the times do not rise evenly."""

    def usual(steps: list[float]) -> tuple[int, float]:
        return max(((count, -step) for step, count in Counter(steps).items() if step > 0), default=(0, -1.0))

    order, steps = max(_orders(times), key=lambda each: usual(each[1]))
    step = -usual(steps)[1]
    faults: list[str] = []
    for (before, row), taken in zip(pairwise(order), steps, strict=True):
        if taken != step and len(faults) < 3:
            is_repeat = taken <= 0 or times.labels[row] in times.labels[:row]
            what = "repeats a time" if is_repeat else "follows a gap" if taken > step else "comes too soon"
            faults.append(f"line {sheet.rows[row][0]} ({times.labels[row]}, after {times.labels[before]}) {what}")
    title = sheet.written[at]
    cure = f"name the zone in its title, as in `{title or 'time'} (Europe/Vienna)`"
    if any(getattr(each, "tzinfo", None) for each in times.moments):
        cure = "rows of more than an hour are uneven that day, so give hours"
    return DmacError(
        f"{sheet.place}: {title or 'the time'} does not rise evenly: {'; '.join(faults)}. Give one row to each period. "
        f"If the clocks changed, {cure}, or read the rows as they stand with --column {title + '='!r} and "
        "--period-hours"
    )
