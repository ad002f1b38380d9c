"""Who may see the owner's page: anyone on this machine while it listens on loopback, and else who has the token."""

import hmac
import ipaddress
import logging
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email.message import Message
from pathlib import Path
from urllib.parse import parse_qs

from dmac_agent.devices.page import render
from dmac_agent.storage.plans import PLAN_FILE
from dmac_agent.web_server import Response, host_and_port, serving
from dmac_protocol.addresses import join_address
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes, read_text, write_new
from dmac_protocol.network import Network

TOKEN_FILE = "page.token"

_SHORTEST_TOKEN = 16
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger(__name__)


@contextmanager
def page_served(folder: Path, network: Callable[[], Network], address: str) -> Iterator[None]:
    """Serve the owner's page and its plan at that address."""
    host, port = host_and_port(address, "--page")
    is_local = _is_loopback(host)
    token = token_of(folder) if not is_local or (folder / TOKEN_FILE).exists() else None

    def respond(path: str, query: str, headers: Message) -> Response:
        given = [*parse_qs(query).get("token", ()), headers.get("Authorization", "").removeprefix("Bearer ")]
        has_token = token is not None and any(hmac.compare_digest(each.encode(), token.encode()) for each in given)
        # Another site can point its own name at loopback, but the browser then sends that name.
        named = re.sub(r":\d+$", "", headers.get("Host", "")).strip("[]")
        if not (has_token or (is_local and _is_loopback(named))):
            return Response(403, f"This page is private. Add ?token= and the text of the agent's {TOKEN_FILE}.\n")
        if path not in ("/", f"/{PLAN_FILE}"):
            return Response(404, f"Try / or /{PLAN_FILE}.\n")
        try:
            if path == "/":
                return Response(
                    200, render(folder, network(), token if has_token else None), "text/html; charset=utf-8"
                )
            return Response(200, read_bytes(folder / PLAN_FILE, None), "application/json")
        except DmacError:
            return Response(503, "There is no plan yet.\n")

    where = f"http://{join_address(host, port)}/"
    with serving(address, "--page", lambda *request: respond(*request)._replace(headers=_HEADERS)):
        log.info("The page is at %s%s", where, "" if is_local else f"?token=… with the token in {folder / TOKEN_FILE}")
        yield


def token_of(folder: Path) -> str:
    if not (path := folder / TOKEN_FILE).exists():
        write_new(path, f"{secrets.token_urlsafe(24)}\n".encode())
    if len(token := read_text(path).strip()) < _SHORTEST_TOKEN:
        raise DmacError(f"{path}: the token has fewer than {_SHORTEST_TOKEN} characters; delete the file for a new one")
    return token


def _is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
