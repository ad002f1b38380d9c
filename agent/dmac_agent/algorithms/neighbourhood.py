"""An agent's place in the network: all that is public about its part in a run."""

from collections.abc import Iterable
from dataclasses import dataclass

from dmac_agent.algorithms.parameters import Parameters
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


def neighbourhoods_for(network: Network, parameters: Parameters, ids: Iterable[str]) -> list[Neighbourhood]:
    neighbours, fingerprint = adjacency(len(network.agents), network.edges()), network.fingerprint()
    neighbourhoods = []
    for member in map(network.member, ids):
        near = neighbours[network.agents.index(member)]
        weights = [parameters.weight_scale * metropolis_weight(len(near), len(neighbours[other])) for other in near]
        neighbourhoods.append(
            Neighbourhood(network, fingerprint, parameters, member, [network.agents[other] for other in near], weights)
        )
    return neighbourhoods
