"""One cell of a time column: a clock time, a date, or both, as people and spreadsheets write them."""

import re
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise
from operator import sub

from dateutil import parser

from dmac.systems.importers.cells import Cell
from dmac.systems.importers.zones import offset_of

Moment = datetime | timedelta
"""A timedelta is a time of day, with no date."""

_CLOCK = re.compile(
    r"(\d{1,3})(?:[:h](\d\d)(?::(\d\d)(?:\.\d+)?)?\s*(?:h|uhr)?|(?=\s*[ap]))\s*(?:([ap])\.?m\.?)?", re.I
)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|[a-z]{3,9}\.?[ -]\d{1,2},?[ -]\d{2,4}"
    r"|\d{1,2}\.?[ -][a-z]{3,9}[ -]\d{2,4}|\d{8}T\d",
    re.I,
)
_RANGE = re.compile(r"(.*?\d:\d\d(?:\s*[ap]m)?(?:Z|[-+]\d\d:\d\d)?(?:\s*\(?[A-Z]{3,4}\)?)?)\s+(?:-|–|to)\s+\d.*", re.I)
_CLOCK_RANGE = re.compile(r"(\d{1,2}:\d\d(?::\d\d)?(?:\s*[ap]m)?)[-–]\d{1,2}:\d\d.*", re.I)
_PVGIS = re.compile(r"(\d{8}):(\d\d)\d\d")
_EXCEL_EPOCH = datetime(1899, 12, 30)
_EXCEL_DAYS = (30_000, 80_000)
_UNIX_SECONDS = (1e9, 4e9)


def moment_of(cell: Cell, day_first: bool) -> Moment | None:
    """The time in a cell, or None. Of a range such as 00:00-00:15, it is the start."""
    if not isinstance(cell, str):
        return None
    text = span[1] if (span := _RANGE.fullmatch(cell) or _CLOCK_RANGE.fullmatch(cell)) else cell
    if hourly := _PVGIS.fullmatch(text):  # Its minutes only say when in that hour, UTC, the satellite looked.
        text = f"{hourly[1]}T{hourly[2]}00Z"
    if clock := _CLOCK.fullmatch(text):
        hours = int(clock[1])
        if clock[4]:  # a.m. or p.m.
            hours = hours % 12 + (12 if clock[4].lower() == "p" else 0)
        return timedelta(hours=hours, minutes=int(clock[2] or 0), seconds=int(clock[3] or 0))
    if not _DATE.search(text):
        return None
    text, midnights = re.subn(r"(?<=[ T])24:00", "00:00", text)
    stamp = _timestamp(text, day_first)
    if stamp is None:
        return None
    if stamp.year < 1901 and stamp.tzinfo is None:  # Excel's 24:00, and times past it.
        return stamp - datetime(1899, 12, 31)
    return _to_the_second(stamp) + timedelta(days=midnights)


def date_orders(cells: list[Cell]) -> list[bool]:
    """The values of `day_first` that the dates leave possible. With points, the day always comes first."""
    dates = [found for cell in cells if (found := re.match(r"(\d\d?)([-/.])(\d\d?)[-/.]\d", str(cell)))]
    if any(int(found[1]) > 12 or found[2] == "." for found in dates):
        return [True]
    return [False, True] if dates and all(int(found[3]) <= 12 for found in dates) else [False]


def _timestamp(text: str, day_first: bool) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    # dateutil reads UTC+2 as POSIX does, with the sign that nobody means. A name after an offset adds nothing.
    text = re.sub(r"\b[A-Z]{3,4}\s*(?=[-+]\d{1,2}(?::?\d\d)?(?:\s*\(.*)?$)", "", text)
    text = re.sub(r"(:\d\d\s*[-+][\d:]+)\s*(?:\(.*\)|\[.*\]|[A-Z]{3,4})$", r"\1", text)
    text = re.sub(r"\(([A-Z]{3,4})\)$", r" \1", text)
    try:
        stamp: datetime = parser.parse(text, dayfirst=day_first and not re.match(r"\d{4}", text), tzinfos=offset_of)
    except (ValueError, OverflowError):
        return None
    return stamp


def serial_moment(number: float) -> datetime | None:
    """A date as Excel counts it, as Unix does in seconds or milliseconds, or in digits such as 202601311315."""
    if re.fullmatch(r"20\d{10}(?:\d\d)?", digits := f"{number:.0f}"):
        return _timestamp(f"{digits[:8]}T{digits[8:]}", False)
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        minutes = round(number * 1440)  # Exports keep too few digits for the seconds.
        return _EXCEL_EPOCH + timedelta(minutes=minutes)
    seconds = number / 1000 if number > _UNIX_SECONDS[1] else number
    return datetime.fromtimestamp(round(seconds), UTC) if _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1] else None


def seconds_of(moment: Moment) -> float:
    """Since midnight, or since 1970. A time with no zone counts as UTC."""
    if isinstance(moment, timedelta):
        return moment.total_seconds()
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def to_the_minute(moments: list[Moment]) -> list[Moment]:
    """Round times to whole minutes, or to five.

    A logger stamps its rows a few seconds late. They are moved only if that makes them even, but for gaps.
    """
    seconds = list(map(seconds_of, moments))
    for grain in (60, 300):
        errors = [(each + grain / 2) % grain - grain / 2 for each in seconds]
        steps = {abs(b - a) for a, b in pairwise(map(sub, seconds, errors))} - {0}
        step = min(steps, default=0)
        if max(map(abs, errors)) <= step / 10 and not any(each % step for each in steps):
            return [moment - timedelta(seconds=error) for moment, error in zip(moments, errors, strict=True)]
    return moments


def _to_the_second(stamp: datetime) -> datetime:
    return (stamp + timedelta(microseconds=500_000)).replace(microsecond=0)


def label_of(moment: Moment) -> str:
    if isinstance(moment, datetime):
        return moment.isoformat(timespec="seconds" if moment.second else "minutes")
    clock = (datetime.combine(date.min, time()) + moment % timedelta(days=1)).time()
    return clock.isoformat(timespec="seconds" if clock.second else "minutes")
