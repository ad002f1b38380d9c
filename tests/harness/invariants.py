"""What must hold at every step of a played community. docs/slot.md says why each does.

They are judged from outside: by the packets that are sent, the plans that are published, and the owners' folders.
"""

import itertools
import math
from collections import defaultdict
from pathlib import Path

from dmac_agent.privacy.ledger import read_ledger
from dmac_agent.storage.plans import Plan
from dmac_agent.storage.positions import Position
from dmac_protocol.clock import Moment
from dmac_protocol.layout import agent_folder
from dmac_protocol.links import COORDINATOR
from dmac_protocol.links.memory import Packet
from dmac_protocol.messages import Round, Status, Sum, decode_peer, decode_presence
from dmac_protocol.network import Network
from dmac_protocol.schema import read_json
from dmac_protocol.slots import label_of, length_of

_LATEST_PLAN = 0.1
"""Seconds after a slot begins by which its plan is out."""
_TOLERANCE = 1e-6
"""Of the community's usual demand, as in `dmac verify`."""
_NOISE_SIGMAS = 15


class Broken(AssertionError):
    def __init__(self, invariant: str, detail: str) -> None:
        super().__init__(f"{invariant}: {detail}")
        self.invariant = invariant


class Invariants:
    def __init__(self, system: Path, network: Network) -> None:
        self.plans: defaultdict[int, dict[str, Plan]] = defaultdict(dict)
        """By slot and owner, the plan that was published last."""
        self._system = system
        self._network = network
        self._length = length_of(network.period_hours)
        self._shown: dict[str, int] = {}
        self._last_report: dict[str, bytes] = {}
        self._greeting: dict[str, Status] = {}
        self._slot_of: dict[bytes, int] = {}
        """For each nonce."""
        self._nonces: defaultdict[tuple[str, int], set[bytes]] = defaultdict(set)
        self._spent: defaultdict[tuple[str, int], set[bytes]] = defaultdict(set)
        """By owner and slot: the nonces with which it has greeted, and those under which it has sent values."""
        self._rosters: dict[tuple[str, int], bytes] = {}
        self._values: dict[tuple[bytes, str, int], bytes] = {}

    def see_packet(self, packet: Packet) -> None:
        if packet.receiver == COORDINATOR:
            self._last_report[packet.sender] = packet.data
        elif packet.sender != COORDINATOR:
            message = decode_peer(packet.data)
            if isinstance(message, Status):
                self._see_greeting(packet.sender, message)
            elif isinstance(message, Sum | Round):
                self._see_value(packet, message.round)

    def _see_greeting(self, name: str, status: Status) -> None:
        before = self._greeting.get(name)
        if before and (before.nonce, before.run) == (status.nonce, status.run):
            return
        if status.nonce in self._slot_of:
            raise Broken("no mask is used twice", f"{name} has one secret for two runs")
        report = decode_presence(self._last_report[name])
        assert report
        self._greeting[name] = status
        self._slot_of[status.nonce] = report.slot
        self._nonces[name, report.slot].add(status.nonce)

    def _see_value(self, packet: Packet, round_number: int) -> None:
        name, greeting = packet.sender, self._greeting[packet.sender]
        slot = self._slot_of[greeting.nonce]
        if self._values.setdefault((greeting.nonce, packet.receiver, round_number), packet.data) != packet.data:
            raise Broken("no mask is used twice", f"{name} sent two values in round {round_number} of {label_of(slot)}")
        if self._rosters.setdefault((name, slot), greeting.fingerprint) != greeting.fingerprint:
            raise Broken("one roster a slot", f"{name} sent values among two rosters in {label_of(slot)}")
        if greeting.nonce not in self._spent[name, slot]:
            self._spent[name, slot].add(greeting.nonce)
            self._require_charged_once(name, slot)

    def _require_charged_once(self, name: str, slot: int) -> None:
        """Each run is charged before its first value. One that a crash ended just then may be charged too."""
        charged = sum(spend.slot == slot for spend in read_ledger(agent_folder(self._system, name)).spends)
        if not len(self._spent[name, slot]) <= charged <= len(self._nonces[name, slot]):
            raise Broken("each run is charged once", f"{name} has {charged} charge(s) for {label_of(slot)}")

    def require_plan(self, name: str, now: Moment, undisturbed_for: float) -> None:
        """An agent whose clock is set back over a slot's start may keep that slot's plan, while it agrees the next."""
        slot = now.instant - now.instant % self._length
        has_had_time = min(now.wall - slot / 1000, undisturbed_for) > _LATEST_PLAN
        if has_had_time and self._shown.get(name) not in (slot, slot + self._length):
            raise Broken("every live owner has a plan", f"{name} has none for {label_of(slot)}")

    def see_plan(self, plan: Plan) -> None:
        self._shown[plan.id] = plan.start
        self.plans[plan.start][plan.id] = plan
        if plan.status != "agreed":
            return
        self._require_charged_once(plan.id, plan.start)
        agreed = {name: each for name, each in self.plans[plan.start].items() if each.status == "agreed"}
        if any((each.present, each.standing_in) != (plan.present, plan.standing_in) for each in agreed.values()):
            raise Broken("one roster a slot", f"{plan.slot} was agreed among two rosters")
        if agreed.keys() == set(plan.present):
            self._require_balance(plan, math.fsum(each.net[0] for each in agreed.values()))

    def _require_balance(self, plan: Plan, net: float) -> None:
        """Those present make up for what each absent owner had planned, in one of the plans that it has finished."""
        slack = _TOLERANCE * len(self._network.agents) * self._network.bounds.demand_scale
        slack += _NOISE_SIGMAS * plan.expected_imbalance
        choices = itertools.product(*(self._finished_nets(name, plan.start) for name in plan.standing_in))
        if not any(abs(net + sum(stand_ins)) <= slack for stand_ins in choices):
            raise Broken("agreed plans balance", f"those of {plan.slot} add up to {net:.6g} MW")

    def _finished_nets(self, name: str, slot: int) -> list[float]:
        paths = sorted((agent_folder(self._system, name) / "positions").glob("*-*.json"), reverse=True)
        positions = (read_json(path, Position) for path in paths)
        return [each.net[(slot - each.slot) // self._length % len(each.net)] for each in positions]
