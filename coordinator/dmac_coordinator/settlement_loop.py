"""The operator's part in a settlement: it hears how each owner ended, and the community's sums if all allow it."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from dmac_coordinator.coordinator_socket import CoordinatorSocket
from dmac_protocol.errors import DmacError, ExitStatus, PeerError, name_some
from dmac_protocol.keys import load_key
from dmac_protocol.layout import coordinator_folder
from dmac_protocol.messages import WIRE, Settled, Sums, decode_settled
from dmac_protocol.network import Network
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.sockets import open_sockets

_TICK = 0.05
_LAST_WORDS = 3.0


def hear_settlement(
    system: Path, network: Network, terms: Terms, listen: str | None, have_all_left: Callable[[], bool] = lambda: False
) -> Sums | None:
    key, fingerprint = load_key(coordinator_folder(system), network.coordinator.public_key), terms.fingerprint(network)
    heard, deadline = dict[str, Settled](), time.monotonic() + 2 * network.solver.patience
    with (
        open_sockets(key, [member.public_key for member in network.agents], fingerprint) as factory,
        closing(CoordinatorSocket(factory, listen or network.coordinator.address, network.ids)) as socket,
    ):
        while len(heard) < len(network.agents) and time.monotonic() < deadline and not have_all_left():
            socket.reopen_if_flooded()
            if (received := socket.receive(_TICK)) and (message := decode_settled(received[1])):
                heard[received[0]] = message
                socket.send(Settled(WIRE, fingerprint, ExitStatus.CONVERGED, None, None), [received[0]])
                deadline = min(deadline, time.monotonic() + _LAST_WORDS) if message.code else deadline
    return _outcome(network, fingerprint, heard)


def _outcome(network: Network, fingerprint: bytes, heard: dict[str, Settled]) -> Sums | None:
    if others := [name for name, each in heard.items() if each.fingerprint != fingerprint]:
        cause = "another network.toml, --start, --slots, --price or --fee"
        raise PeerError(f"{name_some(others)} has {cause}; give all the same", others[0], ExitStatus.NETWORK_DIFFERS)
    # An owner's own fault comes before the word of those who only lost it.
    failed = sorted((each.culprit is not None, name) for name, each in heard.items() if each.code)
    if failed:
        name, code = heard[failed[0][1]].culprit or failed[0][1], heard[failed[0][1]].code
        if sum(not is_told for is_told, _ in failed) == len(network.agents):
            raise DmacError("nothing was settled, and each owner was told why", code)
        raise PeerError(f"nothing was settled, since {name} stopped: {code.meaning}", name, code)
    if silent := [name for name in network.ids if name not in heard]:
        raise PeerError(f"no word came from {name_some(silent)}; start the coordinator before the owners", silent[0])
    sums = {each.sums for each in heard.values()}
    return sums.pop() if len(sums) == 1 else None
