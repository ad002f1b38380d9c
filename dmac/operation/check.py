"""Whether an owner's peers can be reached, know its key, and hold the same network file."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_protocol.addresses import endpoint
from dmac_protocol.keys import KeyPair, load_key
from dmac_protocol.layout import agent_folder
from dmac_protocol.links.sockets import SAME_NETWORK, probe_key, secure_client
from dmac_protocol.network import Member, Party
from dmac_protocol.resolver import Resolver, answers
from dmac_protocol.versions import KNOWN, stamped

ADVICE = {
    "ok": "reachable, with the right key and the same network file",
    "unreachable": "nothing answers at its address; is it started, does its name resolve, and is its port open?",
    "wrong_key": "what answers does not hold the public key in your network.toml; compare its card",
    "different_release": "it runs release 1 or 2 of diff-dmac, which work with no later one; it must upgrade",
    "different_network": "it has another network.toml, other options or a later protocol; ask the operator",
}


def check_peers(system: Path, neighbourhood: Neighbourhood, timeout: float | None) -> list[dict[str, str]]:
    """One finding, a key of ADVICE, for the coordinator and for each neighbour. No timeout checks the own key alone."""
    load_key(agent_folder(system, neighbourhood.member.id), neighbourhood.member.public_key)
    if timeout is None:
        return []
    parties: list[tuple[str, Party | Member, int]] = [("coordinator", neighbourhood.network.coordinator, zmq.DEALER)]
    parties += [(peer.id, peer, zmq.PUSH) for peer in neighbourhood.peers]
    own_version = neighbourhood.network.protocol
    digest = neighbourhood.network.digest()

    def finding_of(party: Party | Member, kind: int) -> str:
        for version in reversed(KNOWN):
            finding = _examine(party, kind, probe_key(stamped(digest, version)), timeout)
            if finding != "different_network":
                return "different_release" if finding == "ok" and version != own_version else finding
        return finding

    with ThreadPoolExecutor(32) as pool:
        findings = pool.map(lambda each: finding_of(*each[1:]), parties)
        return [
            {"peer": name, "address": party.address, "finding": finding, "advice": ADVICE[finding]}
            for (name, party, _), finding in zip(parties, findings, strict=True)
        ]


def _examine(party: Party | Member, kind: int, probe: KeyPair, timeout: float) -> str:
    """The probe key is refused either way, and the refusal's code tells whether the files match.

    The file lists this owner's key, so a peer that holds the same file admits it.
    """
    resolver = Resolver(party.address)
    resolver.refresh(timeout)
    if resolver.found is None or not answers(resolver.found, timeout):
        return "unreachable"
    target, ipv6 = endpoint(resolver.found)
    with zmq.Context() as context, context.socket(kind) as client:
        client.linger, client.ipv6 = 0, ipv6
        secure_client(client, probe, party.public_key)
        with client.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED) as monitor:
            client.connect(target)
            deadline, dropped = time.monotonic() + timeout, 0
            while dropped < 3 and monitor.poll(max(int(1000 * (deadline - time.monotonic())), 0)):
                event = recv_monitor_message(monitor)
                if event["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    return "ok" if event["value"] == SAME_NETWORK else "different_network"
                dropped += 1
    return "wrong_key"
