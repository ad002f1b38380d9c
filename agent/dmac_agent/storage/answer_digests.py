"""A digest of each answer under the totals rule, written before the answer leaves.

Two answers under one mask would give away their difference. So a step that is played again, after any kind of crash,
must repeat both its query and its answer.
"""

import errno
import os
from pathlib import Path

from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.files import sync_folder

DIGEST_BYTES = 16


class AnswerDigests:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._is_listed = False

    def close(self) -> None:
        os.close(self._file)

    def record(self, step: int, digest: bytes, durable: bool = True) -> None:
        """Write a step's digest, or raise if the step already has another.

        A digest that is not `durable` survives a kill, and perhaps not a power cut.
        """
        earlier = os.pread(self._file, DIGEST_BYTES, step * DIGEST_BYTES)
        if len(earlier) < DIGEST_BYTES or not any(earlier):  # A digest that a crash cut short was never acted on.
            if os.pwrite(self._file, digest, step * DIGEST_BYTES) != DIGEST_BYTES:
                raise OSError(errno.ENOSPC, "No space left for the digests")
        elif earlier != digest:
            raise DmacError(
                f"{self._path}: a step would now be answered otherwise than before, so the software, the machine or "
                "a neighbour's total changed; restore it, or give the run up with --fresh",
                ExitStatus.CANNOT_RESUME,
            )
        if durable:
            os.fsync(self._file)  # An earlier life may have died between its write and its sync.
        if durable and not self._is_listed:
            sync_folder(self._path.parent)
            self._is_listed = True
