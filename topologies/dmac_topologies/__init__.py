"""Communication graphs, their mixing weights and their spectra. Nodes are numbered from 0."""

Edge = tuple[int, int]

NAMES = ("ring-random", "ring", "line", "star", "complete", "grid", "small-world")
MAX_EDGES = 1_000_000


class TopologyError(ValueError):
    """A graph that cannot be built or used."""


def metropolis_weight(degree: int, other_degree: int) -> float:
    """The weight of a link. Each node keeps what is left of 1, so the matrix is doubly stochastic."""
    return 1.0 / (1 + max(degree, other_degree))
