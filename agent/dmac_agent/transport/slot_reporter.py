"""A serving agent's line to the coordinator. Only `Presence` passes here."""

import time
from collections.abc import Callable

import zmq

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import (
    MAX_MISSING,
    MAX_REPORT_BYTES,
    WIRE,
    Call,
    Ended,
    FaultKind,
    Presence,
    Stage,
    decode_call,
    encode,
)
from dmac_protocol.network import Network
from dmac_protocol.releases import difference, other_release
from dmac_protocol.slots import START_GRACE, Timetable
from dmac_protocol.sockets import Connection, SocketFactory

_REDIAL = 5.0
_SILENT_SLOT = 0.25
"""With no clock and no coordinator, how long a slot lasts."""
_LAST_WORD = 0.1
"""The share of the window that is kept for hearing whether all have finished."""
_LOGGED = {
    "stranger": "refused a key that network.toml does not list for a neighbour",
    "flood": "was flooded, and has reopened its port",
}


class OutOfTime(DmacError):
    """The slot must be settled now."""


class SlotReporter(CoordinatorClient):
    """`pulse` is called whenever the agent waits, and is true once it must stop."""

    def __init__(
        self,
        factory: SocketFactory,
        network: Network,
        timetable: Timetable,
        pulse: Callable[[], bool],
        say: Callable[[str], None],
    ) -> None:
        super().__init__()
        self.call: Call | None = None
        self.is_running = self.has_finished = False
        self._factory, self._coordinator, self._timetable = factory, network.coordinator, timetable
        self._pulse, self._say = pulse, say
        self._presence = Presence(WIRE, network.fingerprint(), timetable.fast, 0, "waiting", None, None, [], None)
        self._unheard: Callable[[], list[str]] = list
        self.differs = ""
        self._heard_at = self._begun_at = time.monotonic()
        self._stop_by: float | None = None
        self._line = self._dial()

    def _dial(self) -> Connection:
        self._answered_at, self._due = time.monotonic(), 0.0
        return self._factory.dial(zmq.DEALER, self._coordinator.address, self._coordinator.public_key, MAX_REPORT_BYTES)

    def begin(self, slot: int, last: Ended | None) -> None:
        self._presence.slot, self._presence.last, self.is_running, self.has_finished = slot, last, False, False
        self.enter("waiting")

    def enter(
        self,
        stage: Stage,
        refusal: ExitStatus | None = None,
        run: str | None = None,
        unheard: Callable[[], list[str]] = list,
    ) -> None:
        self._presence.stage, self._presence.refusal, self._presence.run = stage, refusal, run
        self._unheard, self._due, self._begun_at = unheard, 0.0, time.monotonic()
        self.serve()

    def serve(self, wait: float = 0.0) -> None:
        """Say where the agent stands if that is due, and take the coordinator's answers."""
        now = time.monotonic()
        if now - self._answered_at > _REDIAL:
            self._line.socket.close()
            self._line = self._dial()
        if now >= self._due:
            self._due = now + min(self._timetable.step / 4, 1.0)
            self._presence.unheard = self._unheard()[:MAX_MISSING]
            self._line.send(encode(self._presence))
        for count in range(1000):
            if not self._line.socket.poll(0 if count else int(1000 * max(min(wait, self._due - now), 0))):
                break
            if call := decode_call(self._line.socket.recv()):
                self._take(call)

    def _take(self, call: Call) -> None:
        own, self._answered_at = self._presence, time.monotonic()
        if call.fingerprint != own.fingerprint:
            self.differs = difference(own.fingerprint, call.fingerprint)
            self.differs += (
                "" if other_release(own.fingerprint, call.fingerprint) else ", as with `dmac network accept`"
            )
        elif call.fast != own.fast:
            self.differs = f"was started with{'' if call.fast else 'out'} --fast; give all the same"
        else:
            self.call, self.differs, self._heard_at = call, "", self._answered_at

    def attend(self, run: str | None = None) -> None:
        self.serve()
        table, call, now = self._timetable, self.call, time.monotonic()
        if self._pulse():
            self._stop_by = self._stop_by or now + 1.0
            if not self.has_finished or now > self._stop_by:  # Others may already count on one that has finished.
                raise OutOfTime("the agent was stopped", ExitStatus.INTERRUPTED)
        if not table.fast and table.begins_in(self._presence.slot) < (
            0 if self.has_finished else _LAST_WORD * table.window
        ):
            raise OutOfTime(self._trouble() or "there was no agreement in time", ExitStatus.NOT_CONVERGED)
        if self.is_running:
            return
        if run and call and call.run != run:
            raise Superseded
        silence = table.step if call else START_GRACE
        if table.fast and now - self._heard_at > silence and now - self._begun_at > _SILENT_SLOT:
            raise OutOfTime(self._trouble(), ExitStatus.PEER_LOST)

    @property
    def is_in_touch(self) -> bool:
        """Whether the coordinator is there, and has the same network file."""
        return bool(self.call) and not self.differs and time.monotonic() - self._heard_at < self._timetable.step

    def _trouble(self) -> str:
        if self.is_running:
            return ""
        if self.differs:
            return f"the coordinator {self.differs}"
        if self.call is None or not self.is_in_touch:
            return "the coordinator did not answer"
        return "" if self.call.slot == self._presence.slot else "the coordinator is at another slot; check the clocks"

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        """The rest is usual here: one slot's messages are junk in the next, and a plan names who fell silent."""
        if kind in _LOGGED:
            self._say(_LOGGED[kind])

    def progress(self, residual_order: int) -> None:
        """The coordinator gets only how a slot ended."""

    def close(self) -> None:
        self._line.socket.close(200)
