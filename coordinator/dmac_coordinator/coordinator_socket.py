"""The coordinator's listening socket."""

import contextlib
import math
from collections.abc import Iterable

import zmq

from dmac_protocol.messages import MAX_REPORT_BYTES, Message, encode
from dmac_protocol.sockets import FloodGuard, SocketFactory


class CoordinatorSocket:
    def __init__(self, factory: SocketFactory, address: str, ids: list[str]) -> None:
        self._factory, self._address, self._ids = factory, address, ids
        self._socket, self._guard = factory.listen(zmq.ROUTER, address, MAX_REPORT_BYTES), FloodGuard()
        self.routes: dict[str, bytes] = {}

    def receive(self, seconds: float) -> tuple[str, bytes] | None:
        """An agent's id and its message, if one comes in time."""
        if not self._socket.poll(math.ceil(1000 * seconds)):
            return None
        route, frame = self._socket.recv(), self._socket.recv(copy=False)
        while self._socket.getsockopt(zmq.RCVMORE):
            self._socket.recv()
        name = self._ids[int(frame.get("User-Id"))]
        self.routes[name] = route
        return name, frame.bytes

    def send(self, message: Message, names: Iterable[str]) -> None:
        data = encode(message)
        for name in names:
            with contextlib.suppress(zmq.Again):
                self._socket.send_multipart([self.routes[name], data], zmq.NOBLOCK)

    def reopen_if_flooded(self) -> None:
        if self._guard.tripped():
            self._socket.close()
            self._socket = self._factory.listen(zmq.ROUTER, self._address, MAX_REPORT_BYTES, retry_seconds=5.0)
            self._guard.release()

    def close(self) -> None:
        self._socket.close(500)
