"""The order and the length of the periods, from a table's time column."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.measures import plain, split_title
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.sheets import Sheet
from dmac.systems.importers.time_cells import Moment, date_orders, label_of, moment_of, serial_moment
from dmac_protocol.errors import DmacError

_HOUR_TITLES = re.compile(r"hours?|hr|h|he|hour(ending|beginning|ofday|ofyear)|stunde|hora|heure")
_MINUTE_TITLES = re.compile(r"min|minutes?")
_COUNT_TITLES = re.compile(r"t|(settlement)?period|(time)?step|slot|interval|index|snapshots?")
_TIME_TITLES = re.compile(r"(date|local|start|utc)?(time|timestamp|date)(utc|local|stamp)?|day|zeit|datum|uhrzeit")
_DAY = 86_400.0


@dataclass
class Timeline:
    order: list[int]
    """The rows, earliest first."""
    hours: float | None = None
    labels: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class _Reading:
    """Seconds, or plain counts. Times of day `wrap` at midnight."""

    values: list[float]
    labels: list[str]
    wrap: float | None = None
    is_count: bool = False


def is_time_title(title: str) -> bool:
    return any(each.fullmatch(plain(title)) for each in (_HOUR_TITLES, _MINUTE_TITLES, _COUNT_TITLES, _TIME_TITLES))


def timeline_of(sheet: Sheet, free: list[int], given_hours: float | None, decimal: str | None) -> Timeline:
    """`free` holds the columns that are no profile."""
    stamped = [at for at in free if any(moment_of(cell, False) is not None for cell in sheet.column(at)[:3])]
    stamped.sort(key=lambda at: not getattr(moment_of(sheet.column(at)[0], False), "tzinfo", None))
    titled = [at for at in free if at not in stamped and is_time_title(sheet.header[at])]
    number = NumberReader(sheet, titled, decimal)
    numbered = {at: found for at in titled if (found := _numbers(sheet, at, number))}
    if not stamped and not numbered:
        labels = [text_of(cell) for cell in sheet.column(titled[0])] if titled else []
        if labels and re.search(r"\d[-:/.]\d", labels[0]):
            raise _no_time(sheet, titled[0], 0)
        return Timeline(list(range(len(sheet.rows))), None, labels, titled[:1])
    times = _Times(sheet, given_hours)
    candidates = [
        times.read(stamped, numbered, day_first)
        for day_first in date_orders([cell for at in stamped for cell in sheet.column(at)])
    ]
    even = [each for each in map(_even, candidates) if each]
    if not even:
        raise _uneven(sheet, min(candidates, key=lambda each: max(each.values) - min(each.values)), times.used[-1])
    timeline = even[0]
    if even[-1] != timeline:
        if (even[-1].order, even[-1].hours) != (timeline.order, timeline.hours):
            raise DmacError(f"{sheet.place}: the dates could be day first or month first; write them as 2026-01-31")
        timeline.labels = [" ".join(text_of(sheet.column(at)[row]) for at in times.used) for row in timeline.order]
    timeline.columns, timeline.notes = times.used, list(dict.fromkeys(times.notes))
    if timeline.order != sorted(timeline.order):
        timeline.notes.append(f"The rows of {sheet.place} were put in order of time.")
    if timeline.hours and given_hours and abs(timeline.hours / given_hours - 1) > 1e-3:
        raise DmacError(
            f"{sheet.place}: {sheet.written[times.used[-1]]!r} makes a period {timeline.hours:g} h long, and "
            f"--period-hours says {given_hours:g}; drop the option, or correct the times"
        )
    return timeline


def _numbers(sheet: Sheet, at: int, number: NumberReader) -> list[float] | None:
    cells = (
        re.sub(r"(?i)^(?:he?|hour|t|p)\s*(?=\d+$)|(?<=\d)\s*h$", "", cell) if isinstance(cell, str) else cell
        for cell in sheet.column(at)
    )
    found = list(map(number, cells))
    if None in found and any(each is not None for each in found):
        raise _no_time(sheet, at, found.index(None))
    return [each for each in found if each is not None]


def _no_time(sheet: Sheet, at: int, row: int) -> DmacError:
    return DmacError(
        f"{sheet.place}: line {sheet.rows[row][0]}: {sheet.written[at] or 'the first column'} is not a time that "
        "can be read; write all times alike, as 13:15 or 2026-01-31 13:15+01:00, or remove the row"
    )


class _Times:
    """Reads one time column, or a date beside a time of day."""

    def __init__(self, sheet: Sheet, given_hours: float | None) -> None:
        self.used: list[int] = []
        self.notes: list[str] = []
        self._sheet, self._given_hours = sheet, given_hours

    def read(self, stamped: list[int], numbered: dict[int, list[float]], day_first: bool) -> _Reading:
        columns = {at: self._moments(at, day_first) for at in stamped}
        for at, values in numbered.items():
            if _TIME_TITLES.fullmatch(plain(self._sheet.header[at])) and all(map(serial_moment, values)):
                columns[at] = [moment for moment in map(serial_moment, values) if moment]
        readings = {at: _of_moments(moments) for at, moments in columns.items()}
        dates = [at for at, moments in columns.items() if all(label_of(each).endswith("T00:00") for each in moments)]
        finer = [at for at in columns if at not in dates]
        finer += sorted(
            numbered.keys() - columns.keys(),
            key=lambda at: (not _HOUR_TITLES.fullmatch(plain(self._sheet.header[at])), -len(set(numbered[at]))),
        )
        self.used = (finer or dates)[:1]
        reading = readings.get(self.used[0]) or self._of_numbers(self.used[0], numbered[self.used[0]])
        if not (finer and dates) or (self.used[0] in columns and not reading.wrap):
            return reading
        self.used.insert(0, dates[0])
        days = readings[dates[0]]
        if reading.is_count:
            length = max(reading.values) - min(reading.values) + 1
            values = [day / _DAY * length + count for day, count in zip(days.values, reading.values, strict=True)]
            return _Reading(
                values, [f"{a[:10]} {b}" for a, b in zip(days.labels, reading.labels, strict=True)], is_count=True
            )
        stamps = _of_moments(
            [day + timedelta(seconds=more) for day, more in zip(columns[dates[0]], reading.values, strict=True)]
        )
        if self.used[1] not in columns:  # Hour 1 may begin or end at 01:00, so it stays a number.
            stamps.labels = [f"{a[:10]} {b}" for a, b in zip(days.labels, reading.labels, strict=True)]
        return stamps

    def _moments(self, at: int, day_first: bool) -> list[Moment]:
        found = [moment_of(cell, day_first) for cell in self._sheet.column(at)]
        kinds = [None if each is None else (type(each), bool(getattr(each, "tzinfo", None))) for each in found]
        usual = Counter(filter(None, kinds)).most_common(1)[0][0]
        if odd := [row for row, kind in enumerate(kinds) if kind != usual]:
            raise _no_time(self._sheet, at, odd[0])
        return [each for each in found if each is not None]

    def _of_numbers(self, at: int, values: list[float]) -> _Reading:
        title, labels = self._sheet.header[at], [f"{value:g}" for value in values]
        names = plain(title), plain(split_title(title)[1].strip(" ()[]"))
        step = min((b - a for a, b in pairwise(sorted(set(values)))), default=1.0)
        if any(map(_MINUTE_TITLES.fullmatch, names)):
            return _Reading([60 * value for value in values], labels, _DAY)
        if any(map(_HOUR_TITLES.fullmatch, names)) and step <= 24:
            if step == 1 and self._given_hours not in (None, 1):
                self.notes.append(f"{title!r} only numbers the periods, since --period-hours gives their length.")
                return _Reading(values, labels, 24, is_count=True)
            return _Reading([60.0 * round(60 * value) for value in values], labels, _DAY)
        if step != 1 and self._given_hours is None:
            raise DmacError(
                f"{self._sheet.place}: {title!r} rises by {step:g}, in no unit; give --period-hours, or title it "
                "`hour` or `minute`"
            )
        return _Reading([round(value / step) for value in values] if step % 1 else values, labels, is_count=True)


def _of_moments(moments: list[Moment]) -> _Reading:
    first, labels = moments[0], list(map(label_of, moments))
    if isinstance(first, timedelta):
        return _Reading([each.total_seconds() for each in moments if isinstance(each, timedelta)], labels, _DAY)
    return _Reading([(each - first).total_seconds() for each in moments if isinstance(each, datetime)], labels)


def _orders(reading: _Reading) -> list[tuple[list[int], list[float]]]:
    """As written, newest first, and sorted; each with the steps that it takes."""
    rows, values = list(range(len(reading.values))), reading.values
    found = []
    for order in (rows, rows[::-1], sorted(rows, key=values.__getitem__)):
        steps = [values[b] - values[a] for a, b in pairwise(order)]
        found.append((order, [step + reading.wrap if reading.wrap and step < 0 else step for step in steps]))
    return found


def _even(reading: _Reading) -> Timeline | None:
    even = [(order, steps) for order, steps in _orders(reading) if len(set(steps)) < 2 and min(steps, default=1) > 0]
    if not even:
        return None
    order, steps = min(even, key=lambda each: each[1][:1])
    return Timeline(
        order, None if reading.is_count or not steps else steps[0] / 3600, [reading.labels[row] for row in order]
    )


def _uneven(sheet: Sheet, reading: _Reading, at: int) -> DmacError:
    def usual(steps: list[float]) -> tuple[int, float]:
        return max(((count, -step) for step, count in Counter(steps).items() if step > 0), default=(0, -1.0))

    order, steps = max(_orders(reading), key=lambda each: usual(each[1]))
    step, faults = -usual(steps)[1], []
    for (before, row), taken in zip(pairwise(order), steps, strict=True):
        if taken != step:
            is_repeat = taken <= 0 or reading.labels[row] in reading.labels[:row]
            what = "repeats a time" if is_repeat else "follows a gap" if taken > step else "comes too soon"
            faults.append(f"line {sheet.rows[row][0]} ({reading.labels[row]}, after {reading.labels[before]}) {what}")
    return DmacError(
        f"{sheet.place}: {sheet.written[at] or 'the time'} does not rise evenly: {'; '.join(faults[:3])}. Give one row "
        "to each period. If the clocks changed, write each time with its zone, as in 2026-03-29 03:00+02:00, or read "
        f"the rows as they stand with --column {sheet.written[at] + '='!r} and --period-hours"
    )
