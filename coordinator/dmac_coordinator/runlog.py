"""The coordinator's logs: one JSON Lines file a run."""

import time
from pathlib import Path
from typing import Any

import msgspec

from dmac_protocol.files import last_time
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.schema import FORMAT

Entry = dict[str, Any]


def log_path(system: Path, run: str) -> Path:
    return coordinator_folder(system) / "logs" / f"{run}.jsonl"


def latest_run(system: Path) -> str | None:
    logs = (coordinator_folder(system) / "logs").glob("*.jsonl")
    newest = max(logs, key=lambda path: last_time(path, b"time"), default=None)
    return newest.stem if newest else None


def read_log(system: Path, run: str) -> list[Entry]:
    """The log's entries, less any line that a crash cut short."""
    path = log_path(system, run)
    lines = path.read_bytes().splitlines() if path.exists() else []
    entries = []
    for line in lines:
        try:
            entries.append(msgspec.json.decode(line, type=Entry))
        except msgspec.DecodeError:
            continue
    return entries


class RunLog:
    """Collects a log's entries, and holds them back until the run has a name."""

    def __init__(self, system: Path) -> None:
        self._system = system
        self._lines: list[bytes] = []

    def add(self, event: str, **fields: Any) -> None:
        self._lines.append(msgspec.json.encode({"format": FORMAT, "event": event, "time": time.time()} | fields))

    def flush(self, run: str) -> None:
        if not self._lines:
            return
        path = log_path(self._system, run)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            is_torn = file.read(1) not in (b"", b"\n")
            opening = b"\n" if is_torn else b""
            file.write(opening + b"\n".join(self._lines) + b"\n")
        self._lines.clear()
