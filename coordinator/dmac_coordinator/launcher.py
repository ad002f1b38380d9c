"""Agents as child processes on this machine."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence

from dmac_coordinator.runlog import RunLog
from dmac_protocol.errors import VERDICTS, ExitStatus, PeerError

_GRACE = 2.0
_SHARED_ENDINGS = (*VERDICTS, ExitStatus.PEER_LOST)


class Launcher:
    """Forks each agent, so that libraries load once. The caller must have read no private file and no key.

    `serve(id)` is the child's whole life and returns its exit status. `command(id)` starts the same
    agent anew after a kill: by then this process has sockets and threads, which do not survive a fork.
    """

    def __init__(
        self, serve: Callable[[str], int], command: Callable[[str], list[str]], restarts: int, log: RunLog
    ) -> None:
        self._serve, self._command, self._restarts, self._log = serve, command, restarts, log
        self._children: dict[int, str] = {}

    def start(self, ids: Sequence[str]) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        gc.freeze()  # Otherwise each child's collector would touch, and so copy, every shared page.
        stopping = {signal.SIGINT, signal.SIGTERM}
        signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
        try:
            for name in ids:
                if pid := os.fork():
                    self._adopt(pid, name)
                    continue
                status = int(ExitStatus.INTERNAL)
                try:
                    signal.signal(signal.SIGINT, signal.SIG_IGN)
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)
                    signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping)
                    status = self._serve(name)
                    sys.stderr.flush()
                finally:
                    os._exit(status)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping)

    def _adopt(self, pid: int, name: str) -> None:
        self._children[pid] = name
        self._log.add("launched", agent=name, pid=pid)

    def _reap(self) -> list[tuple[str, int]]:
        ended = []
        for pid in list(self._children):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                ended.append((self._children.pop(pid), os.waitstatus_to_exitcode(status)))
        return ended

    def check(self) -> None:
        """Restart a killed agent if allowed. Raise if an agent has failed by its own fault."""
        for name, status in self._reap():
            if status >= 0:
                if status not in _SHARED_ENDINGS:
                    code = ExitStatus(status) if status in list(ExitStatus) else ExitStatus.INTERNAL
                    raise PeerError(f"agent {name} stopped: {code.meaning}", name, code)
                continue
            self._log.add("killed", agent=name, signal=-status)
            if not self._restarts:
                cause = f"agent {name} was killed by signal {-status} ({signal.strsignal(-status)})"
                raise PeerError(f"{cause}; go on with --resume, or allow --restarts", name)
            self._restarts -= 1
            command, stdout_to_stderr = self._command(name), (os.POSIX_SPAWN_DUP2, 2, 1)
            self._adopt(os.posix_spawn(command[0], command, os.environ, file_actions=[stdout_to_stderr]), name)

    def stop(self, wait: float) -> None:
        """Give the agents `wait` seconds to leave, then end them. None is left behind."""
        previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        for seconds, then in ((wait, signal.SIGTERM), (_GRACE, signal.SIGKILL)):
            deadline = time.monotonic() + seconds
            while self._children and time.monotonic() < deadline:
                time.sleep(0.005)
                self._reap()
            for pid in self._children:
                os.kill(pid, then)
        for pid in self._children:
            os.waitpid(pid, 0)
        self._children.clear()
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
