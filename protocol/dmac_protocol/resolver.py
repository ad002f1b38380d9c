"""Host names, looked up in the background.

libzmq would block its one I/O thread on a lookup, and then try only the first address.
"""

import socket
import threading
import time

from dmac_protocol.addresses import is_ip, join_address, split_address
from dmac_protocol.errors import DmacError

_CONNECT_SECONDS = 1.0
_RETRY_SECONDS = 0.2
_LONGEST_RETRY = 60.0


class Resolver:
    """Looks up one address. `found` is the `host:port` to dial, in numbers, or None until a lookup has given one."""

    def __init__(self, address: str) -> None:
        self._host, self._port = split_address(address)
        self.is_name = not is_ip(self._host)
        self.found = None if self.is_name else address
        self._lookup: threading.Thread | None = None
        self._retry_at = 0.0
        self._made_at = time.monotonic()

    def refresh(self, wait: float = 0.0) -> None:
        """Start a lookup unless one is under way. While nothing is found, wait so long for it."""
        is_due = self.is_name and time.monotonic() > self._retry_at
        is_under_way = self._lookup and self._lookup.is_alive()
        if is_due and not is_under_way:
            seconds_in_vain = 0.0 if self.found else time.monotonic() - self._made_at
            self._retry_at = time.monotonic() + _RETRY_SECONDS + min(seconds_in_vain / 10, _LONGEST_RETRY)
            self._lookup = threading.Thread(target=self._look_up, daemon=True)
            self._lookup.start()
        if self._lookup and self.found is None:
            self._lookup.join(wait)

    def _look_up(self) -> None:
        """Set `found` to the host's only address, or to the first that answers. The one in use is tried first."""
        try:
            records = socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return
        hosts = {str(record[4][0]) for record in records}
        addresses = [join_address(host, self._port) for host in sorted(hosts)]
        for address in sorted(addresses, key=lambda each: each != self.found):
            if len(addresses) == 1 or answers(address, _CONNECT_SECONDS):
                self.found = address
                return


def answers(address: str, timeout: float) -> bool:
    """Whether something accepts a TCP connection at this address."""
    try:
        socket.create_connection(split_address(address), timeout).close()
    except (OSError, DmacError):  # An address that names an interface is not one that can be dialled.
        return False
    return True
