"""The network among those who are present. Links are never added, so each owner keeps to the neighbours it accepted."""

import hashlib
from collections.abc import Collection

from msgspec.structs import replace

from dmac_protocol.network import Network
from dmac_topologies.connectivity import adjacency, sturdy_part, weak_cut

_EXACT_LIMIT = 100
_DIGITS = 6
"""In each half of an uncalled run's name."""


def among(network: Network, present: Collection[str]) -> Network:
    """It is not checked. The first of the others stand in for absent noise holders."""
    here = set(present)
    members = [member for member in network.agents if member.id in here]
    holders = [name for name in network.privacy.noise_holders if name in here]
    others = [member.id for member in members if member.id not in holders]
    holders += others[: len(network.privacy.noise_holders) - len(holders)]
    return replace(
        network,
        agents=members,
        essential=[name for name in network.essential if name in here],
        links=[link for link in network.links if here.issuperset(link)],
        privacy=replace(network.privacy, noise_holders=holders),
        bounds=network.bounds if len(members) == len(network.agents) else replace(network.bounds, headroom=None),
        limits=[
            replace(limit, owners=rest)
            for limit in network.limits
            if (rest := [name for name in limit.owners if name in here])
        ],
    )


def _colluders(network: Network) -> int:
    return network.privacy.colluders if network.privacy.mode in ("exact", "shared") else 0


def fewest_present(network: Network) -> int:
    """Two owners beside the colluders, if the whole network has them. It takes two to agree.

    With stand-ins it takes a majority, so that two rosters always share an owner, who knows what was last agreed.
    """
    size = len(network.agents)
    return max(min(_colluders(network) + 2, size), 2, size // 2 + 1 if network.solver.stand_ins else 0)


def fit_to_agree(network: Network, candidates: Collection[str]) -> list[str]:
    """As many of them as keep the privacy mode's promise among themselves; perhaps none."""
    smaller = among(network, candidates)
    ids = smaller.ids
    kept = [ids[node] for node in sturdy_part(len(ids), smaller.edges(), _colluders(network))]
    return kept if len(kept) >= fewest_present(network) and set(network.essential) <= set(kept) else []


def too_few(network: Network) -> str:
    essential = "an essential owner is away, or " if network.essential else ""
    return f"{essential}too few owners are present, or too few links join them"


def survives_an_absence(network: Network) -> bool:
    """Whether all the others can go on, whichever one owner is away. A large graph is judged by its degrees alone."""
    size = len(network.agents)
    edges = network.edges()
    most = _colluders(network) + 1
    if size <= fewest_present(network) or min(map(len, adjacency(size, edges))) <= most:
        return False
    return size > _EXACT_LIMIT or weak_cut(size, edges, most) is None


def uncalled_run(slot_number: int, basis: bytes) -> str:
    """The name of a run that the agents hold with no coordinator: the slot's number, and a digest of its `basis`."""
    return f"{slot_number % 16**_DIGITS:0{_DIGITS}x}{hashlib.sha256(basis).hexdigest()[:_DIGITS]}"


def is_later_uncalled_run(other: str, own: str) -> bool:
    """Whether the other run has the same basis as one's own, and is for a later slot."""
    has_same_basis = other[_DIGITS:] == own[_DIGITS:]
    return has_same_basis and other[:_DIGITS] > own[:_DIGITS]
