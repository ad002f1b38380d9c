"""A serving party's /healthz, Prometheus /metrics and word to systemd's watchdog. They hold no price, power or ε."""

import math
import os
import re
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer

from dmac_protocol.addresses import split_address
from dmac_protocol.errors import DmacError, ExitStatus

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


class _Server(HTTPServer):
    """It takes one request at a time, so callers cannot use up threads or files."""

    def __init__(self, host: str, port: int, health: Health) -> None:
        self.address_family, self.health = socket.AF_INET6 if ":" in host else socket.AF_INET, health
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would look this host's name up, which can hang.

    def handle_error(self, *_: object) -> None:
        """A caller that hangs up is no fault of the service."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 1.0

    def do_GET(self) -> None:
        health, path = self.server.health, self.path.partition("?")[0]
        if path == "/metrics":
            code, text = 200, health.metrics()
        elif path == "/healthz":
            code, text = (200, "ok\n") if health.is_alive else (503, "stuck\n")
        else:
            code, text = 404, "try /healthz or /metrics\n"
        self.send_response(code)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_: object) -> None:
        """Requests are not logged."""


@contextmanager
def published(health: Health, address: str | None) -> Iterator[None]:
    """`address` is `host:port`, or a port on loopback."""
    if address is None:
        yield
        return
    try:
        server = _Server(*split_address(f"127.0.0.1:{address}" if address.isdigit() else address, "--http"), health)
    except OSError as error:
        raise DmacError(f"--http {address}: {error.strerror}; choose another", ExitStatus.ADDRESS) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
