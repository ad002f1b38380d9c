"""How a serving party is doing: whether its loop still turns, and how its slots ended. It tells systemd's watchdog."""

import logging
import math
import os
import re
import socket
import time
from collections.abc import Iterable
from typing import NamedTuple

_STUCK_SECONDS = 60.0
_WATCHDOG_SECONDS = 5.0

log = logging.getLogger(__name__)


class LatestSlot(NamedTuple):
    start: float = 0
    """In seconds since 1970."""
    present: int = 0
    seconds: float = 0
    steps: int = 0


class Health:
    def __init__(self, statuses: Iterable[str]) -> None:
        self.counts = dict.fromkeys(statuses, 0)
        """How many slots have each status now."""
        self.reached = dict(self.counts)
        """How many slots have ever had each status. These never fall."""
        self.latest = LatestSlot()
        self._watchdog = os.environ.get("NOTIFY_SOCKET", "")
        self._told_at = -math.inf
        self.beat()

    def beat(self) -> None:
        """The party's loop has turned once more."""
        self._beat_at = time.monotonic()
        if self._watchdog and self._beat_at - self._told_at > _WATCHDOG_SECONDS:
            self._told_at = self._beat_at
            self._tell_watchdog()

    def _tell_watchdog(self) -> None:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, re.sub("^@", "\0", self._watchdog))
        except OSError as error:
            log.debug("systemd's watchdog was not told: %s", error.strerror)

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._beat_at < _STUCK_SECONDS

    def count(self, status: str, latest: LatestSlot, earlier_status: str | None = None) -> None:
        """Count a slot that has ended. It has an `earlier_status` if more has been heard of it since it was counted."""
        self.latest = latest
        was_counted = earlier_status is not None and self.counts[earlier_status] > 0
        if was_counted and earlier_status == status:
            return
        if earlier_status and was_counted:
            self.counts[earlier_status] -= 1
        self.counts[status] += 1
        self.reached[status] += 1
