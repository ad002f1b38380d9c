"""A serving agent's loop: settle each slot before it begins, and publish its plan when it does."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Protocol, get_args

from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.runs.context import open_inbox
from dmac_agent.service.inputs import Inputs, SlotInputs
from dmac_agent.service.measurements import Readings, TableReader
from dmac_agent.service.planning import Planner
from dmac_agent.service.slot_run import AgentSockets, SlotRun
from dmac_agent.storage.plans import LEARNED_FILE, PLAN_FILE, Plan, PlanStatus, SlotLearned, plans_in
from dmac_agent.storage.positions import Positions
from dmac_agent.storage.results import logged_fault
from dmac_agent.storage.trades import Trade, record_trades
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol import slots
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, name_some
from dmac_protocol.health import Health
from dmac_protocol.keys import load_key
from dmac_protocol.memberships import note_membership
from dmac_protocol.messages import Ended, Outcome
from dmac_protocol.network import Network
from dmac_protocol.schema import read_json
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.sockets import open_sockets

_IDLE = 0.2
_GOODBYE = 1.0
_REMEMBERED = 2
_LEARNED_BYTES_A_SLOT = 50_000
"""learned.json can be large, and is written only so often that it takes this much on average."""


class Devices(Protocol):
    """None of these may wait."""

    def follow(self, spec: AgentSpec, shown: Display) -> None: ...

    def take(self) -> tuple[Readings, list[str]]: ...

    def publish(self, plan: Plan) -> None: ...


class Service:
    def __init__(
        self,
        folder: Path,
        agent_id: str,
        file: NetworkFile,
        options: ServeOptions,
        read: TableReader,
        devices: Devices,
        say: Callable[[str], None],
    ) -> None:
        self.health = Health(get_args(PlanStatus))
        self._folder, self._id, self._file, self._options, self._say = folder, agent_id, file, options, say
        self._stop, self._store = options.stop, plans_in(folder, options.keep)
        self._inputs, self._devices = Inputs(folder, agent_id, file.network, read), devices
        self._ended: Ended | None = None
        self._warned: list[str] = []
        self._published: int | None = None
        self._noted: Network | None = None
        self._learned: SlotLearned | None = None
        self._allowance = _LEARNED_BYTES_A_SLOT

    def run(self) -> None:
        """Until the last slot or the signal. Each new network file gets new sockets."""
        self._devices.follow(self._inputs.spec, self._file.network.shown)
        try:
            while not self._stop:
                with self._sockets() as sockets:
                    if self._serve(sockets):
                        return
        finally:
            self._write_learned()

    def _pulse(self) -> bool:
        self.health.beat()
        return bool(self._stop)

    @contextmanager
    def _sockets(self) -> Iterator[AgentSockets]:
        network = self._file.network
        (near,) = neighbourhoods_for(network, parameters_for(network), [network.member(self._id).id])
        key, timetable = load_key(self._folder, near.member.public_key), slots.Timetable(network, self._options.span)
        self._inputs.follow(network)
        address = self._options.listen or self._inputs.spec.listen or near.member.address
        with ExitStack() as stack:
            factory = stack.enter_context(open_sockets(key, [peer.public_key for peer in near.peers], near.fingerprint))
            reporter = stack.enter_context(closing(SlotReporter(factory, network, timetable, self._pulse, self._say)))
            inbox = stack.enter_context(open_inbox(factory, near, address, reporter))
            yield AgentSockets(near, timetable, key, inbox, reporter, Positions(self._folder, timetable.fast))

    def _serve(self, sockets: AgentSockets) -> bool:
        """False if the network file has changed."""
        table, has_new_file = sockets.timetable, False
        self._resume(table)
        while (slot := self._due(table)) < table.end and not self._stop:
            plan = self._store.get(slot)
            # Any other plan for a slot that is still to come may be from a time when the clock was wrong.
            if plan and not plan.fast and (table.fast or plan.status == "agreed"):
                self._recall(plan)
            else:
                sockets.reporter.begin(slot, self._ended, sockets.positions.baseline)
                if not self._idle(sockets, slot, table.window):
                    continue
                # Owners accept a new file one by one, so each keeps to the old for as long as the coordinator does.
                has_new_file |= self._file.has_changed()
                if self._stop or (has_new_file and self._has_coordinator_moved_on(sockets)):
                    return False
                plan = self._settle(sockets, slot)
            sockets.reporter.begin(slot + table.length, self._ended, sockets.positions.baseline)
            if not self._idle(sockets, slot, 0.0):
                self._drop_unpublished(table)
            elif plan and not (self._stop and not table.fast and table.begins_in(slot) > 0):
                self._published = slot
                self._publish(plan)
        if not self._stop:
            self._say_goodbye(sockets)
        return True

    def _due(self, table: slots.Timetable) -> int:
        """The slot whose plan is to be published next. It follows the clock, whichever way that is set."""
        if table.fast:
            return table.start if self._published is None else self._published + table.length
        current = max(table.start, table.slot_at(slots.now()))
        return current + table.length * (current == self._published)

    def _has_coordinator_moved_on(self, sockets: AgentSockets) -> bool:
        """Silence says so only if the new file would keep it from answering this agent's old self."""
        new, old, reporter = self._file.network, sockets.neighbourhood, sockets.reporter
        is_cut_off = new.coordinator != old.network.coordinator or old.member not in new.agents
        return bool(reporter.differs) or (is_cut_off and not reporter.is_in_touch)

    def _resume(self, table: slots.Timetable) -> None:
        if not table.fast:
            self._drop_unpublished(table)
            return
        done = self._store.slots(table.start, table.end)
        if done and (plan := self._store.get(done[-1])):  # A kill may have come between the two writes.
            self._write(PLAN_FILE, plan)
            self._recall(plan)
        self._published = done[-1] if done else None

    def _drop_unpublished(self, table: slots.Timetable) -> None:
        """Nobody acted on a plan whose slot passed while the agent slept or was down, so it is not billed."""
        ended = next(self._store.newest_first(table.slot_at(slots.now())), None)
        with suppress(DmacError):
            shown = read_json(self._folder / PLAN_FILE, Plan)
            if ended and not (ended.fast or shown.fast) and shown.start < ended.start:
                self._store.remove(ended.start)

    def _recall(self, plan: Plan) -> None:
        """The coordinator may not have heard how an earlier life's last slot ended."""
        if self._ended is None or self._ended.slot < plan.start:
            code = ExitStatus.CONVERGED if plan.status == "agreed" else ExitStatus.INTERRUPTED
            self._ended = Ended(plan.start, Outcome(code))

    def _idle(self, sockets: AgentSockets, slot: int, lead: float) -> bool:
        """Until so many seconds before the slot. False if the clock has jumped, so that another slot is due."""
        table = sockets.timetable
        while (is_due := self._due(table) == slot) and not (self._pulse() or table.fast):
            if (seconds := table.begins_in(slot) - lead) <= 0:
                break
            sockets.reporter.poll(min(seconds + 0.001, _IDLE))
            sockets.inbox.check_traffic()
        return is_due

    def _settle(self, sockets: AgentSockets, slot: int) -> Plan | None:
        """The slot's plan, once it is stored. None if the agent was stopped first."""
        inputs, table, plan, reason = self._read_inputs(slot), sockets.timetable, None, ""
        usable = (each for each in self._store.newest_first(slot) if table.fast or not each.fast)
        earlier = list(islice(usable, _REMEMBERED))[::-1]
        planner = Planner(self._folder, sockets.neighbourhood.network, table, slot, inputs, earlier)
        run = SlotRun(sockets, slot, planner)
        try:
            if not table.fast and table.begins_in(slot) < 0:
                raise inputs.fault or DmacError("the agent was not running when it was agreed", ExitStatus.PEER_LOST)
            sockets.inbox.watch_memory()
            with ExitStack() as stack:
                outcome, plan = run.agree(inputs.fault, stack)
                self._keep(plan, planner)
        except DmacError as error:
            outcome, reason = Outcome(error.status, culprit=getattr(error, "peer", None)), str(error)
        except OSError as error:
            outcome, reason = Outcome(ExitStatus.BAD_INPUT), self._on_disk_fault(error)
        except Exception:
            outcome, reason = Outcome(ExitStatus.INTERNAL), str(logged_fault(self._folder))
        self._ended, self._learned = Ended(slot, outcome), run.learned or self._learned
        if not (plan or self._stop):
            plan = planner.fallback(reason, run.stand_ins.own(sockets.positions.baseline))
            self._keep(plan, planner)
        if plan:
            self._tell_owner(plan, outcome)
        if plan and plan.status == "agreed":
            self._note_members(sockets.neighbourhood.network, slot)
        self._allowance += _LEARNED_BYTES_A_SLOT
        if self._learned and (size := sum(map(len, self._learned.learned))) <= self._allowance:
            self._allowance = min(self._allowance - size, _LEARNED_BYTES_A_SLOT)
            self._write_learned()
        return plan

    def _note_members(self, network: Network, slot: int) -> None:
        if network is not self._noted:
            agreed_before = (plan.start for plan in self._store.newest_first(slot) if plan.status == "agreed")
            if fault := note_membership(self._folder, slot, network, agreed_before):
                self._say(fault)
            else:
                self._noted = network

    def _read_inputs(self, slot: int) -> SlotInputs:
        live, warnings = self._devices.take()
        inputs = self._inputs.at(slot, live)
        inputs.warnings += warnings
        try:
            self._devices.follow(self._inputs.spec, self._file.network.shown)
        except DmacError as error:
            inputs.warnings.append(f"the earlier [mqtt] stands: {error}")
        return inputs

    def _publish(self, plan: Plan) -> None:
        self._write(PLAN_FILE, plan)
        self._devices.publish(plan)
        try:
            record_trades(self._folder, [Trade.of(plan)])
            self._inputs.measurements.save()
        except OSError as error:
            self._say(f"Error: the slot's price and readings are not kept: {self._on_disk_fault(error)}")

    def _keep(self, plan: Plan, planner: Planner) -> None:
        planner.compare_with_going_alone(plan)
        plan.made = time.time()
        try:
            self._store.put(plan.start, plan)
        except OSError as error:
            self._say(f"Error: the plan is not kept: {self._on_disk_fault(error)}")

    def _write_learned(self) -> None:
        if self._learned:
            self._write(LEARNED_FILE, self._learned)
        self._learned = None

    def _write(self, name: str, record: Plan | SlotLearned) -> None:
        try:
            self._store.write(self._folder / name, record)
        except OSError as error:
            self._say(f"Error: {name} is not written: {self._on_disk_fault(error)}")

    def _on_disk_fault(self, error: OSError) -> str:
        self._store.make_room(error)
        return f"{error.filename or self._folder}: {error.strerror}; {cure_for(error)}"

    def _tell_owner(self, plan: Plan, outcome: Outcome) -> None:
        present = len(plan.present) if plan.status == "agreed" else 0
        counted = f"; standing in: {name_some(plan.standing_in)}" * bool(plan.standing_in)
        self.health.settled(plan.start, plan.status, present, outcome.round_seconds, outcome.rounds)
        if plan.status != "agreed":
            self._say(f"{plan.slot} {plan.status}: {plan.reason}")
        elif plan.price and not self._options.stop.supervisor:  # There, the coordinator says it once for all.
            price = self._file.network.shown.text(plan.price[0], "price", "z.4f")
            self._say(f"{plan.slot} agreed among {present} at {price}{counted}")
        for warning in plan.warnings:
            if warning not in self._warned:
                self._say(f"Warning: {warning}{'' if warning.endswith('?') else '.'}")
        self._warned = plan.warnings

    def _say_goodbye(self, sockets: AgentSockets) -> None:
        """Let the coordinator hear how the last slot ended."""
        reporter, deadline = sockets.reporter, time.monotonic() + _GOODBYE
        reporter.begin(sockets.timetable.end, self._ended, sockets.positions.baseline)
        while time.monotonic() < deadline and not (reporter.call and reporter.call.slot >= sockets.timetable.end):
            reporter.poll(0.02)
