"""The named graphs."""

import math
import random

import networkx as nx

from dmac_topologies import MAX_EDGES, NAMES, Edge, TopologyError
from dmac_topologies.spectrum import DENSE_LIMIT, spectrum

_CANDIDATES = 12


def build(name: str, size: int, seed: int) -> list[Edge]:
    """The links of the named graph on `size` nodes."""
    if name not in NAMES:
        raise TopologyError(f"no topology is called {name!r}; choose one of {', '.join(NAMES)}, or a file")
    if name == "line" or size < 3:
        return _edges(nx.path_graph(size))
    if name == "ring-random":
        return _ring_random(size, random.Random(seed))
    if name == "ring":
        return _edges(nx.cycle_graph(size))
    if name == "star":
        return _edges(nx.star_graph(size - 1))
    if name == "grid":
        columns = math.ceil(math.sqrt(size))
        lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(columns, columns), ordering="sorted")
        return _edges(lattice.subgraph(range(size)))
    if name == "small-world" and size > 4:
        return _edges(nx.connected_watts_strogatz_graph(size, 4, 0.3, seed=seed))
    if size * (size - 1) // 2 > MAX_EDGES:
        raise TopologyError(f"a complete graph on {size} agents passes {MAX_EDGES:,} links; use ring-random")
    return _edges(nx.complete_graph(size))


def _ring_random(size: int, rng: random.Random) -> list[Edge]:
    """A ring plus a second ring in random order: an expander in which no agent has over four links."""

    def candidate() -> list[Edge]:
        orders = list(range(size)), rng.sample(range(size), size)
        pairs = (sorted((order[i - 1], order[i])) for order in orders for i in range(size))
        return sorted({(low, high) for low, high in pairs})

    if size > DENSE_LIMIT:
        return candidate()
    return max((candidate() for _ in range(_CANDIDATES)), key=lambda edges: spectrum(size, edges)[0])


def _edges(graph: "nx.Graph[int]") -> list[Edge]:
    return sorted((min(edge), max(edge)) for edge in graph.edges)
