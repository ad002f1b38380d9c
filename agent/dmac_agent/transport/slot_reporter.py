"""What an agent tells the coordinator in the service. Only `Presence` passes here."""

import logging

from msgspec.structs import replace

from dmac_agent.slot.coordinator_view import CoordinatorView
from dmac_agent.transport.coordinator_client import CoordinatorClient
from dmac_protocol.clock import Clock
from dmac_protocol.errors import ExitStatus
from dmac_protocol.links import Links
from dmac_protocol.messages import MAX_MISSING, WIRE, Baseline, Ended, FaultKind, Presence, Stage, decode_call
from dmac_protocol.network import Network
from dmac_protocol.slot_store import KEEP
from dmac_protocol.slots import Timetable

_MISSED_BYTES = 12_000
"""How much of one report may tell of slots that the coordinator missed."""
_FLUSH_SECONDS = 0.2
_WARNINGS = {
    "stranger": "refused a key that network.toml does not list for a neighbour",
    "flood": "was flooded, and has reopened its port",
}

log = logging.getLogger(__name__)


class SlotReporter(CoordinatorClient):
    """The coordinator's answers go into `view`."""

    def __init__(self, link: Links, clock: Clock, network: Network, timetable: Timetable) -> None:
        super().__init__(link, clock)
        self._presence = Presence(WIRE, network.fingerprint(), timetable.fast, 0, "waiting", None, None, [], None)
        self.view = CoordinatorView(self._presence.fingerprint, timetable, clock.steady())
        self._interval = min(timetable.step / 4, 1.0)
        self._last_called: Ended | None = None
        self._missed: list[Ended] = []
        """Slots that were agreed without the coordinator, until it is told."""
        record_bytes = 200 + 9 * network.periods + len(network.agents) // 8
        self._missed_at_once = _MISSED_BYTES // record_bytes

    def begin(self, slot: int, last: Ended | None, baseline: Baseline | None) -> None:
        """Report that the agent waits for this slot, and how its last one ended."""
        self._presence.slot = slot
        self._presence.last = last
        self._presence.baseline = baseline
        self.enter("waiting")

    def enter(self, stage: Stage, refusal: ExitStatus | None = None, run: str | None = None) -> None:
        self._presence.stage = stage
        self._presence.refusal = refusal
        self._presence.run = run
        if stage != "greeting":
            self._presence.unheard = []
        self.view.asked_at = self._clock.steady()
        self.report_now()

    def lacks_greetings_from(self, neighbours: list[str]) -> None:
        self._presence.unheard = neighbours[:MAX_MISSING]

    def keep(self, agreed: Ended, was_called: bool) -> None:
        """Keep a slot to tell of later. A coordinator that has gone may also have missed the end of its last one."""
        if was_called:
            self._last_called = agreed
            return
        self._missed = [*self._missed, *filter(None, [self._last_called]), agreed][-KEEP:]
        self._last_called = None

    def _report(self) -> float:
        missed = self._missed[: self._missed_at_once] if self.view.is_in_touch(self._clock.steady()) else []
        baseline = None if self._presence.stage == "waiting" else self._presence.baseline
        self._send(replace(self._presence, baseline=baseline, missed=missed))
        del self._missed[: len(missed)]
        return self._interval

    def _take(self, answer: bytes) -> None:
        if call := decode_call(answer):
            self.view.take(call, self._presence.slot, self._clock.steady())

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        """Most faults are usual here: one slot's messages are junk in the next, and a plan names who fell silent."""
        if kind in _WARNINGS:
            log.warning("%s", _WARNINGS[kind])
        else:
            log.debug("%s", text)

    def close(self) -> None:
        self.link.hang_up(_FLUSH_SECONDS)
