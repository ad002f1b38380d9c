"""When to dial a silent party anew: libzmq never retries after some failed handshakes, and TCP backs off for long."""

FIRST_PAUSE = 5.0
_LONGEST_PAUSE = 300.0


class Redials:
    """The pause doubles each time, and so does libzmq's own between its attempts to connect."""

    def __init__(self, now: float, longest: float = _LONGEST_PAUSE) -> None:
        self.pause = FIRST_PAUSE
        self._due_at = now + FIRST_PAUSE
        self._longest = min(longest, _LONGEST_PAUSE)

    def is_due(self, now: float) -> bool:
        if now <= self._due_at:
            return False
        self.pause = max(min(2 * self.pause, self._longest), FIRST_PAUSE)
        self._due_at = now + self.pause
        return True
