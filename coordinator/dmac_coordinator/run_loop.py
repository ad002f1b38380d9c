"""The coordinator's loop for one run."""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from dmac_coordinator.launcher import Launcher
from dmac_coordinator.run_tracker import RunTracker
from dmac_coordinator.runlog import RunLog, read_log
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.host import THIS_MACHINE
from dmac_protocol.keys import load_key
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.links import Links
from dmac_protocol.messages import OptionDigests, Outcome, Report, decode_report, encode
from dmac_protocol.network import Network
from dmac_protocol.option_digests import option_digests

_TICK = 0.05


def coordinate(
    system: Path,
    network: Network,
    settings: dict[str, Any],
    show_progress: Callable[[str], None],
    listen: str | None = None,
    launcher: Launcher | None = None,
) -> tuple[str, Outcome, str]:
    """See one run to its end: its name, its outcome and any failure's cause. `settings` are public, for the log."""
    log = RunLog(system)
    log.add("coordinating", **settings, agents=network.ids, links=network.links)
    planned = launcher.run if launcher else None
    patience = network.solver.patience
    fingerprint = network.fingerprint()
    read = partial(read_log, system)
    parts = option_digests(network)
    tracker = RunTracker(network.ids, fingerprint, parts, patience, log, read, time.monotonic(), planned)
    cause = "the coordinator failed"
    try:
        if launcher:
            launcher.start(network.ids, log)
        key = load_key(coordinator_folder(system), network.coordinator.public_key)
        with THIS_MACHINE.open_station(key, network.agents, fingerprint) as station:
            links = station.to_agents(listen or network.coordinator.address)
            outcome, cause = _follow(links, tracker, launcher, lambda: show_progress(_describe(tracker, network.shown)))
    except DmacError as error:
        outcome = Outcome(error.status, tracker.round, culprit=getattr(error, "peer", None))
        cause = str(error)
    except KeyboardInterrupt:
        rest = "the agents were stopped" if launcher else "running agents go on without it"
        outcome = Outcome(ExitStatus.INTERRUPTED, tracker.round)
        cause = f"interrupted; {rest}"
    finally:
        if launcher:
            launcher.children.stop(0.0 if cause else 5.0)
    run = tracker.run or planned or os.urandom(6).hex()
    log.add("ended", **msgspec.to_builtins(outcome), status=outcome.code.word, cause=cause)
    log.flush(run)
    return run, outcome, cause


def _follow(
    links: Links, tracker: RunTracker, launcher: Launcher | None, show_progress: Callable[[], None]
) -> tuple[Outcome, str]:
    """Answer the agents' reports until the run has ended."""
    reporting: set[str] = set()
    while not (ending := tracker.ending(time.monotonic())):
        tick = time.monotonic() + _TICK
        while (left := tick - time.monotonic()) > 0 and (received := links.receive(1, left)):
            ((name, data),) = received
            reporting.add(name)
            if _answer(links, tracker, name, data, reporting):  # The run may be over, so look soon.
                tick = min(tick, time.monotonic() + _TICK / 10)
        links.check()
        if launcher:
            launcher.check()
        if tracker.run:
            tracker.log.flush(tracker.run)
        show_progress()
    return ending


def _answer(links: Links, tracker: RunTracker, name: str, data: bytes, reporting: set[str]) -> bool:
    """Take one report and acknowledge it. True if it carried an outcome."""
    report = decode_report(data)
    before = tracker.run
    if isinstance(report, OptionDigests):
        tracker.take_digests(name, report)
    if not isinstance(report, Report):
        return False
    tracker.take(name, report, time.monotonic())
    if digests := tracker.digests(name, time.monotonic()):
        links.send(encode(digests), name)
    has_new_run = tracker.run != before
    for receiver in reporting if has_new_run else [name]:
        links.send(encode(tracker.ack(receiver)), receiver)
    return report.outcome is not None


def _describe(tracker: RunTracker, shown: Display) -> str:
    if tracker.run is None:
        absent = tracker.absent(time.monotonic())
        return f"waiting for {len(absent)} of {len(tracker.ids)} agents: {name_some(absent, 5)}"
    if not tracker.round:
        return f"run {tracker.run} started"
    if tracker.residual_order is None:
        return f"round {tracker.round:,}"
    order = tracker.residual_order + round(math.log10(shown.factor()))
    return f"round {tracker.round:,}, masked residual about 1e{order} {shown.unit()}"
