"""The service's slots. A slot is known by its start, in whole milliseconds since 1970, UTC."""

import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dmac_protocol.clock import Moment
from dmac_protocol.errors import DmacError
from dmac_protocol.network import Network

DAY = 86_400_000
START_GRACE = 10.0
"""With no clock to meet at, how long a party that has just started waits for the others."""

UNKNOWN_ZONE = "timezone is unknown; write a region such as Europe/Vienna, or an offset such as +01:00"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_SHORTEST = 100
_FAST_STEP = 3.0


def instant_of(moment: datetime) -> int:
    """A time with no zone is in UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND


def parse_instant(label: str | None) -> int | None:
    """None unless it is a date in ISO form."""
    try:
        return instant_of(datetime.fromisoformat(label)) if label and "-" in label else None
    except ValueError:
        return None


def label_of(instant: int) -> str:
    text = (_EPOCH + instant * _MILLISECOND).isoformat(timespec="milliseconds")
    return text.replace("+00:00", "Z").replace(".000", "")


def zone_named(name: str) -> tzinfo | None:
    if found := re.fullmatch(r"(?:UTC)?([-+])(0\d|1[0-4]):([0-5]\d)", name):
        return timezone(int(f"{found[1]}1") * timedelta(hours=int(found[2]), minutes=int(found[3])))
    try:
        return ZoneInfo(name) if name == "UTC" or "/" in name else None  # `localtime` would be the machine's own.
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def length_of(hours: float) -> int:
    """People type five minutes as 0.0833 hours, so a length that is all but whole seconds is taken for them."""
    seconds = hours * 3600
    return 1000 * round(seconds) if abs(round(seconds) / seconds - 1) < 1e-3 else max(round(1000 * seconds), 1)


def now() -> int:
    return time.time_ns() // 10**6


@dataclass(frozen=True)
class Span:
    """Which slots to serve. `fast` plays them without waiting for the clock."""

    start: int | None = None
    slots: int | None = None
    fast: bool = False


class Timetable:
    """A slot is agreed in the `window` seconds before it begins, and each stage of its roll call may take `step`."""

    def __init__(self, network: Network, span: Span) -> None:
        self.length = length_of(network.period_hours)
        self.fast = span.fast
        patience = network.solver.patience
        if self.length < _SHORTEST:
            raise DmacError(f"network.toml: period_hours makes a slot shorter than {_SHORTEST} ms; raise it")
        self.window = min(patience, 0.75 * self.length / 1000)
        self.step = min(patience, _FAST_STEP) if span.fast else self.window / 5
        self.start = span.start or 0
        self.end = 2**53 if span.slots is None else self.start + span.slots * self.length
        if self.start % self.length:
            raise DmacError(
                f"--start: slots are {self.length / 1000:g} s long and aligned to UTC; "
                f"give {label_of(self.slot_at(self.start))}, say"
            )

    def slot_at(self, instant: int) -> int:
        return instant - instant % self.length

    def next_to_agree(self, instant: int) -> int:
        """The first slot whose window opens after that instant."""
        return self.slot_at(instant + round(1000 * self.window)) + self.length

    def opens_in(self, slot: int, now: Moment) -> float:
        """Seconds until the slot's window opens."""
        return self.begins_in(slot, now) - self.window

    @staticmethod
    def begins_in(slot: int, now: Moment) -> float:
        return slot / 1000 - now.wall

    def labels(self, slot: int, periods: int) -> list[str]:
        return [label_of(slot + period * self.length) for period in range(periods)]
