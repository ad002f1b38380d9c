"""Where the coordinator enters how each slot ended: its records, its metrics and its log."""

import logging
from pathlib import Path

from dmac_coordinator.rollcall import SlotRecord, slot_records
from dmac_protocol.clock import Clock
from dmac_protocol.display import Display
from dmac_protocol.errors import cure_for, name_some
from dmac_protocol.health import Health, LatestSlot
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.memberships import note_membership
from dmac_protocol.network import Network
from dmac_protocol.slots import parse_instant

log = logging.getLogger(__name__)


class SlotBook:
    def __init__(self, system: Path, network: Network, keep: int, clock: Clock, health: Health) -> None:
        self.records = slot_records(system, keep)
        self._folder = coordinator_folder(system)
        self._network = network
        self._clock = clock
        self._health = health

    def enter(self, slot: int, record: SlotRecord) -> None:
        """A slot is entered again when agents tell more of it."""
        record.made = self._clock.read().wall
        earlier = self.records.get(slot)
        try:
            self.records.put(slot, record)
        except OSError as error:
            log.error("the record is not kept: %s; %s", error.strerror, cure_for(error))
        latest = LatestSlot(slot / 1000, len(record.confirmed), record.round_seconds, record.rounds)
        self._health.count(record.status, latest, earlier.status if earlier and earlier.fast == record.fast else None)
        level = logging.WARNING if record.status == "failed" else logging.INFO
        log.log(level, "%s", _described(record, self._network.shown))
        if record.confirmed:
            self._note_members(slot)

    def _note_members(self, slot: int) -> None:
        labels = (each.slot for each in self.records.newest_first(slot) if each.confirmed)
        agreed_before = (parse_instant(label) or 0 for label in labels)
        if fault := note_membership(self._folder, slot, self._network, agreed_before):
            log.error("%s", fault)


def _described(record: SlotRecord, shown: Display) -> str:
    price = f" at {shown.text(record.price[0], 'price', 'z.4f')}" if record.price else ""
    text = f"{record.status} among {len(record.present)}{price}"
    if record.message:
        text = f"no agreement: {record.message}"
    if record.status == "unconfirmed":
        text += f"; no word from {name_some([name for name in record.present if name not in record.confirmed])}"
    if record.absent:
        text += f"; left out: {name_some([f'{name} ({reason})' for name, reason in record.absent.items()], 4)}"
    return f"{record.slot} {text}"
