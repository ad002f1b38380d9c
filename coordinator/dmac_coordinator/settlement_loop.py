"""The operator's part in a settlement: it hears how each owner ended, and the community's sums if all allow it."""

from collections.abc import Callable
from pathlib import Path

from dmac_protocol.errors import DmacError, ExitStatus, PeerError, name_some
from dmac_protocol.host import THIS_MACHINE
from dmac_protocol.keys import load_key
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.messages import WIRE, Settled, Sums, decode_settled, encode
from dmac_protocol.network import Network
from dmac_protocol.settlement_terms import OTHER_TERMS, Terms
from dmac_protocol.versions import other_version

_TICK = 0.05
_LAST_WORDS = 3.0
"""Seconds for which the others are still heard, once one owner has failed."""


def hear_settlement(
    system: Path, network: Network, terms: Terms, listen: str | None, have_all_left: Callable[[], bool] = lambda: False
) -> Sums | None:
    """Wait for every owner's word. Returns the sums if all have sent the same, and raises if nothing was settled."""
    key = load_key(coordinator_folder(system), network.coordinator.public_key)
    fingerprint = terms.fingerprint(network)
    answer = encode(Settled(WIRE, fingerprint, ExitStatus.CONVERGED, None, None))
    clock = THIS_MACHINE.clock
    deadline = clock.steady() + 2 * network.solver.patience
    heard: dict[str, Settled] = {}
    with THIS_MACHINE.open_station(key, network.agents, fingerprint) as station:
        links = station.to_agents(listen or network.coordinator.address)
        while len(heard) < len(network.agents) and clock.steady() < deadline and not have_all_left():
            links.check()
            for name, data in links.receive(1, _TICK):
                if message := decode_settled(data):
                    heard[name] = message
                    links.send(answer, name)
                if message and message.code:
                    deadline = min(deadline, clock.steady() + _LAST_WORDS)
    _require_same_terms(fingerprint, heard)
    _require_settled(network, heard)
    sums = {each.sums for each in heard.values()}
    return sums.pop() if len(sums) == 1 else None


def _require_same_terms(fingerprint: bytes, heard: dict[str, Settled]) -> None:
    if others := [name for name, each in heard.items() if each.fingerprint != fingerprint]:
        cause = other_version(fingerprint, heard[others[0]].fingerprint) or OTHER_TERMS
        raise PeerError(f"{name_some(others)} {cause}", others[0], ExitStatus.NETWORK_DIFFERS)


def _require_settled(network: Network, heard: dict[str, Settled]) -> None:
    failed = sorted(name for name, each in heard.items() if each.code)
    by_own_fault = [name for name in failed if heard[name].culprit is None]
    if failed:
        first = (by_own_fault or failed)[0]  # An owner's own fault comes before the word of those who only lost it.
        code = heard[first].code
        if len(by_own_fault) == len(network.agents):
            raise DmacError("nothing was settled, and each owner was told why", code)
        culprit = heard[first].culprit or first
        raise PeerError(f"nothing was settled, since {culprit} stopped: {code.meaning}", culprit, code)
    if silent := [name for name in network.ids if name not in heard]:
        raise PeerError(f"no word came from {name_some(silent)}; start the coordinator before the owners", silent[0])
