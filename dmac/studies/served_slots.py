"""What the service's kept plans say about a span of slots: who agreed, whether that balanced, and each owner's bill."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from dmac.operation.summary import Summary
from dmac.studies.hindsight import account_of, cost_of, earnings_of_plans, optimum_of
from dmac.studies.slot_balance import SlotBalance, balances, overloaded
from dmac.systems.whole_system import require_folders
from dmac_agent.economics.forecasts import labelled
from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.plans import PLAN_FILE, Plan, plans_in
from dmac_agent.storage.results import RESULT_FILE
from dmac_agent.units.base.store import StoreUnit
from dmac_coordinator.rollcall import SlotRecord, slot_records
from dmac_coordinator.runlog import latest_run, log_path
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.files import last_time
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.slot_store import SlotStore
from dmac_protocol.slots import Span, length_of, now, parse_instant

_ALL_BALANCE = "the plans of all owners balance"
_AGREED_BALANCE = "every agreed plan balances among those present"

R = TypeVar("R", Plan, SlotRecord)


def _what_holds(network: Network) -> str:
    """What a verification that finds no fault has shown."""
    if network.has_suppliers:
        return "each member's plans keep its meter within its supplier's limits, and all within any feeder's"
    return _ALL_BALANCE if network.solver.stand_ins else _AGREED_BALANCE


def is_served_last(system: Path, ids: list[str]) -> bool:
    """Whether the service, and not a run, was the last to write for these owners or, with none, the coordinator."""
    if not ids:
        ran = last_time(log_path(system, latest_run(system) or ""), b"time")
        records = slot_records(system).newest_first()
        return any((each.made or (parse_instant(each.slot) or 0) / 1000) > ran for each in records)
    folders = [agent_folder(system, name) for name in ids]
    return max(map(_last_served, folders)) > max(last_time(each / RESULT_FILE, b"started") for each in folders)


def _last_served(folder: Path) -> float:
    """When the service last made a plan for this owner, or 0 if never.

    Release 2's plans do not say when they were made, but its ledger does.
    """
    if not (folder / PLAN_FILE).exists():
        return 0.0
    made = last_time(folder / PLAN_FILE, b"made")
    return made or max((each.time for each in read_ledger(folder).spends if each.slot is not None), default=1.0)


def kept(stores: Mapping[str, SlotStore[R]], network: Network, span: Span) -> dict[str, list[R]]:
    """The records that each store keeps of the span, oldest first.

    A span with no start is the latest slots. Slots that were played fast count only if asked for, or if alone.
    """
    length = length_of(network.period_hours)
    end = span.start + span.slots * length if span.start is not None and span.slots else 2**53
    records: list[tuple[str, int, R]] = []
    for name, store in stores.items():
        for at in store.slots(span.start or 0, end):
            if record := store.get(at):
                records.append((name, at, record))
    soon = now() + 2 * length  # A later one is from a time when the clock was wrong.
    records = [(name, at, record) for name, at, record in records if record.fast or at <= soon]
    fast = span.fast or all(record.fast for *_, record in records)
    starts = sorted({at for _, at, record in records if record.fast == fast})
    if span.slots:
        starts = starts[-span.slots :]
    first = min(starts, default=0)
    chosen: dict[str, list[R]] = {name: [] for name in stores}
    for name, at, record in records:
        if at >= first and record.fast == fast:
            chosen[name].append(record)
    return chosen


def _level_jumps(before: Plan, plan: Plan) -> list[float]:
    """How far each store begins `plan` from the level at which the plan of the slot before left it, MWh."""
    jumps = []
    for label, table in labelled(plan.inputs):
        unit = before.unit(label)
        if unit is None or not unit.level:
            continue
        if isinstance(table, StoreUnit) and not table.shortfall:
            jumps.append(abs(table.first_level - unit.level[0]))
    return jumps


@dataclass(frozen=True)
class ServedSlots:
    """The owners' kept plans for a span of slots. `plans` has each owner's, oldest first."""

    network: Network
    plans: dict[str, list[Plan]]

    @classmethod
    def load(cls, system: Path, network: Network, span: Span, ids: list[str] | None = None) -> "ServedSlots":
        stores = {name: plans_in(agent_folder(system, name)) for name in ids or network.ids}
        return cls(network, kept(stores, network, span))

    @cached_property
    def by_slot(self) -> dict[str, dict[str, Plan]]:
        found: dict[str, dict[str, Plan]] = {}
        for plan in sorted((plan for plans in self.plans.values() for plan in plans), key=lambda plan: plan.start):
            found.setdefault(plan.slot, {})[plan.id] = plan
        return found

    def require_plans(self, system: Path) -> None:
        if not self.by_slot:
            raise DmacError(f"{system}: no plan of these slots is kept here; start the service with `dmac serve`")

    def _groups(self, slot: str) -> list[tuple[list[Plan], bool]]:
        """The plans that were agreed together, and whether everyone who was present, and is here, has one."""
        agreed = [plan for plan in self.by_slot[slot].values() if plan.status == "agreed"]
        by_present: dict[tuple[str, ...], list[Plan]] = {}
        for plan in agreed:
            by_present.setdefault(tuple(plan.present), []).append(plan)
        groups = []
        for present, plans in by_present.items():
            kept_here = [name for name in present if self.plans.get(name)]
            groups.append((plans, len(plans) == len(kept_here)))
        return groups

    def status_of(self, slot: str) -> str:
        groups = self._groups(slot)
        if not groups:
            return "failed"
        return "agreed" if all(is_whole for _, is_whole in groups) else "unconfirmed"

    def counts(self) -> dict[str, int]:
        return dict.fromkeys(("agreed", "unconfirmed", "failed"), 0) | Counter(map(self.status_of, self.by_slot))

    @cached_property
    def balances(self) -> dict[str, SlotBalance]:
        return balances(self.network, self.by_slot)

    def level_jump(self) -> float:
        """The most by which a battery began a slot away from where the slot before left it, MWh."""
        jumps = [0.0]
        for plans in self.plans.values():
            for before, plan in pairwise(plans):
                if before.expires == plan.slot:
                    jumps += _level_jumps(before, plan)
        return max(jumps)

    def summary(self) -> Summary:
        slots = list(self.by_slot)
        return {
            "first_slot": next(iter(slots), None),
            "last_slot": next(reversed(slots), None),
            "plans": {
                name: dict.fromkeys(("agreed", "carried", "alone"), 0) | Counter(plan.status for plan in plans)
                for name, plans in self.plans.items()
            },
            "unconfirmed_slots": [slot for slot in slots if self.status_of(slot) == "unconfirmed"],
            "largest_imbalance": max((each.imbalance for each in self.balances.values()), default=0.0),
            "balanced": sum(each.is_balanced for each in self.balances.values()),
            "unbalanced_slots": [
                {"slot": slot, "imbalance": each.imbalance, "cause": each.cause}
                for slot, each in self.balances.items()
                if not each.is_balanced
            ],
            "cost": self._cost(),
        }

    def _cost(self) -> float:
        """The cost of all owners' slots. With own suppliers, it is their bills after sharing."""
        cost = math.fsum(cost_of(plan) for plans in self.plans.values() for plan in plans)
        if self.network.has_suppliers:
            cost -= math.fsum(earned for plans in self.plans.values() for earned in earnings_of_plans(plans))
        return cost

    def accounts(self, system: Path) -> list[Summary]:
        return [account_of(system, self.network, name, plans) for name, plans in self.plans.items()]

    def _imbalance(self) -> str:
        """The worst imbalance in words, or nothing if every slot balances."""
        faults = {slot: each for slot, each in self.balances.items() if not each.is_balanced}
        if not faults:
            return ""
        slot, worst = max(faults.items(), key=lambda item: item[1].imbalance)
        size = self.network.shown.text(worst.imbalance)
        return f"supply and demand differ in {len(faults):,} slot(s), most by {size} in {slot}: {worst.cause}"

    def verification(self, system: Path) -> Summary:
        require_folders(system, self.network)
        self.require_plans(system)
        network = self.network
        counts = self.counts()
        over = overloaded(network, self.balances)
        fault = self._imbalance()
        if not fault:
            fault = name_some([f"{flow.label} is at {flow.loadings.max():.1%} in {slot}" for flow, slot in over], 3)
        if not fault and counts["failed"] >= len(self.by_slot):
            fault = "no slot was agreed"
        message = f"not verified: {fault}" if fault else ""
        is_whole = all(plan.status == "agreed" for plans in self.plans.values() for plan in plans)
        return {
            "format": FORMAT,
            "status": "served",
            "exit_status": int(ExitStatus.CHECK_FAILED) if message else 0,
            "message": message or _what_holds(network),
            "verified": not message,
            "settlement": network.settlement,
            "slots": len(self.by_slot),
            **counts,
            **self.summary(),
            "overloaded": [flow.as_json() | {"slot": slot} for flow, slot in over],
            "largest_level_jump": self.level_jump(),
            "optimal_cost": optimum_of(system, network, list(self.plans.values())) if is_whole else None,
        }
