"""What an agent knows of the coordinator: its last call, and whether it is there at all. Times are steady seconds."""

from dmac_protocol.messages import Call
from dmac_protocol.slots import START_GRACE, Timetable
from dmac_protocol.versions import difference, other_version

_SILENT_SLOT = 0.25
"""With no clock and no coordinator, how long a slot lasts."""
_MOST_SLOTS_APART = 2
_CLOCKS = "the coordinator is at another slot; check the clocks"
_LATE = "the roll was called without this agent, as is usual just after a start; if that repeats, check the clocks"


class CoordinatorView:
    def __init__(self, fingerprint: bytes, timetable: Timetable, now: float) -> None:
        self.call: Call | None = None
        self.differs = ""
        """How its network file, options or release differ, if they do."""
        self.asked_at = now
        """When the agent last told it something new."""
        self._fingerprint = fingerprint
        self._timetable = timetable
        self._heard_at = now
        self._is_at_another_time = False

    def take(self, call: Call, own_slot: int, now: float) -> None:
        """Learn from one of its answers."""
        table = self._timetable
        if call.fingerprint != self._fingerprint:
            cure = "" if other_version(self._fingerprint, call.fingerprint) else ", as with `dmac network accept`"
            self.differs = difference(self._fingerprint, call.fingerprint) + cure
        elif call.fast != table.fast:
            self.differs = f"was started with{'' if call.fast else 'out'} --fast; give all the same"
        else:
            self.differs = ""
            self._is_at_another_time = not table.fast and abs(call.slot - own_slot) > _MOST_SLOTS_APART * table.length
            if not self._is_at_another_time:  # Otherwise one of the two clocks is wrong, so the call is of no use.
                self.call = call
                self._heard_at = now

    def is_in_touch(self, now: float) -> bool:
        """Whether the coordinator is there, and has the same network file."""
        return self.call is not None and not self.differs and now - self._heard_at < self._timetable.step

    def is_overdue(self, now: float) -> bool:
        """Whether a call that the agent can use should have come by now."""
        table = self._timetable
        longest_silence = START_GRACE if table.fast and not self.call else table.step
        time_to_answer = _SILENT_SLOT if table.fast else table.step / 2
        return now - self._heard_at > longest_silence and now - self.asked_at > time_to_answer

    def is_silent(self, now: float) -> bool:
        """Whether the coordinator is taken to be away."""
        return self.is_overdue(now) and not self.differs

    def trouble(self, own_slot: int, now: float) -> str:
        """Why the coordinator does not call this agent's slot, in words. Empty if it does."""
        if self.differs:
            return f"the coordinator {self.differs}"
        if self._is_at_another_time:
            return _CLOCKS
        if self.call is None or not self.is_in_touch(now):
            return "the coordinator did not answer"
        slots_ahead = (self.call.slot - own_slot) // self._timetable.length
        return {0: "", 1: _LATE}.get(slots_ahead, _CLOCKS)
