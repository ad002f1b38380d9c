"""A folder with one JSON file a slot, of which only the latest are kept."""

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

_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z\.json")

T = TypeVar("T", bound=Struct)


class SlotStore(Generic[T]):
    def __init__(self, folder: Path, kind: type[T], keep: int = KEEP) -> None:
        self.folder, self._kind, self._keep = folder, kind, keep

    def _path(self, slot: int) -> Path:
        """Names have one length, so they sort by time."""
        return self.folder / f"{re.sub('[-:]', '', label_of(slot - slot % 1000))[:-1]}.{slot % 1000:03}Z.json"

    def _names(self) -> list[str]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []  # noqa: PTH208 - Paths are slow to make.
        return sorted(filter(_NAME.fullmatch, names))

    def slots(self, start: int = 0, end: int = 2**53) -> list[int]:
        found = (instant_of(datetime.fromisoformat(name.removesuffix(".json"))) for name in self._names())
        return [slot for slot in found if start <= slot < end]

    def get(self, slot: int) -> T | None:
        """A damaged record counts as none, so that it never blocks the next slot."""
        with suppress(DmacError):
            return read_json(self._path(slot), self._kind)
        return None

    def newest_first(self, end: int = 2**53) -> Iterator[T]:
        return filter(None, map(self.get, reversed(self.slots(end=end))))

    def put(self, slot: int, record: T) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        write_json(path := self._path(slot), record)
        for name in self._names()[: -self._keep]:
            if name != path.name:
                (self.folder / name).unlink()
