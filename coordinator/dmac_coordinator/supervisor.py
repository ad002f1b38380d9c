"""Keeps the service's parties running on one machine. It has no socket and no key, so it can always fork."""

import logging
import time
from collections.abc import Callable

from dmac_coordinator.children import Children
from dmac_protocol.links import COORDINATOR
from dmac_protocol.service_options import StopSignal

_TICK = 0.1
_RESTART_SECONDS = 0.5
_LAST_WORD_SECONDS = 2.0

log = logging.getLogger(__name__)


def supervise(ids: Callable[[], list[str]], serve: Callable[[str], int], stop: StopSignal) -> dict[str, int]:
    """Run each party as a child, until no agent is left or the signal comes.

    A party that is killed comes back; one that gives a reason does not.
    `ids()` gives the network's agents as they now are. Returns the exit status of each party that gave a reason.
    """
    children = Children()
    ended: dict[str, int] = {}
    start_at: dict[str, float] = {}
    try:
        while not stop:
            for name, status in children.reap():
                if status < 0:
                    log.warning("%s was killed by signal %d, and is started again", name or "the coordinator", -status)
                    start_at[name] = time.monotonic() + _RESTART_SECONDS
                else:
                    ended[name] = status
            members = ids()
            ended = {name: status for name, status in ended.items() if name in members or name == COORDINATOR}
            if ended.get(COORDINATOR) or ended.keys() >= set(members):
                break
            for name in {COORDINATOR, *members} - ended.keys() - set(children.names.values()):
                if time.monotonic() > start_at.get(name, 0.0):
                    children.fork(name, serve)
            time.sleep(_TICK)
    finally:
        children.stop(0.0 if stop or any(ended.values()) else _LAST_WORD_SECONDS)
    return {name: status for name, status in ended.items() if status}
