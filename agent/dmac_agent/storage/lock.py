"""One process at a time in an owner's folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dmac_protocol.errors import DmacError, ExitStatus


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, or raise if another process has it."""
    import fcntl  # Here, so that Windows can still run the commands that start no agent.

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
