"""CURVE sockets that admit only listed keys."""

import errno
import hashlib
import os
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import zmq

from dmac_protocol.addresses import endpoint
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.keys import KeyPair
from dmac_protocol.links.redials import FIRST_PAUSE
from dmac_protocol.resolver import Resolver

Socket = zmq.Socket[bytes]

SAME_NETWORK = 500
STRANGER = 400

QUEUE = 256
_NOBLOCK = int(zmq.NOBLOCK)
_QUICK_LOOKUP = 0.02
_FEWEST_FILES = 40


def probe_key(fingerprint: bytes) -> KeyPair:
    """A key that any holder of the network file can derive. It is always refused, with SAME_NETWORK."""
    return KeyPair.from_secret(hashlib.sha256(b"dmac probe" + fingerprint).digest())


class Connection:
    """An outgoing socket, which follows its host name to wherever that leads."""

    def __init__(self, socket: Socket, resolver: Resolver) -> None:
        self.socket = socket
        self._resolver = resolver
        self._dialled: str | None = None
        resolver.refresh(_QUICK_LOOKUP)
        self._follow()

    def _follow(self) -> None:
        found = self._resolver.found
        if found is None:
            self._resolver.refresh()
            return
        if self._dialled:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(endpoint(self._dialled)[0])
        target, self.socket.ipv6 = endpoint(found)
        self.socket.connect(target)
        self._dialled = found

    def send(self, frame: bytes) -> None:
        """Never waits. What a full queue or an unknown address drops, the other end asks for again."""
        if self._dialled is None or self._dialled != self._resolver.found:
            self._follow()
        try:
            self.socket.send(frame, _NOBLOCK)
        except zmq.Again:
            return


class SocketFactory:
    """A context whose listeners admit `keys` alone. A frame's User-Id is its key's place in that list."""

    def __init__(self, own: KeyPair, keys: Sequence[str], fingerprint: bytes) -> None:
        self.strangers = 0
        self._own = own
        self._sockets: weakref.WeakSet[Socket] = weakref.WeakSet()
        self._resolvers: dict[str, Resolver] = {}
        self._admitted = {bytes.fromhex(key): str(place).encode() for place, key in enumerate(keys)}
        self._probe = probe_key(fingerprint).public
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 1024 + 4 * len(keys)
        # Without a handler a CURVE server accepts any key, so it is bound before any listener.
        handler = self._context.socket(zmq.REP)
        handler.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._authenticate, args=(handler,), daemon=True).start()

    def _authenticate(self, handler: Socket) -> None:
        try:
            while True:
                version, request, *_, key = handler.recv_multipart()
                user = self._admitted.get(key, b"")
                code = 200 if user else SAME_NETWORK if key == self._probe else STRANGER
                self.strangers += code == STRANGER
                handler.send_multipart([version, request, b"%d" % code, b"", user, b""])
        except zmq.ContextTerminated:
            handler.close(0)

    def _socket(self, kind: int, max_bytes: int) -> Socket:
        socket = self._context.socket(kind)
        self._sockets.add(socket)
        socket.linger = 0
        socket.maxmsgsize = max_bytes
        socket.sndhwm = socket.rcvhwm = QUEUE
        socket.handshake_ivl = 15_000
        # ZeroMQ's own heartbeats can abort the process when a queue is full, so TCP finds dead links.
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60
        return socket

    def listen(self, kind: int, address: str, max_bytes: int, retry_seconds: float = 0.0) -> Socket:
        target, ipv6 = endpoint(address)
        socket = self._socket(kind, max_bytes)
        socket.ipv6 = ipv6
        socket.curve_secretkey, socket.curve_server = self._own.secret, True
        socket.zap_domain = b"dmac"
        socket.backlog = 1024
        deadline = time.monotonic() + retry_seconds
        while True:
            try:
                socket.bind(target)
            except zmq.ZMQError as error:
                if time.monotonic() > deadline:
                    socket.close()
                    raise _cannot_listen(address, error) from None
                time.sleep(0.01)
            else:
                return socket

    def dial(
        self, kind: int, address: str, public_key: str, max_bytes: int = 1024, pause: float = FIRST_PAUSE
    ) -> Connection:
        socket = self._socket(kind, max_bytes)
        secure_client(socket, self._own, public_key)
        socket.reconnect_ivl = round(4 * pause)
        socket.reconnect_ivl_max = round(40 * pause)
        return Connection(socket, self._resolvers.setdefault(address, Resolver(address)))

    def close(self) -> None:
        """Returns once the sockets have flushed or given up. One left open would make that wait for ever."""
        for socket in list(self._sockets):
            socket.close()
        self._context.term()


def secure_client(socket: Socket, own: KeyPair, server_key: str) -> None:
    socket.curve_publickey, socket.curve_secretkey = own.public, own.secret
    socket.curve_serverkey = bytes.fromhex(server_key)


def _cannot_listen(address: str, error: zmq.ZMQError) -> DmacError:
    if error.errno == errno.EADDRINUSE:
        cause = "the port is in use; stop what holds it, or change the address in network.toml"
    else:
        cause = f"{os.strerror(error.errno or 0)}; give an address of this machine with --listen"
    return DmacError(f"cannot listen on {address}: {cause}", ExitStatus.ADDRESS)


@contextmanager
def open_sockets(own: KeyPair, keys: Sequence[str], fingerprint: bytes) -> Iterator[SocketFactory]:
    import resource  # Windows has none, and needs this module only for `dmac check`.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < _FEWEST_FILES + len(keys):  # libzmq would abort the process.
        raise DmacError(f"this process may open only {hard} files; raise the limit, as with `ulimit -n 4096`")
    # Enough files that strangers' idle connections trip the FloodGuard before they use them all.
    wanted = 16_384 + 4 * len(keys)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
    factory = SocketFactory(own, keys, fingerprint)
    try:
        yield factory
    finally:
        factory.close()
