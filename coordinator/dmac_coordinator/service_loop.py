"""The coordinator's loop for the service: one roll call a slot."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import get_args

from dmac_coordinator.coordinator_socket import CoordinatorSocket
from dmac_coordinator.rollcall import RollCall, SlotRecord, SlotStatus, caught_up, slot_records
from dmac_protocol import slots
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, name_some
from dmac_protocol.health import Health, published
from dmac_protocol.keys import load_key
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.memberships import note_membership
from dmac_protocol.messages import WIRE, Call, Ended, Presence, as_bits, decode_presence
from dmac_protocol.network import Network
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.slot_store import KEEP, SlotStore
from dmac_protocol.sockets import open_sockets

_TICK = 0.05
_CATCH_UP = 1.0
_LEAST_PATIENCE = 30.0


def serve_coordinator(
    system: Path, file: NetworkFile, options: ServeOptions, say: Callable[[str], None]
) -> dict[str, int]:
    """Until the last slot or the signal. Returns how many slots ended each way."""
    stop, health, store = (options.stop, Health(get_args(SlotStatus)), slot_records(system, options.keep))

    def settle(slot: int, record: SlotRecord) -> None:
        record.made, earlier = time.time(), store.get(slot)
        try:
            store.put(slot, record)
        except OSError as error:
            say(f"Error: the record is not kept: {error.strerror}; {cure_for(error)}")
        if earlier and earlier.fast == record.fast and health.counts[earlier.status]:  # It has been told more.
            health.counts[earlier.status] -= 1
        health.settled(slot, record.status, len(record.confirmed), record.round_seconds, record.rounds)
        say(_describe(record, file.network.shown))
        if record.confirmed:
            labels = (each.slot for each in store.newest_first(slot) if each.confirmed)
            agreed_before = (slots.parse_instant(label) or 0 for label in labels)
            if fault := note_membership(coordinator_folder(system), slot, network, agreed_before):
                say(fault)

    with published(health, options.http):
        while not stop:
            network = file.network
            key, keys = load_key(coordinator_folder(system), network.coordinator.public_key), network.agents
            address = options.listen or network.coordinator.address
            with (
                open_sockets(key, [member.public_key for member in keys], network.fingerprint()) as factory,
                closing(CoordinatorSocket(factory, address, network.ids)) as socket,
            ):
                loop = SlotLoop(network, slots.Timetable(network, options.span), socket, settle)
                loop.begin(store)
                while not (stop or (loop.is_between_slots and file.has_changed())):
                    if loop.call.slot >= loop.timetable.end:
                        return health.counts
                    health.beat()
                    loop.tick()
    return health.counts


class SlotLoop:
    def __init__(
        self,
        network: Network,
        timetable: slots.Timetable,
        socket: CoordinatorSocket,
        settle: Callable[[int, SlotRecord], None],
    ) -> None:
        self.timetable = timetable
        self._network, self._fingerprint, self._socket, self._settle = network, network.fingerprint(), socket, settle
        self._heard: dict[str, tuple[Presence, float]] = {}
        self._began = self._heard_at = time.monotonic()
        self._missed: defaultdict[int, dict[str, Ended]] = defaultdict(dict)
        self._missed_at = 0.0
        self._told: tuple[object, ...] = ()

    def begin(self, store: SlotStore[SlotRecord]) -> None:
        """With the first slot that is still to be settled."""
        table, self._store = self.timetable, store
        if table.fast:
            slot = max(store.slots(table.start, table.end), default=-table.length) + table.length
        else:
            slot = table.slot_at(slots.now()) + table.length
            slot += table.length if (record := store.get(slot)) and not record.fast else 0
        self._open(max(table.start, slot))

    def _open(self, slot: int) -> None:
        self.call, self._is_settled = RollCall(self._network, slot, self.timetable.step), False
        self._opened_at: float | None = None

    @property
    def is_between_slots(self) -> bool:
        """And early enough for the agents to notice a change before they plan the next."""
        table = self.timetable
        return self.call.run is None if table.fast else table.opens_in(self.call.slot) > min(table.step / 2, 2.0)

    def tick(self) -> None:
        now, table = time.monotonic(), self.timetable  # Before listening, so that its own pause silences no one.
        asking = self._listen()
        recent = {name: each for name, (each, at) in self._heard.items() if now - at < table.step}
        differing = {name for name, each in recent.items() if not self._fits(each)}
        alive = {name: each for name, each in recent.items() if name not in differing}
        if self.call.is_over:
            self._close()
        if (slot := self._due(alive)) != self.call.slot:
            self._close()
            self._open(slot)
        if self.call.slot < table.end and (table.fast or table.opens_in(self.call.slot) <= 0):
            self._opened_at = self._opened_at or now
            self.call.advance(alive, lambda name: self._is_awaited(name in alive, now), differing, now)
        self._tell(asking)
        if now - self._missed_at > _CATCH_UP or self.call.slot >= table.end:
            self._catch_up()
        self._socket.reopen_if_flooded()
        if table.fast and now - self._heard_at > max(self._network.solver.patience, _LEAST_PATIENCE):
            raise DmacError("no agent has reported within the patience; start them too", ExitStatus.PEER_LOST)

    def _catch_up(self) -> None:
        """Once the agents have stopped telling of slots that they agreed by themselves."""
        for slot in sorted(slot for slot in self._missed if slot < self.call.slot):
            told, earlier, fast = self._missed.pop(slot), self._store.get(slot), self.timetable.fast
            if not (earlier and (earlier.status, earlier.fast) == ("agreed", fast)):
                self._settle(slot, caught_up(self._network, earlier, told, fast))

    def _fits(self, presence: Presence) -> bool:
        return (presence.fingerprint, presence.fast) == (self._fingerprint, self.timetable.fast)

    def _listen(self) -> set[str]:
        """Take all that has come, within reason, so that no decision rests on a stale word."""
        asking: set[str] = set()
        deadline = time.monotonic() + 4 * _TICK
        while time.monotonic() < deadline and (received := self._socket.receive(0 if asking else _TICK)):
            name, presence = received[0], decode_presence(received[1])
            if presence:
                self._heard_at = time.monotonic()
                self._heard[name] = presence, self._heard_at
                asking.add(name)
                for ended in presence.missed if self._fits(presence) and len(self._missed) < KEEP else ():
                    if ended.slot <= self.call.slot and not ended.slot % self.timetable.length:
                        self._missed[ended.slot][name], self._missed_at = ended, self._heard_at
                if presence.last and presence.last.slot == self.call.slot and self._fits(presence):
                    self.call.outcomes[name] = presence.last.outcome
        return asking

    def _due(self, alive: dict[str, Presence]) -> int:
        """The slot to call now. With no clock, that is where the agents are."""
        table, call = self.timetable, self.call
        if not table.fast:
            due = table.next_to_agree(slots.now()) - table.length
            if call.slot > max(due, table.start) + table.length:  # The clock was set back.
                return max(due + table.length, table.start)
            is_over = self._is_settled or table.begins_in(call.slot) < -min(table.step / 4, 1.0)
            return max(due, call.slot + table.length * is_over)
        is_running = any(name in alive and alive[name].slot <= call.slot for name in call.present)
        ahead = max((each.slot for each in alive.values()), default=0)
        is_last = ahead >= table.end and any(each.slot < table.end for each in alive.values())
        return call.slot if is_running or (is_last and call.run) else max(ahead, call.slot)

    def _is_awaited(self, is_alive: bool, now: float) -> bool:
        table, waited = self.timetable, now - (self._opened_at or now)
        if not table.fast:
            return waited < min(table.step, table.begins_in(self.call.slot) / 2)
        return not self._heard or now - self._began < slots.START_GRACE or (is_alive and waited < slots.START_GRACE)

    def _close(self) -> None:
        if not self._is_settled and (self.call.run or self.call.outcomes):
            self._is_settled = True
            self._settle(self.call.slot, self.call.record(self.timetable.fast))

    def _tell(self, asking: set[str]) -> None:
        call = self.call
        before, self._told = self._told, (call.slot, call.run, call.go)
        if receivers := asking if before == self._told else self._socket.routes:
            present = as_bits(self._network.ids, set(call.present))
            told = call.slot, call.run, present, call.go, call.baseline
            message = Call(WIRE, self._fingerprint, self.timetable.fast, *told)
            self._socket.send(message, receivers)


def _describe(record: SlotRecord, shown: Display) -> str:
    absent = name_some([f"{name} ({reason})" for name, reason in record.absent.items()], 4)
    price = f" at {shown.text(record.price[0], 'price', 'z.4f')}" if record.price else ""
    text = (
        f"no agreement: {record.message}" if record.message else f"{record.status} among {len(record.present)}{price}"
    )
    if record.status == "unconfirmed":
        text += f"; no word from {name_some([name for name in record.present if name not in record.confirmed])}"
    return f"{record.slot} {text}" + (f"; left out: {absent}" if absent else "")
