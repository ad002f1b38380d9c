"""Agents as child processes on this machine."""

import os
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dmac_coordinator.children import Children
from dmac_coordinator.runlog import RunLog
from dmac_protocol.errors import VERDICTS, ExitStatus, PeerError

_SHARED_ENDINGS = (*VERDICTS, ExitStatus.PEER_LOST)


@dataclass
class Launcher:
    """Starts a run's agents, and restarts those that are killed.

    `serve(id)` is a forked agent's life. After a kill this process can no longer fork, and runs `command(id)`.
    """

    run: str
    serve: Callable[[str], int]
    command: Callable[[str], list[str]]
    restarts: int
    children: Children = field(default_factory=Children)

    def start(self, ids: Sequence[str], log: RunLog) -> None:
        self._log = log
        for name in ids:
            self._adopt(self.children.fork(name, self.serve), name)

    def _adopt(self, pid: int, name: str) -> None:
        self.children.names[pid] = name
        self._log.add("launched", agent=name, pid=pid)

    def check(self) -> None:
        """Restart a killed agent if allowed. Raise if an agent has failed by its own fault."""
        for name, status in self.children.reap():
            if status >= 0:
                if status not in _SHARED_ENDINGS:
                    code = ExitStatus(status) if status in list(ExitStatus) else ExitStatus.INTERNAL
                    raise PeerError(f"agent {name} stopped: {code.meaning}", name, code)
                continue
            self._log.add("killed", agent=name, signal=-status)
            if not self.restarts:
                cause = f"agent {name} was killed by signal {-status} ({signal.strsignal(-status)})"
                raise PeerError(f"{cause}; go on with --resume, or allow --restarts", name)
            self.restarts -= 1
            command = self.command(name)
            stdout_to_stderr = (os.POSIX_SPAWN_DUP2, 2, 1)
            self._adopt(os.posix_spawn(command[0], command, os.environ, file_actions=[stdout_to_stderr]), name)
