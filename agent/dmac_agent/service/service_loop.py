"""A serving agent's loop: settle each slot before it begins, and publish its plan when it does."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import get_args

from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.runs.context import open_inbox
from dmac_agent.service.inputs import Inputs, ReadTable
from dmac_agent.service.planning import Planner
from dmac_agent.service.slot_run import AgentSockets, SlotRun
from dmac_agent.storage.plans import PLAN_FILE, Plan, PlanStatus, plans_in
from dmac_agent.storage.results import logged_fault
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol import slots
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.health import Health
from dmac_protocol.keys import load_key
from dmac_protocol.messages import Ended, Outcome
from dmac_protocol.schema import write_json
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.sockets import open_sockets

_IDLE = 0.2
_GOODBYE = 1.0
_REMEMBERED = 2


class Service:
    def __init__(
        self,
        folder: Path,
        agent_id: str,
        file: NetworkFile,
        options: ServeOptions,
        read: ReadTable,
        say: Callable[[str], None],
    ) -> None:
        self.health = Health(get_args(PlanStatus))
        self._folder, self._id, self._file, self._options, self._say = folder, agent_id, file, options, say
        self._stop, self._store = options.stop, plans_in(folder, options.keep)
        self._inputs = Inputs(folder, agent_id, file.network, read)
        self._ended: Ended | None = None
        self._warned: list[str] = []

    def run(self) -> None:
        """Until the last slot or the signal. Each new network file gets new sockets."""
        while not self._stop:
            with self._sockets() as sockets:
                if self._serve(sockets):
                    return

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
            yield AgentSockets(near, timetable, key, inbox, reporter)

    def _serve(self, sockets: AgentSockets) -> bool:
        """False if the network file has changed."""
        table, slot = sockets.timetable, self._first_slot(sockets.timetable)
        usable = (plan for plan in self._store.newest_first(slot) if table.fast or not plan.fast)
        earlier = deque(reversed(list(islice(usable, _REMEMBERED))), _REMEMBERED)
        has_new_file = False
        while slot < table.end and not self._stop:
            plan = self._store.get(slot)
            if plan is None or plan.fast:
                sockets.reporter.begin(slot, self._ended)
                self._idle(sockets, slot, table.window)
                # Owners accept a new file one by one, so each keeps to the old for as long as the coordinator does.
                has_new_file |= self._file.has_changed()
                if self._stop or (has_new_file and self._has_coordinator_moved_on(sockets)):
                    return False
                plan = self._settle(sockets, slot, list(earlier))
            else:
                self._recall(plan)
            sockets.reporter.begin(slot + table.length, self._ended)
            self._idle(sockets, slot, 0.0)
            if self._stop and not table.fast and table.begins_in(slot) > 0:
                return True
            if plan:
                earlier.append(plan)
                write_json(self._folder / PLAN_FILE, plan)
            slot = max(slot + table.length, 0 if table.fast else table.slot_at(slots.now()))
        if not self._stop:
            self._say_goodbye(sockets)
        return True

    def _has_coordinator_moved_on(self, sockets: AgentSockets) -> bool:
        """Silence says so only if the new file would keep it from answering this agent's old self."""
        new, old, reporter = self._file.network, sockets.neighbourhood, sockets.reporter
        is_cut_off = new.coordinator != old.network.coordinator or old.member not in new.agents
        return bool(reporter.differs) or (is_cut_off and not reporter.is_in_touch)

    def _first_slot(self, table: slots.Timetable) -> int:
        if not table.fast:
            return max(table.start, table.slot_at(slots.now()))
        done = self._store.slots(table.start, table.end)
        if done and (plan := self._store.get(done[-1])):  # A kill may have come between the two writes.
            write_json(self._folder / PLAN_FILE, plan)
            self._recall(plan)
        return done[-1] + table.length if done else table.start

    def _recall(self, plan: Plan) -> None:
        """The coordinator may not have heard how an earlier life's last slot ended."""
        if self._ended is None or self._ended.slot < plan.start:
            code = ExitStatus.CONVERGED if plan.status == "agreed" else ExitStatus.INTERRUPTED
            self._ended = Ended(plan.start, Outcome(code))

    def _idle(self, sockets: AgentSockets, slot: int, lead: float) -> None:
        """Until so many seconds before the slot."""
        table = sockets.timetable
        while not (self._pulse() or table.fast) and (seconds := table.begins_in(slot) - lead) > 0:
            sockets.reporter.poll(min(seconds + 0.001, _IDLE))
            sockets.inbox.check_traffic()

    def _settle(self, sockets: AgentSockets, slot: int, earlier: list[Plan]) -> Plan | None:
        """The slot's plan, once it is stored. None if the agent was stopped first, or its own solver fails."""
        inputs, table, plans = self._inputs.at(slot), sockets.timetable, []
        planner = Planner(self._folder, sockets.neighbourhood.network, table, slot, inputs, earlier)

        def keep(plan: Plan) -> None:
            plan.made = time.time()
            self._store.put(slot, plan)
            plans.append(plan)

        try:
            if not table.fast and table.begins_in(slot) < 0:
                raise inputs.fault or DmacError("the agent was not running when it was agreed", ExitStatus.PEER_LOST)
            sockets.inbox.watch_memory()
            with ExitStack() as stack:
                outcome, agreement = SlotRun(sockets, slot, planner.owner).agree(inputs.fault, stack)
                keep(planner.agreed(agreement))
            reason = ""
        except DmacError as error:
            outcome, reason = Outcome(error.status, culprit=getattr(error, "peer", None)), str(error)
        except OSError:
            raise
        except Exception:
            outcome, reason = Outcome(ExitStatus.INTERNAL), str(logged_fault(self._folder))
        self._ended = Ended(slot, outcome)
        try:
            if not (plans or self._stop):
                keep(planner.fallback(reason))
        except DmacError as error:
            self._say(f"Error: {slots.label_of(slot)} has no plan: {error}")
        if not plans:
            return None
        self._tell_owner(plans[0], outcome)
        return plans[0]

    def _tell_owner(self, plan: Plan, outcome: Outcome) -> None:
        present = len(plan.present) if plan.status == "agreed" else 0
        self.health.settled(plan.start, plan.status, present, outcome.round_seconds, outcome.rounds)
        if not present:
            self._say(f"{plan.slot} {plan.status}: {plan.reason}")
        elif plan.price and not self._options.stop.supervisor:  # There, the coordinator says it once for all.
            self._say(f"{plan.slot} agreed among {present} at {plan.price[0]:z.4f} $/MWh")
        for warning in plan.warnings:
            if warning not in self._warned:
                self._say(f"Warning: {warning}{'' if warning.endswith('?') else '.'}")
        self._warned = plan.warnings

    def _say_goodbye(self, sockets: AgentSockets) -> None:
        """Let the coordinator hear how the last slot ended."""
        reporter, deadline = sockets.reporter, time.monotonic() + _GOODBYE
        reporter.begin(sockets.timetable.end, self._ended)
        while time.monotonic() < deadline and not (reporter.call and reporter.call.slot >= sockets.timetable.end):
            reporter.poll(0.02)
