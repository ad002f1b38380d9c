"""What the service leaves in an owner's folder for each slot."""

from pathlib import Path
from typing import Literal

from msgspec import Raw, Struct

from dmac_agent.bills import Comparison, Stake
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.base.slot import PlannedUnit
from dmac_protocol.slot_store import KEEP, SlotStore
from dmac_protocol.slots import length_of, parse_instant

PLAN_FILE = "plan.json"
LEARNED_FILE = "learned.json"

PlanStatus = Literal["agreed", "carried", "alone"]


class AloneState(Struct):
    """Where going alone would have left an owner after one slot."""

    units: list[PlannedUnit]
    highest: float
    """The month's highest import before that slot, MW."""
    lead: float
    """How much more the owner's real stores are then worth than these, $."""


class Plan(Struct, kw_only=True):
    """One owner's plan. docs/service.md has each key.

    Lists have one value for each of `times`, of which the first is the slot.
    """

    format: int
    id: str
    slot: str
    expires: str
    status: PlanStatus
    reason: str
    present: list[str]
    standing_in: list[str] = []
    times: list[str]
    period_hours: float
    price: list[float] | None
    net: list[float]
    earnings: list[float] | None
    expected_imbalance: float = 0.0
    units: list[PlannedUnit]
    warnings: list[str]
    fast: bool
    inputs: AgentSpec
    made: float = 0.0
    fee: float = 0.0
    stake: Stake | None = None
    comparison: Comparison | None = None
    alone: AloneState | None = None

    @property
    def start(self) -> int:
        return parse_instant(self.slot) or 0

    def period_at(self, instant: int) -> float:
        """How many periods into this plan that is."""
        return (instant - self.start) / length_of(self.period_hours)

    def unit(self, name: str) -> PlannedUnit | None:
        return next((unit for unit in self.units if unit.name == name), None)


class SlotLearned(Struct):
    """All that the latest slot's totals showed this owner."""

    format: int
    slot: str
    present: list[str]
    learned: list[Raw]


class _Roster(Struct):
    present: list[str]


def who_agreed(folder: Path, slot: int) -> set[str]:
    """Those present in a slot, if its plan is still kept. That is all that release 3 recorded of the members."""
    plan = SlotStore(folder / "plans", _Roster).get(slot)
    return set(plan.present) if plan else set()


def plans_in(folder: Path, keep: int = KEEP) -> SlotStore[Plan]:
    return SlotStore(folder / "plans", Plan, keep)
