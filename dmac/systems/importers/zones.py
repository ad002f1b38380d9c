"""Time zones as files name them. Nothing here depends on the machine's own zone."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

_REGIONS = {
    "Europe/Brussels": (1, "CET MEZ", "CEST MESZ"),
    "Europe/Lisbon": (0, "WET", "WEST"),
    "Europe/London": (0, "GMT", "BST"),
    "Europe/Helsinki": (2, "EET", "EEST"),
    "Australia/Sydney": (10, "AEST", "AEDT"),
    "America/New_York": (-5, "EST", "EDT"),
    "America/Chicago": (-6, "CST", "CDT"),
    "America/Denver": (-7, "MST", "MDT"),
    "America/Los_Angeles": (-8, "PST", "PDT"),
}
"""Each region's offset in winter, and the abbreviations of its winter and summer time."""
_ABBREVIATIONS = {
    name: (region, hours + is_summer)
    for region, (hours, *seasons) in _REGIONS.items()
    for is_summer, names in enumerate(seasons)
    for name in names.split()
} | {"UTC": ("UTC", 0)}
_OFFSET = re.compile(r"(?:(?:UTC|GMT)\s*|(?<![\w:]))([-+−])(\d\d?)(?::?(\d\d))?(?!\w)", re.I)


class UnknownZone(ValueError):
    """An abbreviation such as IST, which India, Ireland and Israel all use."""


def offset_of(name: str | None, seconds: int | None) -> int | None:
    """A zone's offset in seconds, for dateutil. An explicit offset beats an abbreviation."""
    if seconds is not None or name is None:
        return seconds
    if name not in _ABBREVIATIONS:
        raise UnknownZone(name)
    return 3600 * _ABBREVIATIONS[name][1]


def zone_in(text: str) -> tzinfo | None:
    """The zone that a text names, as in `GMT+1`, `Europe/Vienna`, `CET/CEST` or `utc_time`."""
    if (found := _OFFSET.search(text)) and int(found[2]) < 15:
        return timezone((1 if found[1] == "+" else -1) * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    for name in re.findall(r"\b(?:A[a-z]{3,}|Europe|Pacific|Indian|US|Etc)(?:/[A-Z][\w-]+)+", text):
        try:
            return ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError):
            raise UnknownZone(name) from None
    names = [word for word in re.findall("[A-Z]+", text.upper()) if word in _ABBREVIATIONS]
    if not names and (unknown := re.search(r"(?:[(\[]|(?i:zone)\W*|^)([A-Z]{2,3}T)(?:[)\]]|$)", text)):
        raise UnknownZone(unknown[1])
    if len({_ABBREVIATIONS[name] for name in names}) == 2 and _ABBREVIATIONS[names[0]][0] != "UTC":
        return ZoneInfo(_ABBREVIATIONS[names[0]][0])
    return timezone(timedelta(hours=_ABBREVIATIONS[names[0]][1]), names[0]) if names else None


def region_in_doubt(zone: tzinfo, moments: list[datetime]) -> str | None:
    """The region that an abbreviation could also mean, if its clocks differ at any of these times.

    A title's CET may mean the region's clocks, which differ from it in summer.
    """
    name = zone.tzname(None) or ""
    if name in ("UTC", "GMT") or name not in _ABBREVIATIONS:
        return None
    region = ZoneInfo(_ABBREVIATIONS[name][0])
    return region.key if any(region.utcoffset(each) != zone.utcoffset(None) for each in moments) else None


def placed(moments: list[datetime], zones: list[tzinfo | None]) -> list[datetime]:
    """Give each time the fixed offset that its zone has then.

    Where the clocks go back, a time that does not rise is of the second hour.
    """
    is_reversed = len(moments) > 1 and moments[0].replace(tzinfo=None) > moments[-1].replace(tzinfo=None)
    found: list[datetime] = []
    direction = -1 if is_reversed else 1
    for moment, zone in list(zip(moments, zones, strict=True))[::direction]:
        if zone and not moment.tzinfo:
            first, second = (at_offset(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
            moment = second if found and found[-1].tzinfo and first <= found[-1] < second else first
        found.append(moment)
    return found[::direction]


def at_offset(moment: datetime) -> datetime:
    """The same time at a fixed offset.

    Python subtracts two times of one region by their clocks, and not by the time between them.
    """
    return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()), fold=0)


def zone_of(labels: list[str]) -> str:
    """The offset of these ISO times; or, where it changes, a region whose clocks change just so."""
    offsets = {label[-6:] for label in labels}
    if len(offsets) < 2:
        return "".join(offsets)
    moments = list(map(datetime.fromisoformat, labels))
    for name in [*_REGIONS, *sorted(name for name in available_timezones() if "/" in name)]:
        if all(each.astimezone(ZoneInfo(name)).utcoffset() == each.utcoffset() for each in moments):
            return name
    return labels[0][-6:]


def is_skipped(moment: datetime, zone: tzinfo) -> bool:
    """Whether the clocks jump over this time."""
    return moment.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).replace(tzinfo=None) != moment
