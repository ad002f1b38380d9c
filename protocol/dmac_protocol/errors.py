"""Exit statuses, and the one exception that users see."""

import errno
import os
from enum import IntEnum


class ExitStatus(IntEnum):
    CONVERGED = 0
    INTERNAL = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    NOT_CONVERGED = 4
    PEER_LOST = 5
    ADDRESS = 6
    BUDGET = 7
    CANNOT_RESUME = 8
    NETWORK_DIFFERS = 9
    CHECK_FAILED = 10
    SPOILED = 11
    INTERRUPTED = 130

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]

    @property
    def word(self) -> str:
        """The `status` of results and JSON output."""
        own_word = self in (ExitStatus.CONVERGED, ExitStatus.INFEASIBLE, ExitStatus.NOT_CONVERGED)
        return self.name.lower() if own_word else "failed"


VERDICTS = (ExitStatus.CONVERGED, ExitStatus.INFEASIBLE, ExitStatus.NOT_CONVERGED, ExitStatus.SPOILED)
"""The endings that all agents reach together."""

_MEANINGS = {
    ExitStatus.CONVERGED: "the run converged, or the command did its work",
    ExitStatus.INTERNAL: "a fault in dmac or in a local solver; an agent leaves error.log in its folder",
    ExitStatus.BAD_INPUT: "a file or an option is wrong",
    ExitStatus.INFEASIBLE: "no dispatch within the limits meets the demand",
    ExitStatus.NOT_CONVERGED: "the step is unstable, or the rounds ran out",
    ExitStatus.PEER_LOST: "a peer died or stayed away",
    ExitStatus.ADDRESS: "the listening address is in use, or is not on this machine",
    ExitStatus.BUDGET: "the run would pass an owner's privacy budget, or hide it among too few",
    ExitStatus.CANNOT_RESUME: "an unfinished run cannot be resumed, because its inputs or its state changed",
    ExitStatus.NETWORK_DIFFERS: "a peer holds a different network.toml, or runs another release",
    ExitStatus.CHECK_FAILED: "verify, audit or check found a fault",
    ExitStatus.SPOILED: "the masked sums did not add up: a party sent a false value, or failed and told only its owner",
    ExitStatus.INTERRUPTED: "stopped by Ctrl-C or SIGTERM",
}


class DmacError(Exception):
    """A failure with a cause and a cure. Its text never holds a private number."""

    def __init__(self, message: str, status: ExitStatus = ExitStatus.BAD_INPUT) -> None:
        super().__init__(message)
        self.status = status


class PeerError(DmacError):
    """A failure that another agent caused."""

    def __init__(self, message: str, peer: str, status: ExitStatus = ExitStatus.PEER_LOST) -> None:
        super().__init__(message, status)
        self.peer = peer


def name_some(names: list[str], most: int = 8) -> str:
    """The first `most` names, and a count of the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def cure_for(error: OSError, usual: str = "check the path and its permissions") -> str:
    return "raise the limit, as with `ulimit -n 4096`" if error.errno in (errno.EMFILE, errno.ENFILE) else usual


def require_unix() -> None:
    if not hasattr(os, "fork"):
        raise DmacError("agents and the coordinator need Linux or macOS; on Windows, use WSL or Docker")


def as_sentence(warning: str) -> str:
    """The warning with a full stop, unless it is a question."""
    return warning if warning.endswith("?") else f"{warning}."
