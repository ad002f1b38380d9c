"""What an agent tells the coordinator in the service, and when it must settle a slot. Only `Presence` passes here."""

import time
from collections.abc import Callable

from msgspec.structs import replace

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import MAX_MISSING, WIRE, Baseline, Call, Ended, FaultKind, Presence, Stage, decode_call
from dmac_protocol.network import Network
from dmac_protocol.releases import difference, other_release
from dmac_protocol.slot_store import KEEP
from dmac_protocol.slots import START_GRACE, Timetable
from dmac_protocol.sockets import SocketFactory

_SILENT_SLOT = 0.25
"""With no clock and no coordinator, how long a slot lasts."""
_LAST_WORD = 0.1
"""The share of the window that is kept for hearing whether all have finished."""
_MISSED_BYTES = 12_000
_CLOCKS = "the coordinator is at another slot; check the clocks"
_LATE = "the roll was called without this agent, as is usual just after a start; if that repeats, check the clocks"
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
        self.is_running = self.has_finished = self.is_without_coordinator = False
        self._before: list[Ended] = []
        self._missed: list[Ended] = []
        """Slots that were agreed without the coordinator, until it is told."""
        self._is_at_another_time = False
        self._timetable, self._pulse = timetable, pulse
        self._presence = Presence(WIRE, network.fingerprint(), timetable.fast, 0, "waiting", None, None, [], None)
        self._heard_at = self._begun_at = time.monotonic()
        self._stop_by: float | None = None

    def begin(self, slot: int, last: Ended | None, baseline: Baseline | None) -> None:
        self._presence.slot, self._presence.last, self._presence.baseline = slot, last, baseline
        self.is_running = self.has_finished = self.is_without_coordinator = False
        self.enter("waiting")

    def keep(self, agreed: Ended) -> None:
        """A coordinator that has gone may also have missed the end of the last slot that it called."""
        if self.is_without_coordinator:
            self._missed = [*self._missed, *self._before, agreed][-KEEP:]
        self._before = [] if self.is_without_coordinator else [agreed]

    def enter(self, stage: Stage, refusal: ExitStatus | None = None, run: str | None = None) -> None:
        self._presence.stage, self._presence.refusal, self._presence.run = stage, refusal, run
        self._due, self._begun_at = 0.0, time.monotonic()
        self.poll()

    def _report(self) -> float:
        self._presence.unheard = self.unheard[:MAX_MISSING] if self._presence.stage == "greeting" else []
        count = _MISSED_BYTES // (200 + 9 * self._network.periods + len(self._network.agents) // 8) * self.is_in_touch
        baseline = None if self._presence.stage == "waiting" else self._presence.baseline
        self._send(replace(self._presence, baseline=baseline, missed=self._missed[:count]))
        del self._missed[:count]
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
        elif not own.fast and abs(call.slot - own.slot) > 2 * self._timetable.length:
            self._is_at_another_time, self.differs = True, ""  # One of the two clocks is wrong, so it is of no use.
        else:
            self._is_at_another_time = False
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
        if not table.fast and table.begins_in(self._presence.slot) > table.window + table.length:
            return DmacError("the clock was set back", ExitStatus.INTERRUPTED)
        if self.is_running or self.is_without_coordinator:
            return None
        if run and call and (call.run != run or self.is_silent):
            return Superseded()
        return DmacError(self._trouble(), ExitStatus.PEER_LOST) if table.fast and self._has_waited else None

    @property
    def _has_waited(self) -> bool:
        table, now = self._timetable, time.monotonic()
        silence, pause = START_GRACE if table.fast and not self.call else table.step, now - self._begun_at
        return now - self._heard_at > silence and pause > (_SILENT_SLOT if table.fast else table.step / 2)

    @property
    def is_silent(self) -> bool:
        """Whether the coordinator is taken to be away."""
        return self._has_waited and not self.differs

    @property
    def is_in_touch(self) -> bool:
        """Whether the coordinator is there, and has the same network file."""
        return bool(self.call) and not self.differs and time.monotonic() - self._heard_at < self._timetable.step

    def _trouble(self) -> str:
        if self.is_running or self.is_without_coordinator:
            return ""
        if self.differs:
            return f"the coordinator {self.differs}"
        if self._is_at_another_time:
            return _CLOCKS
        if self.call is None or not self.is_in_touch:
            return "the coordinator did not answer"
        ahead = (self.call.slot - self._presence.slot) // self._timetable.length
        return {0: "", 1: _LATE}.get(ahead, _CLOCKS)

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        """The rest is usual here: one slot's messages are junk in the next, and a plan names who fell silent."""
        if kind in _LOGGED:
            self._say(_LOGGED[kind])

    def progress(self, residual_order: int) -> None:
        """The coordinator gets only how a slot ended."""

    def close(self) -> None:
        self._line.socket.close(200)
