"""Which columns of a table tell the time, and what they say of each row."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from itertools import pairwise

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.measures import plain, split_title
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.sheets import InputSheet
from dmac.systems.importers.time_cells import (
    Moment,
    date_orders,
    label_of,
    moment_of,
    seconds_of,
    serial_moment,
    to_the_minute,
)
from dmac.systems.importers.zones import UnknownZone, is_skipped, placed, region_in_doubt, zone_in
from dmac_protocol.errors import DmacError

DAY = 86_400.0

_HOUR_TITLES = re.compile(r"hours?|hr|h|he|hour(ending|beginning|ofday|ofyear)|stunde|hora|heure")
_MINUTE_TITLES = re.compile(r"min|minutes?")
_COUNT_TITLES = re.compile(r"t|(settlement)?period|(time)?step|slot|interval|index|snapshots?")
_TIME_TITLES = re.compile(
    r"(?!.*(zone|life|run|(up|down)time|step|realtime|timeofuse)).*(time|stamp|epoch|unix|zeit|datum|horodate).*"
    r"|(start|end|local|utc|read|reading|delivery)?date(utc|local)?|day|ts|mtu|from|to|von|bis|last(changed|updated)"
    r"|(period|interval)?(start|begin|end|ending)(utc|local)?"
)
_ZONE_TITLES = re.compile(r"(time)?zone|tz|zeitzone|(utc|gmt|tz)offset")
_END_WORDS = re.compile(r"(?<![a-z])(end(e|s|ing|time|date)?|until|to|tot|bis|fin|stop|he)(?![a-z])")


@dataclass
class RowTimes:
    """The time of each row as written, in seconds or as a plain count. Times of day `wrap` at midnight."""

    values: list[float]
    labels: list[str]
    wrap: float | None = None
    is_count: bool = False
    moments: list[Moment] = field(default_factory=list)
    marks_ends: bool = False


def is_time_title(title: str) -> bool:
    patterns = _HOUR_TITLES, _MINUTE_TITLES, _COUNT_TITLES, _TIME_TITLES
    return any(each.fullmatch(plain(title)) for each in patterns) or bool(
        re.search(r"(?i)\((date|datum|time)\)", title)
    )


def is_end_title(title: str) -> bool:
    return bool(_END_WORDS.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()))


class TimeColumns:
    """One time column, or a date beside a time of day. `free` holds the columns that are no profile."""

    def __init__(self, sheet: InputSheet, free: list[int], options: ImportOptions) -> None:
        self.used: list[int] = []
        self.notes: list[str] = []
        self.first_length: float | None = None
        self.region = ""
        """The zone, if the table names one whose clocks change."""
        self._sheet = sheet
        self._given_hours = options.period_hours

        self._zones = [at for at in free if _ZONE_TITLES.fullmatch(plain(sheet.header[at]))][:1]
        firsts = {at: [moment_of(cell, False) for cell in sheet.column(at)[:3]] for at in free if at not in self._zones}
        self._stamped = [at for at, moments in firsts.items() if any(each is not None for each in moments)]
        self._fixed = {at for at in self._stamped if len(set(sheet.column(at))) == 1 < len(sheet.rows)}
        self._stamped.sort(
            key=lambda at: (
                at in self._fixed,
                is_end_title(sheet.header[at]),
                not getattr(firsts[at][0], "tzinfo", None),
            )
        )

        self.titled = [at for at in firsts if at not in self._stamped and is_time_title(sheet.header[at])]
        self.titled.sort(key=lambda at: is_end_title(sheet.header[at]))
        if not self._stamped:
            self.titled += [at for at in firsts if at not in self.titled and _looks_like_time(sheet, at)]
        self._numbered = {at: found for at in self.titled if (found := self._numbers(at, options.decimal))}

    def readings(self) -> list[RowTimes]:
        """The rows' times, once for each order of day and month that is possible; none if no column tells the time."""
        if self._stamped or self._numbered:
            orders = date_orders([cell for at in self._stamped for cell in self._sheet.column(at)])
            return [self._read(day_first) for day_first in orders]
        for at in self.titled:
            if re.search(r"\d[-:/.]\d", text_of(self._sheet.column(at)[0])):
                raise self._no_time(at, 0)
        return []

    def skipped_rows(self) -> list[int]:
        """The rows in the hour that the clocks jump over, which some exports list with no value."""
        zone = self._title_zone(self._stamped[:1])
        if not self.region or not zone:
            return []
        cells = self._sheet.column(self._stamped[0])
        day_first = date_orders(cells)[-1]
        moments = enumerate(moment_of(cell, day_first) for cell in cells)
        return [
            row for row, each in moments if isinstance(each, datetime) and not each.tzinfo and is_skipped(each, zone)
        ]

    def _read(self, day_first: bool) -> RowTimes:
        header = self._sheet.header
        numbered = self._numbered
        columns = {at: self._moments(at, day_first) for at in self._stamped}
        for at, values in numbered.items():
            if not _HOUR_TITLES.fullmatch(plain(header[at])) and all(map(serial_moment, values)):
                columns[at] = [moment for moment in map(serial_moment, values) if moment]
        dates = [at for at, moments in columns.items() if all(label_of(each).endswith("T00:00") for each in moments)]
        finer = [at for at in columns if at not in dates]
        finer += sorted(
            numbered.keys() - columns.keys(),
            key=lambda at: (not _HOUR_TITLES.fullmatch(plain(header[at])), -len(set(numbered[at]))),
        )
        clock = (finer or dates)[0]
        has_date = finer and dates and not (clock in columns and isinstance(columns[clock][0], datetime))
        self.used = [dates[0], clock] if has_date else [clock]
        if clock not in columns:
            times = self._of_numbers(clock, numbered[clock])
            return self._beside_dates(times, columns[dates[0]]) if has_date else times
        moments = columns[clock]
        if has_date:
            moments = _combined(columns[dates[0]], list(map(seconds_of, moments)), is_end_title(header[clock]))
        times = self._of_moments(moments, is_end_title(header[clock]))
        ends = [at for at in finer[1:] if at in columns and is_end_title(header[at]) and at not in self._fixed]
        if not times.marks_ends:
            for end in ends:
                self._check_length(seconds_of(columns[end][0]) - seconds_of(columns[clock][0]), times, end)
        return times

    def _check_length(self, length: float, times: RowTimes, end: int) -> None:
        """Refuse rows that end before the next begins, and note the first row's length.

        An end may be written as the period's last minute.
        """
        steps = [abs(b - a) % DAY for a, b in pairwise(times.values)]
        if steps and min(steps) > length % DAY + 60:
            raise DmacError(
                f"{self._sheet.place}: by {self._sheet.written[end]!r}, each row ends before the next begins; fill "
                f"the gaps, or leave that column out with --column {self._sheet.written[end] + '='!r}"
            )
        self.used = [end, *self.used]
        self.first_length = length if length > 0 else length % DAY

    def _beside_dates(self, times: RowTimes, days: list[Moment]) -> RowTimes:
        labels = [f"{label_of(day)[:10]} {label}" for day, label in zip(days, times.labels, strict=True)]
        if times.is_count:
            length = max(times.values) - min(times.values) + 1
            values = [seconds_of(day) / DAY * length + count for day, count in zip(days, times.values, strict=True)]
            return RowTimes(values, labels, is_count=True)
        title = self._sheet.header[self.used[-1]]
        marks_ends = is_end_title(title) or "ending" in plain(title)
        marks_ends |= max(times.values) == DAY and min(times.values) > 0
        moments = _combined(days, times.values, False)
        if marks_ends or min(times.values) == 0:
            return self._of_moments(moments, marks_ends)
        return RowTimes(list(map(seconds_of, moments)), labels)  # Hour 1 may begin or end at 01:00.

    def _of_moments(self, moments: list[Moment], marks_ends: bool) -> RowTimes:
        if dated := [each for each in moments if isinstance(each, datetime)]:
            moments = [*self._in_their_zone(dated)]
        moments = to_the_minute(moments)
        values = list(map(seconds_of, moments))
        labels = list(map(label_of, moments))
        return RowTimes(values, labels, None if dated else DAY, moments=moments, marks_ends=marks_ends)

    def _in_their_zone(self, moments: list[datetime]) -> list[datetime]:
        sheet = self._sheet
        at = self.used[-1]
        if all(each.tzinfo for each in moments):
            return moments
        zone = self._title_zone(self.used)
        if zone and (region := region_in_doubt(zone, [each for each in moments if not each.tzinfo])):
            title = split_title(sheet.written[at])[0]
            raise DmacError(
                f"{sheet.place}: {zone} may mean that offset all year, or the region's clocks; say which in the "
                f"title, or with --column {f'{sheet.written[at]}={title} ({region})'!r}, or with its offset from UTC"
            )
        own = [self._zone(text_of(cell)) for column in self._zones for cell in sheet.column(column)]
        moments = placed(moments, [each or zone for each in own or [None] * len(moments)])
        usual = Counter(bool(each.tzinfo) for each in moments).most_common(1)[0][0]
        if odd := [row for row, each in enumerate(moments) if bool(each.tzinfo) != usual]:
            raise self._no_time(at, odd[0])
        self.used[:0] = self._zones
        return moments

    def _title_zone(self, columns: list[int]) -> tzinfo | None:
        """The zone that these columns' titles name, or else a remark about the times.

        The zone of the time at which the file was made does not count.
        """
        remarks = (" ".join(map(text_of, cells)) for _, cells in self._sheet.remarks)
        about_times = [
            x for x in remarks if re.search(r"(?i)zone|times|stamps", x) and not re.search(r"[ T]\d+:\d\d", x)
        ]
        return next(filter(None, map(self._zone, [*(self._sheet.header[at] for at in columns), *about_times])), None)

    def _zone(self, text: str) -> tzinfo | None:
        try:
            zone = zone_in(text)
        except UnknownZone as error:
            raise DmacError(
                f"{self._sheet.place}: the time zone {error} is unknown, or has several meanings; write an offset "
                "such as UTC+05:30, or a region such as Europe/Dublin"
            ) from None
        self.region = getattr(zone, "key", self.region)
        return zone

    def _moments(self, at: int, day_first: bool) -> list[Moment]:
        found = [moment_of(cell, day_first) for cell in self._sheet.column(at)]
        usual = Counter(type(each) for each in found if each is not None).most_common(1)[0][0]
        if odd := [row for row, each in enumerate(found) if type(each) is not usual]:
            raise self._no_time(at, odd[0])
        return [each for each in found if each is not None]

    def _numbers(self, at: int, decimal: str | None) -> list[float]:
        cells = (
            re.sub(r"(?i)^(?:he?|hour|t|p)\s*(?=\d+$)|(?<=\d)\s*h$", "", cell) if isinstance(cell, str) else cell
            for cell in self._sheet.column(at)
        )
        found = list(map(NumberReader(self._sheet, [at], decimal), cells))
        if None in found and any(each is not None for each in found):
            raise self._no_time(at, found.index(None))
        return [each for each in found if each is not None]

    def _of_numbers(self, at: int, values: list[float]) -> RowTimes:
        title = self._sheet.header[at]
        labels = [f"{value:g}" for value in values]
        names = plain(title), plain(split_title(title)[1].strip(" ()[]"))
        step = min((b - a for a, b in pairwise(sorted(set(values)))), default=1.0)
        if any(map(_MINUTE_TITLES.fullmatch, names)):
            return RowTimes([60 * value for value in values], labels, DAY)
        if any(map(_HOUR_TITLES.fullmatch, names)) and step <= 24:
            if step == 1 and self._given_hours not in (None, 1):
                self.notes.append(f"{title!r} only numbers the periods, since --period-hours gives their length.")
                return RowTimes(values, labels, 24, is_count=True)
            return RowTimes([60.0 * round(60 * value) for value in values], labels, DAY)
        if step != 1 and self._given_hours is None:
            raise DmacError(
                f"{self._sheet.place}: {title!r} rises by {step:g}, in no unit; give --period-hours, or title it "
                "`hour` or `minute`"
            )
        return RowTimes([round(value / step) for value in values] if step % 1 else values, labels, is_count=True)

    def _no_time(self, at: int, row: int) -> DmacError:
        sheet = self._sheet
        if named := re.search(r"\d\s*\(?([A-Z]{2,4}T)\)?$", text_of(sheet.column(at)[row])):
            self._zone(named[1])
        return DmacError(
            f"{sheet.place}: line {sheet.rows[row][0]}: {sheet.written[at] or 'the first column'} is not a time that "
            "can be read; write all times alike, as 13:15 or 2026-01-31 13:15+01:00, or remove the row"
        )


def _looks_like_time(sheet: InputSheet, at: int) -> bool:
    """Whether a column has clock times or Unix times, whatever its title.

    A meter's number may look like a Unix time, but is the same in each row.
    """
    cells = list(map(text_of, sheet.column(at)))
    is_unix = all(re.fullmatch(r"\d{10,14}(\.\d+)?", cell) and serial_moment(float(cell)) for cell in cells)
    return (is_unix and len(set(cells)) > 1) or all(re.search(r"\d:\d\d|\d{4}-\d\d-\d\d", cell) for cell in cells)


def _combined(days: list[Moment], seconds: list[float], marks_ends: bool) -> list[Moment]:
    """Add each row's time of day to its date.

    A day's last period ends at 00:00, which some files write under that same day.
    """
    moments = []
    for day, day_before, second in zip(days, [None, *days][:-1], seconds, strict=True):
        ends_the_day = marks_ends and not second and day == day_before
        moments.append(day + timedelta(seconds=DAY if ends_the_day else second))
    return moments
