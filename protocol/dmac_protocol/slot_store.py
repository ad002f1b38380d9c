"""A folder with one JSON file a slot, of which only the latest are kept."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Generic, TypeVar

from msgspec import Struct

from dmac_protocol.errors import DmacError
from dmac_protocol.schema import read_json, write_json
from dmac_protocol.slots import instant_of, label_of

KEEP = 3000
"""A month of quarter hours."""

_FREED = 10
_ALWAYS_KEPT = 2
_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z\.json")

T = TypeVar("T", bound=Struct)


class SlotStore(Generic[T]):
    def __init__(self, folder: Path, kind: type[T], keep: int = KEEP) -> None:
        self.folder = folder
        self._kind = kind
        self._keep = keep

    def _path(self, slot: int) -> Path:
        """The slot's file. Names have one length, so they sort by time."""
        milliseconds = slot % 1000
        whole_seconds = re.sub("[-:]", "", label_of(slot - milliseconds))[:-1]
        return self.folder / f"{whole_seconds}.{milliseconds:03}Z.json"

    def _names(self) -> list[str]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []  # noqa: PTH208 - Paths are slow to make.
        return sorted(filter(_NAME.fullmatch, names))

    def slots(self, start: int = 0, end: int = 2**53) -> list[int]:
        found = (instant_of(datetime.fromisoformat(name.removesuffix(".json"))) for name in self._names())
        return [slot for slot in found if start <= slot < end]

    def get(self, slot: int) -> T | None:
        """The slot's record, or None. A damaged one counts as none, so that it never blocks the next slot."""
        with suppress(DmacError):
            return read_json(self._path(slot), self._kind)
        return None

    def newest_first(self, end: int = 2**53) -> Iterator[T]:
        return filter(None, map(self.get, reversed(self.slots(end=end))))

    def put(self, slot: int, record: T) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self._prune(self._keep - 1, spared=self._path(slot).name)
        self.write(self._path(slot), record)

    def write(self, path: Path, record: Struct) -> None:
        """Write a record. After a failure, make room and try once more."""
        try:
            write_json(path, record)
        except OSError as error:
            self.make_room(error)
            write_json(path, record)

    def make_room(self, error: OSError) -> None:
        """Delete the oldest few records if the disk is full, since the present slot is worth more."""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            self._prune(max(len(self._names()) - _FREED, _ALWAYS_KEPT))

    def _prune(self, most: int, spared: str = "") -> None:
        names = [name for name in self._names() if name != spared]
        for name in names[: max(len(names) - most, 0)]:
            (self.folder / name).unlink()

    def remove(self, slot: int) -> None:
        self._path(slot).unlink(missing_ok=True)
