"""An agent's folder: its lock, the state of an unfinished run, and results."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct

from dmac_agent.economics.outputs import UnitOutput
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import Fault, Outcome
from dmac_protocol.schema import read_json, write_json

RESULT_FILE = "result.json"
STATE_FILE = "unfinished.json"
JOURNAL_FILE = "journal.bin"


class Unfinished(Struct):
    """With the journal, all that is needed to replay a run."""

    format: int
    run: str
    spend: str
    secret: bytes
    fingerprint: bytes
    inputs: str
    boot: str


class Sample(Struct):
    round: int
    price: list[float]
    supply: list[float]


class Result(Struct, kw_only=True):
    """Only a converged run has a dispatch. `epsilon` is the agent's own, at most the published one."""

    format: int
    id: str
    run: str
    started: float
    inputs: str
    status: str
    message: str
    privacy: str
    rule: str
    published_epsilon: float | None
    expected_imbalance: float
    epsilon: float | None
    blur_epsilon: float | None
    outcome: Outcome | None = None
    dispatch: list[float] | None = None
    cost: float | None = None
    units: list[UnitOutput] = []
    trace: list[Sample] = []
    faults: list[Fault] = []


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DmacError(
                f"{folder}: this agent is already running, and its port is in use; stop it, or wait for it",
                ExitStatus.ADDRESS,
            ) from None
        yield
    finally:
        os.close(handle)


def boot_id() -> str:
    """Changes when Linux restarts, and so may have lost writes that were never synced."""
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text().strip() if path.exists() else ""


def read_result(folder: Path) -> Result | None:
    path = folder / RESULT_FILE
    return read_json(path, Result) if path.exists() else None


def write_result(folder: Path, result: Result) -> None:
    """Write the latest result, and keep a converged one under its run's name too."""
    if result.dispatch is not None:
        (folder / "results").mkdir(mode=0o700, exist_ok=True)
        write_json(folder / "results" / f"{result.run}.json", result)
    write_json(folder / RESULT_FILE, result)


def read_unfinished(folder: Path) -> Unfinished | None:
    path = folder / STATE_FILE
    return read_json(path, Unfinished) if path.exists() else None


def write_unfinished(folder: Path, state: Unfinished) -> None:
    (folder / JOURNAL_FILE).unlink(missing_ok=True)
    write_json(folder / STATE_FILE, state)


def forget_unfinished(folder: Path, keep_journal: bool = False) -> None:
    """The secret goes with the state: whoever had it could take the noise off a recorded run."""
    (folder / STATE_FILE).unlink(missing_ok=True)
    if not keep_journal:
        (folder / JOURNAL_FILE).unlink(missing_ok=True)
