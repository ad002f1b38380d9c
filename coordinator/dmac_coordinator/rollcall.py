"""Who takes part in one slot, and how it ended. No socket or clock is involved.

The roster only ever shrinks, and only until the go, which comes when each on it has accepted it and heard from its
neighbours. No value is sent before that, so no total is ever taken with two rosters.
"""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal

from msgspec import Struct

from dmac_protocol.errors import ExitStatus, name_some
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.messages import Baseline, Ended, Outcome, Presence, from_bits, latest
from dmac_protocol.network import Network
from dmac_protocol.rosters import fit_to_agree, too_few
from dmac_protocol.schema import FORMAT
from dmac_protocol.slot_store import KEEP, SlotStore
from dmac_protocol.slots import label_of

SlotStatus = Literal["agreed", "unconfirmed", "failed"]

_LEFT_OUT = {
    "waiting": "late",
    "refusing": "refused",
    "ready": "did not answer",
    "greeting": "cannot reach its neighbours",
    "linked": "in another run",
}


class SlotRecord(Struct):
    """How one slot ended. `present` were called, and `confirmed` have said that they hold the agreed plan."""

    format: int
    slot: str
    fast: bool
    status: SlotStatus
    message: str
    present: list[str]
    confirmed: list[str]
    absent: dict[str, str]
    price: list[float] | None
    rounds: int
    round_seconds: float
    made: float = 0.0


def slot_records(system: Path, keep: int = KEEP) -> SlotStore[SlotRecord]:
    return SlotStore(coordinator_folder(system) / "slots", SlotRecord, keep)


class RollCall:
    """One slot's roster: proposed, shrunk until all on it are linked, and then given the go."""

    def __init__(self, network: Network, slot: int, step: float) -> None:
        self.slot = slot
        self.go = False
        self.run: str | None = None
        self.present: list[str] = []
        self.baseline: Baseline | None = None
        self.outcomes: dict[str, Outcome] = {}

        self._network = network
        self._step = step
        self._answer_by = 0.0
        self._absent: dict[str, str] = {}

    def advance(
        self, heard: Mapping[str, Presence], is_awaited: Callable[[str], bool], differing: set[str], now: float
    ) -> None:
        """Take the roll call as far as it can go. `heard` has the latest word of each agent that is alive."""
        here = {name: each for name, each in heard.items() if each.slot == self.slot}
        if self.run is None:
            answered = {name for name, each in here.items() if each.stage not in ("waiting", "linked")}
            answered |= differing | {name for name, each in heard.items() if each.slot > self.slot}
            if not any(map(is_awaited, set(self._network.ids) - answered)):
                self._absent = dict.fromkeys(differing, "has another network.toml, other options or another release")
                self._propose([name for name, each in here.items() if each.stage in ("ready", "greeting")], heard, now)
        elif not self.go:
            accepted = {name: here[name] for name in self.present if name in here and here[name].run == self.run}
            staying = [name for name in self.present if name not in heard or heard[name].slot <= self.slot]
            if staying != self.present:
                self._propose(staying, heard, now)
            elif sum(each.stage == "linked" for each in accepted.values()) == len(self.present):
                self.go = True
            elif now > self._answer_by:
                blamed = _cut_off(accepted) if len(accepted) == len(self.present) else None
                if blamed:
                    self._absent[blamed] = _LEFT_OUT["greeting"]
                self._propose([name for name in accepted if name != blamed], heard, now)

    def _propose(self, candidates: list[str], heard: Mapping[str, Presence], now: float) -> None:
        """Call a new run among those candidates that can agree, and note why each other owner is absent."""
        self.present = fit_to_agree(self._network, candidates)
        self.run = os.urandom(6).hex()
        self.baseline = latest(self.baseline, *(each.baseline for each in heard.values() if each.slot == self.slot))
        self._answer_by = now + self._step
        self.go = not self.present  # An empty roster has nobody to wait for.
        for name in set(candidates) - set(self.present):
            self._absent[name] = "too few links join it to the rest" if self.present else too_few(self._network)
        for name in set(self._network.ids) - set(candidates):
            self._absent.setdefault(name, self._why_absent(heard.get(name)))

    def _why_absent(self, last: Presence | None) -> str:
        if last is None:
            return "silent"
        if last.slot > self.slot:
            declined = last.last and last.last.slot == self.slot and last.last.outcome.code is ExitStatus.BUDGET
            return "declined this roster" if declined else "has gone on to a later slot"
        reason = _LEFT_OUT[last.stage] if last.slot == self.slot else "late"
        return f"{reason}: {last.refusal.meaning}" if last.refusal else reason

    @property
    def is_over(self) -> bool:
        return self.go and self.outcomes.keys() >= set(self.present)

    def record(self, fast: bool) -> SlotRecord:
        agreed = {name: each for name, each in self.outcomes.items() if each.code is ExitStatus.CONVERGED}
        # A coordinator that was restarted did not call those who agreed, so it cannot rule anyone out.
        present = self.present if agreed.keys() <= set(self.present) else self._network.ids
        status: SlotStatus = "agreed" if len(agreed) == len(present) else "unconfirmed"
        message = ""
        outcome = max(agreed.values(), key=lambda each: each.rounds, default=Outcome(ExitStatus.PEER_LOST))
        if not agreed:
            status = "failed"
            message = self._cause()
        absent = {name: reason for name, reason in sorted(self._absent.items()) if name not in present}
        rest = outcome.price, outcome.rounds, outcome.round_seconds
        return SlotRecord(FORMAT, label_of(self.slot), fast, status, message, present, sorted(agreed), absent, *rest)

    def _cause(self) -> str:
        """Why the slot failed, in words."""
        if not self.present:
            away = [name for name in self._network.essential if self._absent.get(name) != too_few(self._network)]
            return f"{name_some(away)} is essential, and away" if away else "no roster could be formed"
        outcomes = [self.outcomes[name] for name in self.present if name in self.outcomes]
        if culprit := next((each.culprit for each in outcomes if each.culprit), None):
            return f"{culprit} fell silent"
        return outcomes[0].code.meaning if outcomes else "nobody reported"


def caught_up(network: Network, earlier: SlotRecord | None, told: Mapping[str, Ended], fast: bool) -> SlotRecord:
    """The record of a slot that was agreed without the coordinator, from what these agents have told it since."""
    ended = next(iter(told.values()))
    present = from_bits(network.ids, ended.present)
    outcome = ended.outcome
    confirmed = sorted({*told, *(earlier.confirmed if earlier and earlier.fast == fast else ())})
    status: SlotStatus = "agreed" if set(confirmed) >= set(present) else "unconfirmed"
    absent = {name: "not on the last roster" for name in network.ids if name not in present}
    rest = outcome.price, outcome.rounds, outcome.round_seconds
    return SlotRecord(FORMAT, label_of(ended.slot), fast, status, "", present, confirmed, absent, *rest)


def _cut_off(accepted: Mapping[str, Presence]) -> str | None:
    """The agent to leave out when links are dead: the one at the end of the most.

    Of two, it is the one that hears nothing, since closed ports are the usual cause.
    """
    blame = Counter({name: 3 * len(each.unheard) for name, each in accepted.items()})
    for each in accepted.values():
        blame.update(2 * [name for name in set(each.unheard) if name in accepted])
    return max(accepted, key=lambda name: (blame[name], accepted[name].stage != "linked"), default=None)
