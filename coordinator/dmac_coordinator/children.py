"""Parties as forked child processes, so that libraries load once."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable

from dmac_protocol.errors import ExitStatus

_GRACE = 2.0
_STOPPING = {signal.SIGINT, signal.SIGTERM}


class Children:
    """The children of this process.

    A process that forks must have no socket or thread yet, and must have read no private file and no key.
    """

    def __init__(self) -> None:
        self.names: dict[int, str] = {}
        """The living children's names, by process id."""

    def fork(self, name: str, serve: Callable[[str], int]) -> int:
        """Start a child, and return its process id. `serve(name)` is its whole life, and returns its exit status."""
        sys.stdout.flush()
        sys.stderr.flush()
        gc.freeze()  # Otherwise each child's collector would touch, and so copy, every shared page.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
        try:
            if pid := os.fork():
                self.names[pid] = name
                return pid
            status = int(ExitStatus.INTERNAL)
            try:
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPPING)
                status = serve(name)
                sys.stderr.flush()
            finally:
                os._exit(status)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPPING)

    def reap(self) -> list[tuple[str, int]]:
        """The children that have ended, each with its exit status or, below 0, the signal that killed it."""
        ended = []
        for pid in list(self.names):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                ended.append((self.names.pop(pid), os.waitstatus_to_exitcode(status)))
        return ended

    def stop(self, wait: float) -> None:
        """Give them `wait` seconds to leave, then end them. None is left behind."""
        previous = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
        for seconds, then in ((wait, signal.SIGTERM), (_GRACE, signal.SIGKILL)):
            deadline = time.monotonic() + seconds
            while self.names and time.monotonic() < deadline:
                time.sleep(0.005)
                self.reap()
            for pid in self.names:
                os.kill(pid, then)
        for pid in self.names:
            os.waitpid(pid, 0)
        self.names.clear()
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
