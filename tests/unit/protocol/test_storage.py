"""Files under power cuts and full disks."""

import errno
import os
from pathlib import Path

import pytest
from msgspec import Struct

from dmac_protocol import slot_store
from dmac_protocol.keys import create_key


def test_a_first_key_is_on_disk_with_its_folders_before_it_is_used(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr("os.fsync", lambda handle: synced.append(os.fstat(handle).st_ino))
    create_key(folder := tmp_path / "agents" / "a")
    assert synced == [path.stat().st_ino for path in (folder / "secret.key", folder, folder.parent, tmp_path)]


class Record(Struct):
    format: int = 1


def test_a_full_disk_costs_the_oldest_records_and_not_the_service(tmp_path, monkeypatch):
    store, write = slot_store.SlotStore(tmp_path, Record, keep=100), slot_store.write_json

    def on_a_small_disk(path: Path, record):
        if len(list(tmp_path.iterdir())) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, record)

    monkeypatch.setattr(slot_store, "write_json", on_a_small_disk)
    room = 30
    for slot in range(60):
        store.put(1000 * slot, Record())
    assert store.slots()[-20:] == list(range(40_000, 60_000, 1000))
    room = 0
    with pytest.raises(OSError, match="No space"):
        for _ in range(9):
            store.put(60_000, Record())
    assert store.slots()[-2:] == [58_000, 59_000]
