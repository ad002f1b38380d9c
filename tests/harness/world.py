"""A whole community in one thread: the real agents and the real coordinator, on links in memory and played clocks.

Nothing goes wrong here by itself. A test or a seed brings faults about, through `World.at` and `World.fate`.
"""

import heapq
import itertools
import os
import random
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import get_args
from unittest import mock

from dmac.operation.serve import network_file
from dmac.systems.importers import service_tables
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.lifecycle import PLAN_STATUSES
from dmac_agent.service.measurements import Readings
from dmac_agent.service.service_loop import Home, Service
from dmac_agent.storage.plans import Plan
from dmac_coordinator.rollcall import SlotStatus
from dmac_coordinator.service_loop import call_rolls
from dmac_protocol.clock import PlayedClock
from dmac_protocol.display import Display
from dmac_protocol.health import Health
from dmac_protocol.host import Host
from dmac_protocol.layout import agent_folder
from dmac_protocol.links import COORDINATOR, Wait
from dmac_protocol.links.memory import MemoryLinks, MemoryNetwork, Packet
from dmac_protocol.network import load_network
from dmac_protocol.service_options import ServeOptions, StopSignal
from dmac_protocol.slots import Span, Timetable
from harness.invariants import Invariants

BEGINNING = 1_767_571_200.0
"""Midnight of 5 January 2026, on every clock that is right."""
LATENCY = 0.002

_SHORTEST_WAIT = 0.001
_KEPT_SLOTS = 1000


class Crash(BaseException):
    """Ends a party in the middle of a step. No handler of the party's own catches it."""


class _Stop(StopSignal):
    """It takes no signal of this process."""

    def __init__(self) -> None:
        self.supervisor = None
        self._is_raised = False


@dataclass
class Party:
    name: str
    clock: PlayedClock
    process: Generator[Wait, None, None] | None = None
    stop: _Stop = field(default_factory=_Stop)
    waits_on: tuple[object, ...] = ()
    turn: int = 0
    """It numbers the party's wake-ups, so that one which has been overtaken is passed over."""
    paused_until: float = 0.0
    disturbed_at: float = 0.0
    """When it last started, woke from a pause, or had its clock set."""
    fuse: int | None = None
    """It crashes at so many more sends and writes to its disk."""

    @property
    def has_mail(self) -> bool:
        return any(links.queue for links in self.waits_on if isinstance(links, MemoryLinks))


@dataclass
class _Devices:
    """An owner's devices, which read nothing and pass each plan on."""

    publish: Callable[[Plan], None]

    def follow(self, spec: AgentSpec, shown: Display) -> None:
        pass

    def take(self) -> tuple[Readings, list[str]]:
        return {}, []


