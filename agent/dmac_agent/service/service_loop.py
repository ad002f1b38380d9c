"""A serving agent from slot to slot: plan each slot before it begins, and publish that plan when it does.

Nothing here waits. Each step that must wait yields a `Wait`, to the machine's driver or to a simulation.
"""

import logging
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.runs.context import message_sizes
from dmac_agent.service.archive import Archive
from dmac_agent.service.inputs import Inputs, SlotInputs
from dmac_agent.service.measurements import Readings, TableReader
from dmac_agent.service.planning import Planner
from dmac_agent.service.slot_run import Session, SlotRun
from dmac_agent.storage.plans import Plan
from dmac_agent.storage.positions import Positions
from dmac_agent.storage.results import logged_fault
from dmac_agent.transport.exchange import Surroundings
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus, as_sentence, name_some
from dmac_protocol.health import Health, LatestSlot
from dmac_protocol.host import Host
from dmac_protocol.keys import load_key
from dmac_protocol.links import Wait
from dmac_protocol.messages import Ended, Outcome
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.slots import Timetable

_GOODBYE_SECONDS = 1.0
_JUST_AFTER = 0.001

log = logging.getLogger(__name__)


class Devices(Protocol):
    """The owner's meters and devices. None of these may wait."""

    def follow(self, spec: AgentSpec, shown: Display) -> None: ...

    def take(self) -> tuple[Readings, list[str]]: ...

    def publish(self, plan: Plan) -> None: ...


class Home(NamedTuple):
    """The owner's side of an agent."""

    id: str
    folder: Path
    read: TableReader
    devices: Devices


class _Attempt(NamedTuple):
    """How the try at an agreement ended. With no `plan`, `reason` says why, for the owner alone."""

    outcome: Outcome
    plan: Plan | None = None
    reason: str = ""


