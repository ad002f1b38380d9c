"""One cell of a time column: a clock time, a date, or both, as people and spreadsheets write them."""

import re
import warnings
from datetime import UTC, date, datetime, time, timedelta

from dateutil import parser

from dmac.systems.importers.cells import Cell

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
_RANGE = re.compile(r"(.*?\d:\d\d(?:\s*[ap]m)?)(?:\s+(?:-|–|to)\s+\d.*|[-–]\d{1,2}:\d\d)", re.I)
_ZONES = {"CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "WET": 0, "WEST": 1, "BST": 1, "EET": 2, "EEST": 3}
_ZONES |= {"AEST": 10, "AEDT": 11}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "UTC": 0, "GMT": 0}
_EXCEL_EPOCH = datetime(1899, 12, 30)
_EXCEL_DAYS = (30_000, 80_000)
_UNIX_SECONDS = (1e9, 4e9)


def moment_of(cell: Cell, day_first: bool) -> Moment | None:
    """Of a range such as 00:00-00:15, its start."""
    if not isinstance(cell, str):
        return None
    text = cell
    if (span := _RANGE.fullmatch(cell)) and (not _DATE.search(cell) or re.search(r"\s(-|–|to)\s", cell)):
        text = span[1]
    if clock := _CLOCK.fullmatch(text):
        hours = int(clock[1]) if not clock[4] else int(clock[1]) % 12 + 12 * (clock[4].lower() == "p")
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
    try:
        with warnings.catch_warnings(action="error"):  # It only warns of a zone that it does not know.
            zones = {name: 3600 * hours for name, hours in _ZONES.items()}
            # dateutil reads UTC+2 as POSIX does, with the sign that nobody means.
            signed = re.sub(r"(?:UTC|GMT)\s*(?=[-+]\d)", "", text)
            stamp: datetime = parser.parse(signed, dayfirst=day_first and not re.match(r"\d{4}", text), tzinfos=zones)
    except (ValueError, OverflowError, Warning):
        return None
    return stamp


def serial_moment(number: float) -> datetime | None:
    """A date as Excel or Unix counts it."""
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        minutes = round(number * 1440)  # Exports keep too few digits for the seconds.
        return _EXCEL_EPOCH + timedelta(minutes=minutes)
    return datetime.fromtimestamp(round(number), UTC) if _UNIX_SECONDS[0] < number < _UNIX_SECONDS[1] else None


def _to_the_second(stamp: datetime) -> datetime:
    return (stamp + timedelta(microseconds=500_000)).replace(microsecond=0)


def label_of(moment: Moment) -> str:
    if isinstance(moment, datetime):
        return moment.isoformat(timespec="seconds" if moment.second else "minutes")
    clock = (datetime.combine(date.min, time()) + moment).time()
    return clock.isoformat(timespec="seconds" if clock.second else "minutes")
