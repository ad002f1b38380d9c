"""An attempt replaces result.json from its start, so that an earlier run's dispatch is never taken for its own."""

import time
from contextlib import suppress
from pathlib import Path

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.storage.results import RESULT_FILE, Result, date_of, read_result, write_result
from dmac_agent.storage.run_state import STATE_FILE
from dmac_protocol.errors import DmacError
from dmac_protocol.schema import FORMAT, read_json

NOT_STARTED = "no run has started: the agent is waiting for one, or was stopped"

_EARLIER_FILE = "earlier-result.json"


def note_attempt(folder: Path, neighbourhood: Neighbourhood, message: str) -> None:
    """Unless a run is under way. The last run's result is set aside, since that run may yet be asked about."""
    if (folder / STATE_FILE).exists():
        return
    last = readable_result(folder)
    if (folder / RESULT_FILE).exists() and (last is None or last.run):
        (folder / RESULT_FILE).replace(folder / _EARLIER_FILE)
    now = time.time()
    attempt = Result(
        format=FORMAT,
        id=neighbourhood.member.id,
        run="",
        started=now,
        date=date_of(now),
        inputs="",
        status="failed",
        message=message,
        privacy=neighbourhood.network.privacy.mode,
        rule=neighbourhood.parameters.rule.name,
        published_epsilon=None,
        expected_imbalance=0.0,
        epsilon=None,
        blur_epsilon=None,
    )
    write_result(folder, attempt)


def note_failure(folder: Path, neighbourhood: Neighbourhood, message: str) -> None:
    """Give the attempt its cause, unless a run has left a result of its own."""
    with suppress(OSError):
        if (last := readable_result(folder)) and not last.run:
            note_attempt(folder, neighbourhood, message)


def readable_result(folder: Path) -> Result | None:
    """A damaged result must not block the next run."""
    with suppress(DmacError):
        return read_result(folder)
    return None


def earlier_result(folder: Path) -> Result | None:
    with suppress(DmacError):
        return read_json(folder / _EARLIER_FILE, Result)
    return None


def forget_earlier_result(folder: Path) -> None:
    (folder / _EARLIER_FILE).unlink(missing_ok=True)
