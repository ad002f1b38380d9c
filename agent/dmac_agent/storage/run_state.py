"""The state of a run that is under way."""

import time
from pathlib import Path

from msgspec import Struct

from dmac_protocol.files import sync_folder
from dmac_protocol.schema import read_json, write_json

STATE_FILE = "unfinished.json"
JOURNAL_FILE = "journal.bin"
DIGEST_FILE = "pledges.bin"

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_CLOCK_SLACK = 2.0


class RunState(Struct):
    """With the journal, all that is needed to replay a run."""

    format: int
    run: str
    spend: str
    secret: bytes
    fingerprint: bytes
    inputs: str
    boot: str


def boot_id() -> str:
    """An id that changes when the machine restarts, and so may have lost writes that were never synced."""
    return _BOOT_ID.read_text().strip() if _BOOT_ID.exists() else f"{time.time() - time.monotonic():.1f}"


def is_this_boot(boot: str) -> bool:
    """Whether the machine has not restarted since it had that `boot_id`.

    Without /proc a boot is known by when it was. Sleep or a clock that is set moves that, which only refuses.
    """
    try:
        return abs(float(boot) - float(boot_id())) < _CLOCK_SLACK
    except ValueError:
        return boot == boot_id()


def read_run_state(folder: Path) -> RunState | None:
    path = folder / STATE_FILE
    return read_json(path, RunState) if path.exists() else None


def write_run_state(folder: Path, state: RunState) -> None:
    forget_run_state(folder)
    write_json(folder / STATE_FILE, state)


def forget_run_state(folder: Path, keep_journal: bool = False) -> None:
    """Delete the run's files. The secret goes too: whoever had it could take the noise off a recorded run."""
    (folder / STATE_FILE).unlink(missing_ok=True)
    if (folder / DIGEST_FILE).exists():
        sync_folder(folder)  # The secret must never outlive its digests.
        (folder / DIGEST_FILE).unlink()
    if not keep_journal:
        (folder / JOURNAL_FILE).unlink(missing_ok=True)
