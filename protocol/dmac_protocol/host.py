"""What a party runs on, and the one loop in which a serving party waits."""

from collections.abc import Generator
from contextlib import closing
from typing import NamedTuple

from dmac_protocol.clock import Clock, WallClock
from dmac_protocol.links import OpenStation, Wait
from dmac_protocol.links.zeromq import open_station, wait_for

_LONGEST_WAIT = 0.2
"""Seconds. A signal to stop, or a clock that is set, is noticed within so long."""


class Host(NamedTuple):
    """A party's clock and links: the machine's own, or a simulation's."""

    clock: Clock
    open_station: OpenStation


THIS_MACHINE = Host(WallClock(), open_station)


def drive(party: Generator[Wait, None, None]) -> None:
    """Run a party on this machine to its end. It yields whenever it has nothing to do, and never waits by itself."""
    with closing(party):
        for links, seconds in party:
            wait_for(Wait(links, min(seconds, _LONGEST_WAIT)))
