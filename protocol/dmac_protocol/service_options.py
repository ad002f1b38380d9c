"""What every serving party has: its options, the latest good network file, and the signal to stop."""

import logging
import os
import signal
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmac_protocol.changes import changes
from dmac_protocol.errors import DmacError
from dmac_protocol.files import version_of
from dmac_protocol.layout import NETWORK_FILE
from dmac_protocol.network import Network, load_network, with_options
from dmac_protocol.slots import Span

log = logging.getLogger(__name__)


class StopSignal:
    """SIGTERM and Ctrl-C only raise a flag, so a party stops between steps and never in the middle of one.

    A party that has a `supervisor` also stops when that process dies.
    """

    def __init__(self, supervisor: int | None = None) -> None:
        self.supervisor = supervisor
        self._is_raised = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._raise)

    def _raise(self, *_: object) -> None:
        self._is_raised = True

    def __bool__(self) -> bool:
        has_lost_supervisor = self.supervisor is not None and self.supervisor != os.getppid()
        return self._is_raised or has_lost_supervisor


@dataclass(frozen=True)
class ServeOptions:
    """The options of a party that serves. `overrides` replace keys of network.toml."""

    stop: StopSignal
    span: Span
    overrides: dict[str, Any]
    listen: str | None
    http: str | None
    keep: int
    page: str | None = None
    verbose: bool = False


class NetworkFile:
    """network.toml as it now stands. A file that turns bad leaves the last good one in force.

    `vet` raises for a network that cannot be served. Of several parties that share a log, all but one are `quiet`.
    """

    def __init__(self, system: Path, overrides: dict[str, Any], vet: Callable[[Network], object], quiet: bool) -> None:
        self._system = system
        self._overrides = overrides
        self._vet = vet
        self._quiet = quiet
        self._version = version_of(system / NETWORK_FILE)
        self.network = self._load()

    def _load(self) -> Network:
        network = with_options(load_network(self._system), self._overrides)
        self._vet(network)
        return network

    def has_changed(self) -> bool:
        """True once for each new meaning, which `network` then holds."""
        version = version_of(self._system / NETWORK_FILE)
        if version == self._version:
            return False
        self._version = version
        old = self.network
        try:
            self.network = self._load()
        except DmacError as error:
            self._tell(logging.WARNING, f"going on with the last good {NETWORK_FILE}: {error}")
            return False
        for line in changes(old, self.network):
            self._tell(logging.INFO, f"{NETWORK_FILE} changes, once the coordinator has it: {line}")
        return old != self.network

    def _tell(self, level: int, text: str) -> None:
        log.log(logging.DEBUG if self._quiet else level, "%s", text)
