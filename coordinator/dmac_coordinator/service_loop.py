"""The coordinator's part in the service: one roll call a slot. Like an agent, it yields where it would wait."""

from collections import defaultdict
from collections.abc import Generator, Iterable
from pathlib import Path

from dmac_coordinator.rollcall import RollCall, caught_up
from dmac_coordinator.slot_book import SlotBook
from dmac_protocol.clock import Clock, Moment
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.health import Health
from dmac_protocol.host import Host
from dmac_protocol.keys import load_key
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.links import Links, Wait
from dmac_protocol.messages import WIRE, Call, Ended, Presence, as_bits, decode_presence, encode
from dmac_protocol.network import Network
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.slot_store import KEEP
from dmac_protocol.slots import START_GRACE, Timetable

_TICK = 0.05
"""Seconds after which an open roll call looks at its deadlines, if no message has come."""
_CATCH_UP = 1.0
_LEAST_PATIENCE = 30.0
_REPORTS_FROM_EACH = 64
"""How many are taken in one turn, so that a flood cannot keep the coordinator from calling the roll."""


def call_rolls(
    system: Path, file: NetworkFile, options: ServeOptions, host: Host, health: Health
) -> Generator[Wait, None, None]:
    """Call the roll in each slot, until the last slot or the signal. Each new network file gets new links."""
    while not options.stop:
        network = file.network
        key = load_key(coordinator_folder(system), network.coordinator.public_key)
        with host.open_station(key, network.agents, network.fingerprint()) as station:
            links = station.to_agents(options.listen or network.coordinator.address)
            book = SlotBook(system, network, options.keep, host.clock, health)
            loop = SlotLoop(network, Timetable(network, options.span), links, host.clock, book)
            while not (options.stop or (loop.is_between_slots and file.has_changed())):
                health.beat()
                loop.turn()
                if loop.call.slot >= loop.timetable.end:
                    return
                yield Wait((links,), loop.seconds_to_next_turn)


