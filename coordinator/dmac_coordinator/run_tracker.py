"""Who has reported what, and when to start and end a run. No socket is involved."""

import os
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import msgspec

from dmac_coordinator.runlog import Entry, RunLog
from dmac_protocol.errors import VERDICTS, ExitStatus, name_some
from dmac_protocol.messages import MAX_MISSING, WIRE, Ack, OptionDigests, Outcome, Progress, Report
from dmac_protocol.option_digests import differing_options
from dmac_protocol.versions import difference, other_version

_STRAGGLER_SECONDS = 4.0
_MAX_EVENTS_AN_AGENT = 50_000


@dataclass
class _Member:
    heard_at: float | None = None
    life: str = ""
    next_event: int = 0
    logged: int = 0
    outcome: Outcome | None = None
    trouble: ExitStatus | None = None
    fingerprint: bytes = b""
    parts: list[int] = field(default_factory=list)
    delivered: bool = False
    """Whether the latest report's outcome was taken. `outcome` may be an earlier life's."""


@dataclass
class RunTracker:
    """`planned` is the run that a launcher chose. Without one, a run that agents are already in is adopted."""

    ids: list[str]
    fingerprint: bytes
    parts: list[int]
    patience: float
    log: RunLog
    read_log: Callable[[str], list[Entry]]
    began: float
    planned: str | None = None
    run: str | None = None
    round: int = 0
    residual_order: int | None = None
    _members: dict[str, _Member] = field(default_factory=dict)
    _reported: set[str] = field(default_factory=set)
    _dead_runs: set[str] = field(default_factory=set)
    _known: dict[tuple[str, str], int] = field(default_factory=dict)
    _adopted: bool = False

    def __post_init__(self) -> None:
        self._members = {name: _Member() for name in self.ids}

    def absent(self, now: float) -> list[str]:
        return [name for name, member in self._members.items() if not self._is_ready(member, now)]

    @staticmethod
    def _is_ready(member: _Member, now: float) -> bool:
        return member.heard_at is not None and now - member.heard_at < _STRAGGLER_SECONDS and not member.trouble

    def take(self, name: str, report: Report, now: float) -> None:
        member = self._members[name]
        if report.life != member.life:
            member.life = report.life
            member.next_event = self._known.get((name, report.life), 0)
        refusal = report.outcome.code if report.outcome and report.run is None else None
        trouble = ExitStatus.NETWORK_DIFFERS if report.fingerprint != self.fingerprint else refusal
        if trouble and trouble != member.trouble and self._has_room(member):
            self.log.add("refused", agent=name, code=trouble)
        member.fingerprint = report.fingerprint
        member.heard_at = now
        member.trouble = trouble
        member.delivered = refusal is not None
        if trouble:
            return
        if report.given_up and report.given_up == self.run and self._adopted:
            self._dead_runs.add(self.run)
            self.run = None
            self._adopted = False
            self.round = 0
            for each in self._members.values():
                each.outcome = None
        has_no_run = self.run is None and not self.planned
        if has_no_run and report.run and report.run not in self._dead_runs:
            self._adopt(report.run)
            member.next_event = self._known.get((name, report.life), 0)
        self._reported.add(name)
        if self.run is None and len(self._reported) == len(self.ids) and not self.absent(now):
            self.run = self.planned or os.urandom(6).hex()
            self.log.add("started", run=self.run)
        if self.run and report.run == self.run:
            self._record(name, member, report)

    def _adopt(self, run: str) -> None:
        self.run, self._adopted = run, True
        for entry in self.read_log(run):
            if "sequence" in entry:
                self._known[entry["agent"], entry["life"]] = entry["sequence"] + 1
            elif entry["event"] == "outcome" and entry["agent"] in self._members:
                fields = {key: entry[key] for key in Outcome.__struct_fields__ if key in entry}
                self._members[entry["agent"]].outcome = msgspec.convert(fields, Outcome)
        self.log.add("adopted", run=run)

    @staticmethod
    def _has_room(member: _Member) -> bool:
        member.logged += 1
        return member.logged <= _MAX_EVENTS_AN_AGENT

    def _record(self, name: str, member: _Member, report: Report) -> None:
        self.round = max(self.round, report.round)
        if report.first > member.next_event:
            return
        for event in report.events[member.next_event - report.first :]:
            if self._has_room(member):
                self.log.add(**msgspec.to_builtins(event), agent=name, life=member.life, sequence=member.next_event)
            member.next_event += 1
            if isinstance(event, Progress):
                self.residual_order = event.residual_order
        member.delivered = report.outcome is not None
        if report.outcome and report.outcome != member.outcome and self._has_room(member):
            member.outcome = report.outcome
            self.log.add("outcome", agent=name, **msgspec.to_builtins(report.outcome))

    def ack(self, name: str) -> Ack:
        member = self._members[name]
        return Ack(WIRE, self.fingerprint, member.life, self.run, member.next_event, member.delivered)

    def take_digests(self, name: str, digests: OptionDigests) -> None:
        self._members[name].parts = digests.parts

    def digests(self, name: str, now: float) -> OptionDigests | None:
        """Why an agent gets no run, unless it has one, or runs a release that would not understand."""
        fingerprint = self._members[name].fingerprint
        if fingerprint != self.fingerprint:
            return None if other_version(self.fingerprint, fingerprint) else OptionDigests(WIRE, self.parts)
        if self.run:
            return None
        places = (place for place, member in enumerate(self._members.values()) if not self._is_ready(member, now))
        return OptionDigests(WIRE, [], list(islice(places, MAX_MISSING)))

    def ending(self, now: float) -> tuple[Outcome, str] | None:
        """The run's outcome and, for a failure, its cause; None while it goes on."""
        if self.run is None:
            return self._never_started(now) if now - self.began > self.patience else None
        outcomes = {name: member.outcome for name, member in self._members.items() if member.outcome}
        verdicts = [outcome for outcome in outcomes.values() if outcome.code in VERDICTS]
        blames = [outcome for outcome in outcomes.values() if outcome.culprit]
        silent = {name: member.heard_at for name, member in self._members.items() if name not in outcomes}
        silence = {name: now - (heard_at or self.began) for name, heard_at in silent.items()}
        if blames:
            if min(silence.values(), default=_STRAGGLER_SECONDS) < _STRAGGLER_SECONDS:
                return None
            blame = blames[0]
            return blame, f"{blame.culprit} ended the run: {blame.code.meaning}"
        if verdicts and self._adopted:  # Those that never reported here finished while no coordinator listened.
            silence = {name: each for name, each in silence.items() if silent[name] or each < _STRAGGLER_SECONDS}
        if len(verdicts) == len(outcomes) and not silence:
            seconds = statistics.median(outcome.round_seconds for outcome in verdicts)
            sent = sum(outcome.bytes_sent for outcome in verdicts)
            return msgspec.structs.replace(verdicts[0], round_seconds=seconds, bytes_sent=sent), ""
        if min(silence.values(), default=self.patience) < self.patience:
            return None
        for name, outcome in outcomes.items():
            if outcome.code not in VERDICTS:
                return Outcome(outcome.code, self.round, culprit=name), f"{name} stopped: {outcome.code.meaning}"
        lost = Outcome(ExitStatus.PEER_LOST, self.round, culprit=next(iter(silence)))
        return lost, f"{name_some(list(silence))} stayed away for {self.patience:g} s"

    def _never_started(self, now: float) -> tuple[Outcome, str]:
        for name, member in self._members.items():
            if member.fingerprint not in (b"", self.fingerprint):
                cause = differing_options(self.parts, member.parts) or difference(self.fingerprint, member.fingerprint)
                return Outcome(ExitStatus.NETWORK_DIFFERS, culprit=name), f"{name} {cause}"
            if member.trouble and member.trouble is not ExitStatus.PEER_LOST:
                return Outcome(member.trouble, culprit=name), f"{name} cannot take part: {member.trouble.meaning}"
        absent = [name for name, member in self._members.items() if member.heard_at is None] or self.absent(now)
        message = f"{name_some(absent)} did not report in {self.patience:g} s; each owner can try `dmac check`"
        return Outcome(ExitStatus.PEER_LOST, culprit=absent[0] if absent else None), message