class World:
    """Times are seconds since the beginning. `fate` gives a packet's delays: none if it is lost, two if repeated."""

    def __init__(self, system: Path) -> None:
        self.network = load_network(system)
        self.timetable = Timetable(self.network, Span())
        self.slot_seconds = self.timetable.length / 1000
        self.now = 0.0
        self.fate: Callable[[Packet], list[float]] = lambda packet: [LATENCY]
        self.parties = {name: Party(name, PlayedClock(BEGINNING)) for name in [COORDINATOR, *self.network.ids]}
        self.invariants = Invariants(system, self.network)
        self.system = system
        self._links = MemoryNetwork(self._post)
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._running: Party | None = None
        for name in self.parties:
            self.start(name)

    def at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time, next(self._order), action))

    def play_until(self, time: float) -> None:
        """Play all that happens until then, and check the invariants on the way."""
        with (
            mock.patch("os.fsync", lambda _: self._burn_fuse()),
            mock.patch("dmac_agent.service.service_loop.logged_fault", _raise_again),
        ):
            while self._events and self._events[0][0] <= time:
                self.now, _, action = heapq.heappop(self._events)
                action()
        self.now = time

    def close(self) -> None:
        for name in self.parties:
            self.crash(name)

    # What can befall a party

    def start(self, name: str) -> None:
        """Start it with nothing but its folder, unless it is running."""
        party = self.parties[name]
        if party.process:
            return
        party.stop = _Stop()
        party.fuse = None
        party.paused_until = 0.0
        party.disturbed_at = self.now
        options = ServeOptions(party.stop, Span(), {}, None, None, _KEPT_SLOTS)
        file = network_file(self.system, options, quiet=True)
        host = Host(party.clock, self._links.opener(name))
        if name == COORDINATOR:
            party.process = call_rolls(self.system, file, options, host, Health(get_args(SlotStatus)))
        else:
            devices = _Devices(self.invariants.see_plan)
            home = Home(name, agent_folder(self.system, name), service_tables, devices)  # type: ignore[arg-type]
            party.process = Service(home, file, options, host, Health(PLAN_STATUSES)).run()
        self._wake_at(party, self.now)

    def crash(self, name: str) -> None:
        party = self.parties[name]
        party.fuse = None
        if party.process:
            party.process.close()
        party.process = None
        party.waits_on = ()

    def ask_to_stop(self, name: str) -> None:
        """As SIGTERM does."""
        self.parties[name].stop._raise()
        self._wake_at(self.parties[name], self.now)

    def pause(self, name: str, seconds: float) -> None:
        party = self.parties[name]
        party.paused_until = max(party.paused_until, self.now + seconds)
        party.disturbed_at = party.paused_until

    def set_clock(self, name: str, seconds_ahead: float) -> None:
        party = self.parties[name]
        party.clock.start = BEGINNING + seconds_ahead
        party.disturbed_at = max(party.disturbed_at, self.now)
        self._wake_at(party, self.now)

    # The driver

    def _wake_at(self, party: Party, time: float) -> None:
        party.turn += 1
        self.at(time, partial(self._step, party, party.turn))

    def _step(self, party: Party, turn: int) -> None:
        """Let the party run until it waits again."""
        if turn != party.turn or party.process is None:
            return
        if self.now < party.paused_until:
            self._wake_at(party, party.paused_until)
            return
        party.clock.elapsed = self.now
        self._check_plan(party)
        self._running = party
        threading.current_thread().name = f"{self.now:.3f} {party.name or 'coordinator'}"  # For the log.
        try:
            party.waits_on, seconds = next(party.process)
        except (Crash, StopIteration):
            self.crash(party.name)
            return
        finally:
            self._running = None
        self._wake_at(party, self.now + (0.0 if party.has_mail else max(seconds, _SHORTEST_WAIT)))

    def _check_plan(self, party: Party) -> None:
        """It is checked as it wakes, so that an agent which has overslept is caught too."""
        if party.name != COORDINATOR and not party.stop:
            self.invariants.require_plan(party.name, party.clock.read(), self.now - party.disturbed_at)

    def _burn_fuse(self) -> None:
        party = self._running
        if party is None or party.fuse is None:
            return
        party.fuse -= 1
        if party.fuse < 0:
            party.fuse = None
            raise Crash

    def _post(self, packet: Packet) -> None:
        self._burn_fuse()
        self.invariants.see_packet(packet)
        for delay in self.fate(packet):
            self.at(self.now + delay, partial(self._deliver, packet))

    def _deliver(self, packet: Packet) -> None:
        self._links.deliver(packet)
        party = self.parties[packet.receiver]
        if party.has_mail:
            self._wake_at(party, self.now)


def _raise_again(folder: Path) -> None:
    """A real agent outlives an unexpected exception in a slot. Here that would hide it, and any broken invariant."""
    raise


@contextmanager
def seeded_secrets(seed: int) -> Iterator[None]:
    """Within it, every key, secret and run's name follows from the seed."""
    with mock.patch.object(os, "urandom", random.Random(f"secrets {seed}").randbytes):
        yield
