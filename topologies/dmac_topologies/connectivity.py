"""Reach and cuts. The common checks avoid networkx, which would add half again to an agent's memory."""

from collections.abc import Sequence

from dmac_topologies import Edge

_EXACT_DIAMETER_LIMIT = 1000


def adjacency(size: int, edges: Sequence[Edge]) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for first, second in edges:
        neighbours[first].append(second)
        neighbours[second].append(first)
    return neighbours


def distances(neighbours: Sequence[Sequence[int]], source: int) -> dict[int, int]:
    """Hops from `source` to each node that it reaches."""
    hops = {source: 0}
    queue = [source]
    for node in queue:
        for other in neighbours[node]:
            if other not in hops:
                hops[other] = hops[node] + 1
                queue.append(other)
    return hops


def parts(size: int, edges: Sequence[Edge]) -> list[list[int]]:
    """The connected components."""
    neighbours = adjacency(size, edges)
    seen: set[int] = set()
    found = []
    for node in range(size):
        if node not in seen:
            found.append(sorted(distances(neighbours, node)))
            seen.update(found[-1])
    return found


def diameter(size: int, edges: Sequence[Edge]) -> int:
    """The most hops between two nodes of a connected graph; an upper bound for a large one."""
    neighbours = adjacency(size, edges)
    if size > _EXACT_DIAMETER_LIMIT:
        return min(size - 1, 2 * max(distances(neighbours, size // 2).values()))
    return max(max(distances(neighbours, node).values()) for node in range(size))


def weak_cut(size: int, edges: Sequence[Edge], most: int) -> list[int] | None:
    """At most `most` nodes whose removal splits a connected graph, or None if there are none."""
    if most == 0 or len(edges) == size * (size - 1) // 2:
        return None
    if most == 1:
        return _articulation_point(adjacency(size, edges))

    import networkx as nx

    cut = nx.minimum_node_cut(nx.Graph(list(edges)))
    return sorted(cut) if len(cut) <= most else None


def sturdy_part(size: int, edges: Sequence[Edge], most: int) -> list[int]:
    """Nodes that stay connected without any `most` of them: the larger side is kept at each weak cut."""
    nodes = _largest_part(list(range(size)), edges)
    while cut := weak_cut(len(nodes), _between(nodes, edges), most):
        cut = [nodes[place] for place in cut]
        nodes = _largest_part(sorted(cut + _largest_part(sorted(set(nodes) - set(cut)), edges)), edges)
    return nodes


def _between(nodes: list[int], edges: Sequence[Edge]) -> list[Edge]:
    places = {node: place for place, node in enumerate(nodes)}
    return [(places[first], places[second]) for first, second in edges if first in places and second in places]


def _largest_part(nodes: list[int], edges: Sequence[Edge]) -> list[int]:
    return [nodes[place] for place in max(parts(len(nodes), _between(nodes, edges)), key=len, default=[])]


def _articulation_point(neighbours: Sequence[Sequence[int]]) -> list[int] | None:
    """Hopcroft and Tarjan's depth-first search, without recursion."""
    order, low = {0: 0}, {0: 0}
    path = [(0, iter(neighbours[0]))]
    while path:
        node, unexplored = path[-1]
        other = next(unexplored, None)
        if other is None:
            path.pop()
            if len(path) == 1:  # The root cuts the graph if its first subtree left nodes unreached.
                return [0] if len(order) < len(neighbours) else None
            parent = path[-1][0]
            if low[node] >= order[parent]:
                return [parent]
            low[parent] = min(low[parent], low[node])
        elif other in order:
            low[node] = min(low[node], order[other])
        else:
            order[other] = low[other] = len(order)
            path.append((other, iter(neighbours[other])))
    return None
