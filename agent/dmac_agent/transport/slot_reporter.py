"""What an agent tells the coordinator in the service, and when it must settle a slot. Only `Presence` passes here."""

import time
from collections.abc import Callable

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import MAX_MISSING, WIRE, Call, Ended, FaultKind, Presence, Stage, decode_call
from dmac_protocol.network import Network
from dmac_protocol.releases import difference, other_release
from dmac_protocol.slots import START_GRACE, Timetable
from dmac_protocol.sockets import SocketFactory

_SILENT_SLOT = 0.25
"""With no clock and no coordinator, how long a slot lasts."""
_LAST_WORD = 0.1
"""The share of the window that is kept for hearing whether all have finished."""
_LOGGED = {
    "stranger": "refused a key that network.toml does not list for a neighbour",
    "flood": "was flooded, and has reopened its port",
}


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
        super().__init__(factory, network, say)
        self.call: Call | None = None
        self.is_running = self.has_finished = False
        self._timetable, self._pulse = timetable, pulse
        self._presence = Presence(WIRE, network.fingerprint(), timetable.fast, 0, "waiting", None, None, [], None)
        self._heard_at = self._begun_at = time.monotonic()
        self._stop_by: float | None = None

    def begin(self, slot: int, last: Ended | None) -> None:
        self._presence.slot, self._presence.last, self.is_running, self.has_finished = slot, last, False, False
        self.enter("waiting")

    def enter(self, stage: Stage, refusal: ExitStatus | None = None, run: str | None = None) -> None:
        self._presence.stage, self._presence.refusal, self._presence.run = stage, refusal, run
        self._due, self._begun_at = 0.0, time.monotonic()
        self.poll()

    def _report(self) -> float:
        self._presence.unheard = self.unheard[:MAX_MISSING] if self._presence.stage == "greeting" else []
        self._send(self._presence)
        return min(self._timetable.step / 4, 1.0)

    def _take(self, answer: bytes) -> None:
        if not (call := decode_call(answer)):
            return
        own = self._presence
        if call.fingerprint != own.fingerprint:
            self.differs = difference(own.fingerprint, call.fingerprint)
            self.differs += (
                "" if other_release(own.fingerprint, call.fingerprint) else ", as with `dmac network accept`"
            )
        elif call.fast != own.fast:
            self.differs = f"was started with{'' if call.fast else 'out'} --fast; give all the same"
        else:
            self.call, self.differs, self._heard_at = call, "", time.monotonic()

    def reason_to_leave(self, run: str | None = None) -> DmacError | None:
        self.poll()
        table, call, now = self._timetable, self.call, time.monotonic()
        if self._pulse():
            self._stop_by = self._stop_by or now + 1.0
            if not self.has_finished or now > self._stop_by:  # Others may already count on one that has finished.
                return DmacError("the agent was stopped", ExitStatus.INTERRUPTED)
        kept = 0 if self.has_finished else _LAST_WORD * table.window
        if not table.fast and table.begins_in(self._presence.slot) < kept:
            return DmacError(self._trouble() or "there was no agreement in time", ExitStatus.NOT_CONVERGED)
        if self.is_running:
            return None
        if run and call and call.run != run:
            return Superseded()
        is_silent = now - self._heard_at > (table.step if call else START_GRACE) and now - self._begun_at > _SILENT_SLOT
        return DmacError(self._trouble(), ExitStatus.PEER_LOST) if table.fast and is_silent else None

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
