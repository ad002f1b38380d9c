"""What an agent sent and heard in each round, written before it speaks again.

A write reaches the kernel at once, so it survives SIGKILL with no fsync. Records have one size and
a checksum, so a torn one is dropped and any round can be read back without an index.
"""

import errno
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import GenericAlias
from typing import Any, Generic, TypeVar

import msgspec

from dmac_protocol.messages import Round, Sum, encode, peer_bytes

M = TypeVar("M", Round, Sum)

_HEAD = struct.Struct("<II")
_RECENT = 4
_HOLE = 65_536
"""So much padding is not written, and takes no room on disk."""


def record_size(neighbours: int, width: int, kind: type[Round | Sum] = Round, matrix_rows: int = 0) -> int:
    """Room for the longest encoding of a round's messages."""
    sums = 2 * peer_bytes(width, matrix_rows) + 18 * neighbours
    return _HEAD.size + 5 + ((neighbours + 1) * (36 + 18 * width) if kind is Round else sums)


class Journal(Generic[M]):
    """A run's rounds on disk. Record 0 holds the neighbours' nonces, and record k + 1 round k.

    A round is the agent's own message, and then its neighbours' or, under the totals rule, the total.
    """

    def __init__(self, path: Path, neighbours: int, width: int, kind: type[M], matrix_rows: int = 0) -> None:
        self._size = record_size(neighbours, width, kind, matrix_rows)
        self._decode: Callable[[bytes], list[M]] = msgspec.msgpack.Decoder(GenericAlias(list, kind)).decode
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)

    def close(self) -> None:
        os.close(self._file)

    def append(self, record: list[M] | list[bytes]) -> None:
        body = encode(record)
        data = _HEAD.pack(len(body), zlib.crc32(body)) + body
        if self._size - len(data) < _HOLE:
            data = data.ljust(self._size, b"\0")
        if os.write(self._file, data) != len(data):
            raise OSError(errno.ENOSPC, "No space left for the journal")
        if len(data) < self._size:
            os.ftruncate(self._file, os.fstat(self._file).st_size + self._size - len(data))

    def sync(self) -> None:
        os.fsync(self._file)

    def _body(self, index: int) -> bytes | None:
        """A record's content, or None if it is missing, short or fails its checksum."""
        data = os.pread(self._file, self._size, index * self._size)
        if len(data) < self._size:
            return None
        length, checksum = _HEAD.unpack_from(data)
        body = data[_HEAD.size : _HEAD.size + length]
        return body if length and zlib.crc32(body) == checksum else None

    def has_a_hole(self) -> bool:
        """Whether a record of full size is bad. A kill cannot cause that: it leaves at most a short last record."""
        return any(self._body(index) is None for index in range(os.fstat(self._file).st_size // self._size))

    def nonces(self) -> list[bytes] | None:
        """The neighbours' nonces. If their record is not whole, the journal is emptied."""
        body = self._body(0)
        if body is None:
            os.ftruncate(self._file, 0)
            return None
        return msgspec.msgpack.decode(body, type=list[bytes])

    def round(self, number: int) -> list[M] | None:
        body = self._body(number + 1)
        return None if body is None else self._decode(body)

    def replay(self) -> Iterator[list[M]]:
        """Every whole round. What follows the last of them is cut off."""
        number = 0
        while record := self.round(number):
            yield record
            number += 1
        os.ftruncate(self._file, (number + 1) * self._size)


class RecentRounds(Generic[M]):
    """In place of a journal, for a run that is never resumed. A neighbour is then at most a round behind."""

    def __init__(self) -> None:
        self._records: dict[int, Any] = {}
        self._count = 0

    def append(self, record: list[M] | list[bytes]) -> None:
        self._records[self._count] = record
        self._count += 1
        self._records.pop(self._count - _RECENT, None)

    def nonces(self) -> None:
        return None

    def round(self, number: int) -> list[M] | None:
        return self._records.get(number + 1)

    def replay(self) -> Iterator[list[M]]:
        return iter(())
