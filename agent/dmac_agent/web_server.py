"""A small web server in a thread of its own."""

import logging
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from email.message import Message
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer
from typing import NamedTuple

from dmac_protocol.addresses import split_address
from dmac_protocol.errors import DmacError, ExitStatus

log = logging.getLogger(__name__)


class Response(NamedTuple):
    status: int
    body: str | bytes
    content_type: str = "text/plain; charset=utf-8"
    headers: Mapping[str, str] = {}


Respond = Callable[[str, str, Message], Response]
"""From a path, its query and the request's headers."""


class _Server(HTTPServer):
    """It takes one request at a time, so callers cannot use up threads or files."""

    def __init__(self, host: str, port: int, respond: Respond) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.respond = respond
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would look this host's name up, which can hang.

    def handle_error(self, *_: object) -> None:
        """Log a request that failed. The exception's text may quote private values, so only its place is given."""
        error = sys.exception()
        assert error
        if isinstance(error, ConnectionError | TimeoutError):
            log.debug("a web request's caller hung up")
            return
        place = traceback.extract_tb(error.__traceback__)[-1]
        log.error("a web request failed with %s in %s, line %s", type(error).__name__, place.name, place.lineno)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 1.0

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        status, body, content_type, headers = self.server.respond(path, query, self.headers)
        data = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        for name, value in {"Content-Type": content_type, "Content-Length": str(len(data)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_: object) -> None:
        """Requests are not logged."""


def host_and_port(address: str, option: str) -> tuple[str, int]:
    """A port alone is on loopback."""
    return split_address(f"127.0.0.1:{address}" if address.isdigit() else address, option)


@contextmanager
def serving(address: str, option: str, respond: Respond) -> Iterator[None]:
    try:
        server = _Server(*host_and_port(address, option), respond)
    except OSError as error:
        raise DmacError(f"{option} {address}: {error.strerror}; choose another", ExitStatus.ADDRESS) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
