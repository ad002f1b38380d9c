"""The time, behind an interface: the machine's own clock, or one that a simulation plays."""

import time
from typing import NamedTuple, Protocol


class Moment(NamedTuple):
    """One reading of a clock, in seconds."""

    wall: float
    """Since 1970. It says which slot it is, and can be set forward or back."""
    steady: float
    """Since some start. It never jumps, so waits are measured by it."""

    @property
    def instant(self) -> int:
        """The wall time in whole milliseconds, as slots are named."""
        return int(1000 * self.wall)


class Clock(Protocol):
    def read(self) -> Moment: ...

    def steady(self) -> float:
        """Only the steady part of a reading."""


class WallClock:
    def read(self) -> Moment:
        return Moment(time.time(), time.monotonic())

    def steady(self) -> float:
        return time.monotonic()


class PlayedClock:
    """It stands still until `elapsed` is moved. Its wall time is `start` plus that, so a new `start` sets the clock."""

    def __init__(self, start: float) -> None:
        self.start = start
        self.elapsed = 0.0

    def read(self) -> Moment:
        return Moment(self.start + self.elapsed, self.elapsed)

    def steady(self) -> float:
        return self.elapsed