class SlotLoop:
    """The roll calls under one network file. It begins with the first slot that has no record yet."""

    def __init__(self, network: Network, timetable: Timetable, links: Links, clock: Clock, book: SlotBook) -> None:
        self.timetable = timetable
        self._network = network
        self._fingerprint = network.fingerprint()
        self._links = links
        self._clock = clock
        self._book = book
        self._began = clock.steady()
        self._heard: dict[str, tuple[Presence, float]] = {}
        """Each agent's latest word, and when it came."""
        self._heard_at = self._began
        self._missed: defaultdict[int, dict[str, Ended]] = defaultdict(dict)
        """By slot, what agents have told of slots that they agreed by themselves."""
        self._missed_at = 0.0
        self._told: tuple[object, ...] = ()
        self._open(max(timetable.start, self._first_slot()))

    def _first_slot(self) -> int:
        table, records = self.timetable, self._book.records
        if table.fast:
            return max(records.slots(table.start, table.end), default=-table.length) + table.length
        slot = table.slot_at(self._clock.read().instant) + table.length
        record = records.get(slot)
        return slot + table.length if record and not record.fast else slot

    def _open(self, slot: int) -> None:
        self.call = RollCall(self._network, slot, self.timetable.step)
        self._is_recorded = False
        self._opened_at: float | None = None

    @property
    def is_between_slots(self) -> bool:
        """Whether a new network file may be taken up: early enough for the agents to notice before they plan."""
        table = self.timetable
        if table.fast:
            return self.call.run is None
        return table.opens_in(self.call.slot, self._clock.read()) > min(table.step / 2, 2.0)

    @property
    def seconds_to_next_turn(self) -> float:
        """If no message comes. Until a window opens, little else can happen."""
        if self.timetable.fast:
            return _TICK
        return min(max(self.timetable.opens_in(self.call.slot, self._clock.read()), _TICK), _CATCH_UP)

    def turn(self) -> None:
        """Take what the agents have said, go on with the roll call, and answer them."""
        now = self._clock.read()
        table = self.timetable
        asking = self._listen()
        recent = {name: each for name, (each, at) in self._heard.items() if now.steady - at < table.step}
        differing = {name for name, each in recent.items() if not self._fits(each)}
        alive = {name: each for name, each in recent.items() if name not in differing}
        if self.call.is_over:
            self._close()
        if (slot := self._due(alive, now)) != self.call.slot:
            self._close()
            self._open(slot)
        is_window_open = table.fast or table.opens_in(self.call.slot, now) <= 0
        if is_window_open and self.call.slot < table.end:
            self._opened_at = self._opened_at or now.steady
            self.call.advance(alive, lambda name: self._is_awaited(name in alive, now), differing, now.steady)
        self._tell(asking)
        if now.steady - self._missed_at > _CATCH_UP or self.call.slot >= table.end:
            self._catch_up()
        self._links.check()
        if table.fast and now.steady - self._heard_at > max(self._network.solver.patience, _LEAST_PATIENCE):
            raise DmacError("no agent has reported within the patience; start them too", ExitStatus.PEER_LOST)

    def _fits(self, presence: Presence) -> bool:
        """Whether that agent has the same network file and options."""
        return (presence.fingerprint, presence.fast) == (self._fingerprint, self.timetable.fast)

    def _listen(self) -> Iterable[str]:
        """Take all that has come, so that no decision rests on a stale word. Returns who has spoken."""
        asking: dict[str, None] = {}
        for name, data in self._links.receive(_REPORTS_FROM_EACH * len(self._network.agents)):
            if presence := decode_presence(data):
                asking[name] = None
                self._heard_at = self._clock.steady()
                self._heard[name] = presence, self._heard_at
                if self._fits(presence):
                    self._take_endings(name, presence)
        return asking

    def _take_endings(self, name: str, presence: Presence) -> None:
        """Note how the agent says that this slot and earlier ones have ended."""
        if presence.last and presence.last.slot == self.call.slot:
            self.call.outcomes[name] = presence.last.outcome
        if len(self._missed) >= KEEP:
            return
        for ended in presence.missed:
            is_a_past_slot = ended.slot <= self.call.slot and ended.slot % self.timetable.length == 0
            if is_a_past_slot:
                self._missed[ended.slot][name] = ended
                self._missed_at = self._heard_at

    def _catch_up(self) -> None:
        """Record the slots that the agents agreed by themselves, once they have stopped telling of them."""
        fast = self.timetable.fast
        for slot in sorted(slot for slot in self._missed if slot < self.call.slot):
            told = self._missed.pop(slot)
            earlier = self._book.records.get(slot)
            if not (earlier and (earlier.status, earlier.fast) == ("agreed", fast)):
                self._book.enter(slot, caught_up(self._network, earlier, told, fast))

    def _due(self, alive: dict[str, Presence], now: Moment) -> int:
        """The slot to call now."""
        return self._due_by_agents(alive) if self.timetable.fast else self._due_by_clock(now)

    def _due_by_clock(self, now: Moment) -> int:
        table, call = self.timetable, self.call
        due = table.next_to_agree(now.instant) - table.length
        was_clock_set_back = call.slot > max(due, table.start) + table.length
        if was_clock_set_back:
            return max(due + table.length, table.start)
        is_over = self._is_recorded or table.begins_in(call.slot, now) < -min(table.step / 4, 1.0)
        return max(due, call.slot + table.length if is_over else call.slot)

    def _due_by_agents(self, alive: dict[str, Presence]) -> int:
        """With no clock, it is the slot at which the agents are."""
        call, end = self.call, self.timetable.end
        is_running = any(name in alive and alive[name].slot <= call.slot for name in call.present)
        ahead = max((each.slot for each in alive.values()), default=0)
        some_are_not_done = ahead >= end and any(each.slot < end for each in alive.values())
        return call.slot if is_running or (some_are_not_done and call.run) else max(ahead, call.slot)

    def _is_awaited(self, is_alive: bool, now: Moment) -> bool:
        """Whether the roll call still waits for an agent that has not answered."""
        table = self.timetable
        waited = now.steady - (self._opened_at or now.steady)
        if not table.fast:
            return waited < min(table.step, table.begins_in(self.call.slot, now) / 2)
        is_starting = not self._heard or now.steady - self._began < START_GRACE
        return is_starting or (is_alive and waited < START_GRACE)

    def _close(self) -> None:
        """Record the slot, if anything has happened in it."""
        if not self._is_recorded and (self.call.run or self.call.outcomes):
            self._is_recorded = True
            self._book.enter(self.call.slot, self.call.record(self.timetable.fast))

    def _tell(self, asking: Iterable[str]) -> None:
        """Answer those who have spoken. If there is news, tell everyone."""
        call = self.call
        has_news = self._told != (call.slot, call.run, call.go)
        self._told = call.slot, call.run, call.go
        if receivers := list(self._heard if has_news else asking):
            present = as_bits(self._network.ids, set(call.present))
            message = Call(
                WIRE, self._fingerprint, self.timetable.fast, call.slot, call.run, present, call.go, call.baseline
            )
            self._links.send(encode(message), *receivers)
