"""A shallow spanning tree, the same for everyone who holds the same links."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmac_topologies import Edge
from dmac_topologies.connectivity import adjacency, distances

_EVERY_ROOT_LIMIT = 200


@dataclass(frozen=True)
class Tree:
    parents: list[int | None]
    """None for the root."""
    depth: int


def spanning_tree(size: int, edges: Sequence[Edge]) -> Tree:
    """Shortest paths to the most central node; in a large graph, to the best of a few."""
    neighbours = adjacency(size, edges)
    roots = range(size) if size <= _EVERY_ROOT_LIMIT else _likely_centres(neighbours)
    hops = min((distances(neighbours, root) for root in roots), key=lambda found: max(found.values()))
    parents = [next((near for near in neighbours[node] if hops[near] < hops[node]), None) for node in range(size)]
    return Tree(parents, max(hops.values()))


def _likely_centres(neighbours: Sequence[Sequence[int]]) -> list[int]:
    """The best-linked node, and the one nearest to three that lie far apart."""
    nodes = range(len(neighbours))
    hub = max(nodes, key=lambda node: len(neighbours[node]))
    sweeps = [distances(neighbours, hub)]
    for _ in range(3):
        sweeps.append(
            distances(neighbours, max(nodes, key=lambda node: min(hops[node] for hops in sweeps[1:] or sweeps)))
        )
    return [hub, min(nodes, key=lambda node: max(hops[node] for hops in sweeps[1:]))]
