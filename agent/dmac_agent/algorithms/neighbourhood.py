"""An agent's place in the network: all that is public about its part in a run."""

from collections.abc import Iterable
from dataclasses import dataclass

from dmac_agent.algorithms.parameters import Plan
from dmac_protocol.network import Member, Network
from dmac_topologies import metropolis_weight
from dmac_topologies.connectivity import adjacency


@dataclass(frozen=True)
class Seat:
    network: Network
    fingerprint: bytes
    plan: Plan
    member: Member
    peers: list[Member]
    weights: list[float]


def seats_for(network: Network, plan: Plan, ids: Iterable[str]) -> list[Seat]:
    neighbours, fingerprint = adjacency(len(network.agents), network.edges()), network.fingerprint()
    seats = []
    for member in map(network.member, ids):
        near = neighbours[network.agents.index(member)]
        weights = [plan.weight_scale * metropolis_weight(len(near), len(neighbours[other])) for other in near]
        seats.append(Seat(network, fingerprint, plan, member, [network.agents[other] for other in near], weights))
    return seats
