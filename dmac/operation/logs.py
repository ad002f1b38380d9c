"""Where a party's log goes, and how its lines look. Every module writes to the standard `logging`."""

import logging
import sys
import time
from collections.abc import Iterable

from dmac_protocol.errors import as_sentence

_PACKAGES = ("dmac", "dmac_agent", "dmac_coordinator", "dmac_protocol")


class _PartyFormatter(logging.Formatter):
    """A service's line begins with its time and level. A command's line names only a level above INFO."""

    converter = staticmethod(time.gmtime)

    def __init__(self, party: str, is_service: bool) -> None:
        super().__init__()
        self._party = party
        self._is_service = is_service

    def format(self, record: logging.LogRecord) -> str:
        """It never adds a traceback, which may quote private values."""
        text = record.getMessage()
        if self._is_service:
            return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%SZ')} {record.levelname:7} {self._party}: {text}"
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return f"{self._party}: {level}{text}"


def log_as(party: str, level: int = logging.INFO, is_service: bool = False) -> None:
    """From now on, write this process's log to stderr under the party's name.

    Each line is one write, so parties that share a terminal do not mix theirs.
    """
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_PartyFormatter(party, is_service))
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.propagate = False
        logger.setLevel(level)


def level_for(verbose: bool) -> int:
    return logging.DEBUG if verbose else logging.INFO


def log_warnings(warnings: Iterable[str]) -> None:
    """Log each as a sentence."""
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", as_sentence(warning))
