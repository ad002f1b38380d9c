"""`host:port` addresses, and the ZeroMQ endpoints for them."""

import ipaddress
import re

from dmac_protocol.errors import DmacError

_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)]|(?P<name>[A-Za-z0-9][\w.-]*)):(?P<port>\d{1,5})", re.ASCII)


def split_address(address: str, place: str = "address") -> tuple[str, int]:
    """The host and the port. Raises for a bad address, with `place` to say where it was written."""
    found = _ADDRESS.fullmatch(address)
    if not found or not _is_in_range(found):
        raise DmacError(
            f"{place}: {address!r} is not an address; write host:port, "
            "such as north.example:7000, 192.0.2.7:7000 or [2001:db8::7]:7000"
        )
    host = found["v6"] or found["name"]
    return "127.0.0.1" if host.lower() == "localhost" else host, int(found["port"])


def _is_in_range(found: re.Match[str]) -> bool:
    """Whether the port, and any IPv6 address, can exist."""
    return 0 < int(found["port"]) < 65536 and (not found["v6"] or is_ip(found["v6"]))


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def endpoint(address: str) -> tuple[str, bool]:
    """The endpoint, and whether it needs IPv6. Only a listener may be named by host, and takes every interface."""
    host, port = split_address(address)
    if ":" in host:
        return f"tcp://[{host}]:{port}", True
    return (f"tcp://{host}:{port}", False) if is_ip(host) else (f"tcp://*:{port}", True)


def with_port_offset(address: str, offset: int) -> str:
    host, _, port = address.rpartition(":")
    moved = f"{host}:{int(port) + offset}" if port.isdigit() else address
    split_address(moved, "--port-offset")
    return moved
