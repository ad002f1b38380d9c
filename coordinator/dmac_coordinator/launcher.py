"""Agents as child processes on this machine."""

import os
import signal
from collections.abc import Callable, Sequence

from dmac_coordinator.children import Children
from dmac_coordinator.runlog import RunLog
from dmac_protocol.errors import VERDICTS, ExitStatus, PeerError

_SHARED_ENDINGS = (*VERDICTS, ExitStatus.PEER_LOST)


class Launcher:
    """`command(id)` starts an agent anew after a kill, since by then this process can no longer fork."""

    def __init__(
        self, serve: Callable[[str], int], command: Callable[[str], list[str]], restarts: int, log: RunLog
    ) -> None:
        self._serve, self._command, self._restarts, self._log = serve, command, restarts, log
        self._children = Children()

    def start(self, ids: Sequence[str]) -> None:
        for name in ids:
            self._adopt(self._children.fork(name, self._serve), name)

    def _adopt(self, pid: int, name: str) -> None:
        self._children.names[pid] = name
        self._log.add("launched", agent=name, pid=pid)

    def check(self) -> None:
        """Restart a killed agent if allowed. Raise if an agent has failed by its own fault."""
        for name, status in self._children.reap():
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
        self._children.stop(wait)
