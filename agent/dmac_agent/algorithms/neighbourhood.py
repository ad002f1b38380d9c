"""An agent's place in the network: all that is public about its part in a run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.privacy.masks import nonce_of, pair_secret
from dmac_protocol.keys import KeyPair
from dmac_protocol.network import Member, Network
from dmac_topologies import metropolis_weight
from dmac_topologies.connectivity import adjacency


@dataclass(frozen=True)
class Neighbourhood:
    network: Network
    fingerprint: bytes
    parameters: Parameters
    member: Member
    peers: list[Member]
    weights: list[float]
    parent: tuple[int, ...]
    """Under the totals rule, its place among the peers; the root has none."""
    children: tuple[int, ...]

    def pair_secrets(self, key: KeyPair, secret: bytes, nonces: Sequence[bytes]) -> list[tuple[int, bytes]]:
        return [
            pair_secret(key, nonce_of(secret), bytes.fromhex(peer.public_key), nonce)
            for peer, nonce in zip(self.peers, nonces, strict=True)
        ]


def neighbourhoods_for(network: Network, parameters: Parameters, ids: Iterable[str]) -> list[Neighbourhood]:
    neighbours = adjacency(len(network.agents), network.edges())
    fingerprint = network.fingerprint()
    nodes = {name: node for node, name in enumerate(network.ids)}
    parents = parameters.tree.parents if parameters.tree else [None] * len(nodes)
    neighbourhoods = []
    for name in ids:
        node = nodes[name]
        near = neighbours[node]
        weights = [parameters.weight_scale * metropolis_weight(len(near), len(neighbours[other])) for other in near]
        parent = tuple(place for place, other in enumerate(near) if other == parents[node])
        children = tuple(place for place, other in enumerate(near) if parents[other] == node)
        member = network.agents[node]
        peers = [network.agents[other] for other in near]
        neighbourhoods.append(Neighbourhood(network, fingerprint, parameters, member, peers, weights, parent, children))
    return neighbourhoods
