"""What a serving agent writes into its owner's folder. A full or broken disk is logged, and never ends the service."""

import logging
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dmac_agent.service.measurements import Measurements
from dmac_agent.storage.plans import LEARNED_FILE, PLAN_FILE, Plan, SlotLearned, plans_in
from dmac_agent.storage.trades import Trade, record_trades
from dmac_protocol.errors import DmacError, cure_for
from dmac_protocol.memberships import note_membership
from dmac_protocol.network import Network
from dmac_protocol.schema import read_json

_REMEMBERED = 2
"""How many earlier plans the next one is made from."""
_LEARNED_BYTES_A_SLOT = 50_000
"""learned.json can be large, and is written only so often that it takes this much on average."""

log = logging.getLogger(__name__)


class Archive:
    def __init__(self, folder: Path, keep: int) -> None:
        self.plans = plans_in(folder, keep)
        self._folder = folder
        self._noted: Network | None = None
        self._learned: SlotLearned | None = None
        self._allowance = _LEARNED_BYTES_A_SLOT

    def plans_before(self, slot: int, fast: bool) -> list[Plan]:
        """The last few, oldest first. On the real clock, plans that were only played with --fast do not count."""
        usable = (each for each in self.plans.newest_first(slot) if fast or not each.fast)
        return list(islice(usable, _REMEMBERED))[::-1]

    def keep(self, plan: Plan) -> None:
        try:
            self.plans.put(plan.start, plan)
        except OSError as error:
            log.error("the plan is not kept: %s", self.on_disk_fault(error))

    def show(self, plan: Plan) -> None:
        """Make it the plan that the owner's devices read."""
        self._write(PLAN_FILE, plan)

    def record_slot(self, plan: Plan, measurements: Measurements) -> None:
        """Keep what a settlement and later forecasts need of a slot that has begun."""
        try:
            record_trades(self._folder, [Trade.of(plan)])
            measurements.save()
        except OSError as error:
            log.error("the slot's price and readings are not kept: %s", self.on_disk_fault(error))

    def drop_unpublished(self, current_slot: int) -> None:
        """Remove a plan whose slot passed while the agent slept or was down. Nobody acted on it, or pays for it."""
        ended = next(self.plans.newest_first(current_slot), None)
        with suppress(DmacError):  # No plan has been shown yet.
            shown = read_json(self._folder / PLAN_FILE, Plan)
            if ended is None or ended.fast or shown.fast:
                return
            if shown.start < ended.start:
                self.plans.remove(ended.start)

    def note_members(self, network: Network, agreed_slot: int) -> None:
        """Record who the members were, the first time that a slot is agreed under this network file."""
        if network is self._noted:
            return
        agreed_before = (plan.start for plan in self.plans.newest_first(agreed_slot) if plan.status == "agreed")
        if fault := note_membership(self._folder, agreed_slot, network, agreed_before):
            log.error("%s", fault)
        else:
            self._noted = network

    def keep_learned(self, learned: SlotLearned | None) -> None:
        """Take what one more slot's totals showed, and write the latest such record if its turn has come."""
        self._learned = learned or self._learned
        self._allowance += _LEARNED_BYTES_A_SLOT
        if self._learned and (size := sum(map(len, self._learned.learned))) <= self._allowance:
            self._allowance = min(self._allowance - size, _LEARNED_BYTES_A_SLOT)
            self.write_learned()

    def write_learned(self) -> None:
        if self._learned:
            self._write(LEARNED_FILE, self._learned)
        self._learned = None

    def on_disk_fault(self, error: OSError) -> str:
        """Make room if the disk is full. Returns the fault and its cure, in words."""
        self.plans.make_room(error)
        return f"{error.filename or self._folder}: {error.strerror}; {cure_for(error)}"

    def _write(self, name: str, record: Plan | SlotLearned) -> None:
        try:
            self.plans.write(self._folder / name, record)
        except OSError as error:
            log.error("%s is not written: %s", name, self.on_disk_fault(error))