class Service:
    def __init__(self, home: Home, file: NetworkFile, options: ServeOptions, host: Host, health: Health) -> None:
        self._home = home
        self._file = file
        self._options = options
        self._host = host
        self._health = health
        self._stop = options.stop
        self._archive = Archive(home.folder, options.keep)
        self._inputs = Inputs(home.folder, home.id, file.network, home.read)
        self._ended: Ended | None = None
        """How the last slot ended, for the coordinator."""
        self._published: int | None = None
        self._warned: list[str] = []

    def run(self) -> Generator[Wait, None, None]:
        """Serve until the last slot or the signal. Each new network file gets a new session."""
        self._home.devices.follow(self._inputs.spec, self._file.network.shown)
        try:
            is_done = False
            while not (is_done or self._stop):
                with self._session() as session:
                    is_done = yield from self._serve(session)
        finally:
            self._archive.write_learned()

    def _is_stopped(self) -> bool:
        """It is asked in every turn of every loop, so it is also the heartbeat."""
        self._health.beat()
        return bool(self._stop)

    @contextmanager
    def _session(self) -> Iterator[Session]:
        network, clock = self._file.network, self._host.clock
        (near,) = neighbourhoods_for(network, parameters_for(network), [network.member(self._home.id).id])
        key = load_key(self._home.folder, near.member.public_key)
        timetable = Timetable(network, self._options.span)
        self._inputs.follow(network)
        address = self._options.listen or self._inputs.spec.listen or near.member.address
        with ExitStack() as stack:
            station = stack.enter_context(self._host.open_station(key, near.peers, near.fingerprint))
            reporter = SlotReporter(station.to_coordinator(network.coordinator), clock, network, timetable)
            stack.callback(reporter.close)
            links = station.to_neighbours(address, message_sizes(near.parameters))
            around = Surroundings(station, links, clock, reporter.fault)
            yield Session(near, timetable, key, around, reporter, Positions(self._home.folder, timetable.fast))

    def _serve(self, session: Session) -> Generator[Wait, None, bool]:
        """Serve slots under one network file. Returns False if that file has changed."""
        table = session.timetable
        has_new_file = False
        self._resume(table)
        while (slot := self._due(table)) < table.end and not self._stop:
            plan = self._plan_that_stands(table, slot)
            if plan is None:
                self._report_waiting(session, slot)
                if not (yield from self._idle(session, slot, lead=table.window)):
                    continue
                # Owners accept a new file one by one, so each keeps to the old for as long as the coordinator does.
                has_new_file |= self._file.has_changed()
                if self._stop or (has_new_file and self._has_coordinator_moved_on(session)):
                    return False
                plan = yield from self._plan(session, slot)
            self._report_waiting(session, slot + table.length)
            if not (yield from self._idle(session, slot, lead=0.0)):
                self._drop_unpublished(table)
                continue
            has_begun = table.fast or table.begins_in(slot, self._host.clock.read()) <= 0
            stopped_before_slot = self._stop and not has_begun
            if plan and not stopped_before_slot:
                self._publish(plan)
        if not self._stop:
            yield from self._say_goodbye(session)
        return True

    # Which slot is next

    def _due(self, table: Timetable) -> int:
        """The slot whose plan is to be published next. It follows the clock, whichever way that is set."""
        if table.fast:
            return table.start if self._published is None else self._published + table.length
        current = max(table.start, table.slot_at(self._host.clock.read().instant))
        return current + table.length if current == self._published else current

    def _resume(self, table: Timetable) -> None:
        """Go on from where an earlier life of this agent stopped."""
        if not table.fast:
            self._drop_unpublished(table)
            return
        done = self._archive.plans.slots(table.start, table.end)
        if done and (plan := self._archive.plans.get(done[-1])):
            self._archive.show(plan)  # A kill may have come between the two writes.
            self._recall(plan)
        self._published = done[-1] if done else None

    def _plan_that_stands(self, table: Timetable, slot: int) -> Plan | None:
        """A plan that an earlier life made for this slot, if it is not to be made again.

        On the real clock only an agreed one stands, since any other may be from a time when the clock was wrong.
        """
        plan = self._archive.plans.get(slot)
        if plan is None or plan.fast:
            return None
        if table.fast or plan.status == "agreed":
            self._recall(plan)
            return plan
        return None

    def _recall(self, plan: Plan) -> None:
        """Tell again how an earlier life's last slot ended, since the coordinator may not have heard."""
        if self._ended is None or self._ended.slot < plan.start:
            code = ExitStatus.CONVERGED if plan.status == "agreed" else ExitStatus.INTERRUPTED
            self._ended = Ended(plan.start, Outcome(code))

    def _drop_unpublished(self, table: Timetable) -> None:
        self._archive.drop_unpublished(table.slot_at(self._host.clock.read().instant))

    def _has_coordinator_moved_on(self, session: Session) -> bool:
        """Whether it has the new file. Silence says so only if that file would keep it from answering."""
        new, old = self._file.network, session.neighbourhood
        coordinator = session.reporter.view
        is_cut_off = new.coordinator != old.network.coordinator or old.member not in new.agents
        return bool(coordinator.differs) or (is_cut_off and not coordinator.is_in_touch(self._host.clock.steady()))

    # Between slots

    def _report_waiting(self, session: Session, slot: int) -> None:
        session.reporter.begin(slot, self._ended, session.positions.baseline)

    def _idle(self, session: Session, slot: int, lead: float) -> Generator[Wait, None, bool]:
        """Wait until so many seconds before the slot. Returns False if the clock has jumped to another slot."""
        table, reporter = session.timetable, session.reporter
        while self._due(table) == slot:
            seconds = table.begins_in(slot, self._host.clock.read()) - lead
            if self._is_stopped() or table.fast or seconds <= 0:
                return True
            yield Wait((reporter.link,), min(seconds + _JUST_AFTER, reporter.seconds_to_report))
            reporter.poll()
            session.around.check_links()
        return False

    def _say_goodbye(self, session: Session) -> Iterator[Wait]:
        """Stay a moment, until the coordinator has heard how the last slot ended."""
        reporter, clock = session.reporter, self._host.clock
        deadline = clock.steady() + _GOODBYE_SECONDS
        self._report_waiting(session, session.timetable.end)
        while (left := deadline - clock.steady()) > 0:
            if reporter.view.call and reporter.view.call.slot >= session.timetable.end:
                return
            yield Wait((reporter.link,), min(left, reporter.seconds_to_report))
            reporter.poll()

    # One slot

    def _plan(self, session: Session, slot: int) -> Generator[Wait, None, Plan | None]:
        """Make the slot's plan, with the others or else without, and store it. None if the agent is stopped first."""
        table, network = session.timetable, session.neighbourhood.network
        inputs = self._read_inputs(slot)
        earlier = self._archive.plans_before(slot, table.fast)
        planner = Planner(self._home.folder, network, table, slot, inputs, earlier)
        session.around.station.expect_memory()
        with closing(SlotRun(session, slot, planner, self._is_stopped)) as run:
            outcome, plan, reason = yield from self._try_to_agree(run, planner, inputs.fault)
        self._ended = Ended(slot, outcome)
        if not (plan or self._stop):
            plan = planner.fallback(reason, run.stand_ins.own(session.positions.baseline))
            self._keep(plan, planner)
        if plan:
            self._tell_owner(plan, outcome)
        if plan and plan.status == "agreed":
            self._archive.note_members(network, slot)
        self._archive.keep_learned(run.learned)
        return plan

    def _try_to_agree(self, run: SlotRun, planner: Planner, fault: DmacError | None) -> Generator[Wait, None, _Attempt]:
        """An agreed plan is stored before the agent leaves its neighbours."""
        plan = None
        try:
            yield from run.agree(fault)
            outcome, plan = run.result()
            self._keep(plan, planner)
            yield from run.leave()
        except DmacError as error:
            return _Attempt(Outcome(error.status, culprit=getattr(error, "peer", None)), plan, str(error))
        except OSError as error:
            return _Attempt(Outcome(ExitStatus.BAD_INPUT), plan, self._archive.on_disk_fault(error))
        except Exception:
            return _Attempt(Outcome(ExitStatus.INTERNAL), plan, str(logged_fault(self._home.folder)))
        return _Attempt(outcome, plan)

    def _read_inputs(self, slot: int) -> SlotInputs:
        live, warnings = self._home.devices.take()
        inputs = self._inputs.at(slot, live)
        inputs.warnings += warnings
        try:
            self._home.devices.follow(self._inputs.spec, self._file.network.shown)
        except DmacError as error:
            inputs.warnings.append(f"the earlier [mqtt] stands: {error}")
        return inputs

    def _keep(self, plan: Plan, planner: Planner) -> None:
        planner.compare_with_going_alone(plan)
        plan.made = self._host.clock.read().wall
        self._archive.keep(plan)

    def _publish(self, plan: Plan) -> None:
        self._published = plan.start
        self._archive.show(plan)
        self._home.devices.publish(plan)
        self._archive.record_slot(plan, self._inputs.measurements)

    def _tell_owner(self, plan: Plan, outcome: Outcome) -> None:
        """Count the slot, and log it with any warning that is new."""
        present = len(plan.present) if plan.status == "agreed" else 0
        self._health.count(plan.status, LatestSlot(plan.start / 1000, present, outcome.round_seconds, outcome.rounds))
        if plan.status != "agreed":
            log.warning("%s %s: %s", plan.slot, plan.status, plan.reason)
        elif plan.price:
            price = self._file.network.shown.text(plan.price[0], "price", "z.4f")
            counted = f"; standing in: {name_some(plan.standing_in)}" if plan.standing_in else ""
            level = logging.DEBUG if self._stop.supervisor else logging.INFO  # There, the coordinator says it for all.
            log.log(level, "%s agreed among %d at %s%s", plan.slot, present, price, counted)
        for warning in plan.warnings:
            if warning not in self._warned:
                log.warning("%s", as_sentence(warning))
        self._warned = plan.warnings
