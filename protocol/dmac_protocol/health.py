"""A serving party's /healthz, Prometheus /metrics and word to systemd's watchdog. They hold no price, power or ε."""

import math
import os
import re
import socket
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress

from dmac_protocol.web import Response, serving

_STUCK_SECONDS = 60.0
_WATCHDOG_SECONDS = 5.0
_GAUGES = {
    "dmac_slot_timestamp_seconds": "When the latest settled slot begins",
    "dmac_present_owners": "Owners that agreed on that slot",
    "dmac_agreement_seconds": "Time in its rounds",
    "dmac_agreement_steps": "Its rounds or totals",
}


class Health:
    def __init__(self, statuses: Iterable[str]) -> None:
        self.counts = dict.fromkeys(statuses, 0)
        self._gauges: tuple[float, ...] = (0,) * len(_GAUGES)
        self._watchdog, self._told_at = os.environ.get("NOTIFY_SOCKET", ""), -math.inf
        self.beat()

    def beat(self) -> None:
        self._beat_at = time.monotonic()
        if self._watchdog and self._beat_at - self._told_at > _WATCHDOG_SECONDS:
            self._told_at = self._beat_at
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, re.sub("^@", "\0", self._watchdog))

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._beat_at < _STUCK_SECONDS

    def settled(self, slot: int, status: str, present: int, seconds: float, steps: int) -> None:
        self.counts[status] += 1
        self._gauges = slot / 1000, present, seconds, steps

    def metrics(self) -> str:
        lines = ["# HELP dmac_slots_total Slots settled by this process", "# TYPE dmac_slots_total counter"]
        lines += [f'dmac_slots_total{{status="{status}"}} {count}' for status, count in self.counts.items()]
        for (name, meaning), value in zip(_GAUGES.items(), self._gauges, strict=True):
            lines += [f"# HELP {name} {meaning}", f"# TYPE {name} gauge", f"{name} {value}"]
        return "\n".join([*lines, ""])


def published(health: Health, address: str | None) -> AbstractContextManager[None]:
    def respond(path: str, *_: object) -> Response:
        if path == "/metrics":
            return Response(200, health.metrics(), "text/plain; version=0.0.4; charset=utf-8")
        if path == "/healthz":
            return Response(200, "ok\n") if health.is_alive else Response(503, "stuck\n")
        return Response(404, "try /healthz or /metrics\n")

    return nullcontext() if address is None else serving(address, "--http", respond)
