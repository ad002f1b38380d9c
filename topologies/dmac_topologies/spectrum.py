"""The Laplacian I − W of the Metropolis weights, and the two eigenvalues that set the step."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmac_topologies import Edge, metropolis_weight
from dmac_topologies.connectivity import adjacency, distances

DENSE_LIMIT = 400


def _weighted(size: int, edges: Sequence[Edge]) -> tuple[NDArray[Any], NDArray[Any]]:
    ends = np.array(edges, dtype=int).reshape(-1, 2)
    degree = np.bincount(ends.ravel(), minlength=size).tolist()
    return ends, np.array([metropolis_weight(degree[i], degree[j]) for i, j in edges])


def incidence(size: int, edges: Sequence[Edge]) -> tuple[Any, NDArray[Any]]:
    """A sparse B, with +1 and −1 in each link's row, and weights w such that I − W = Bᵀ·diag(w)·B."""
    from scipy.sparse import csr_array

    ends, weights = _weighted(size, edges)
    places = np.arange(len(edges)).repeat(2), ends.ravel()
    return csr_array((np.tile([1.0, -1.0], len(edges)), places), shape=(len(edges), size)), weights


def spectrum(size: int, edges: Sequence[Edge]) -> tuple[float, float]:
    """The second smallest and the largest eigenvalue of I − W.

    For a large graph the first is an estimate, which affects only speed, and the second an upper
    bound, which keeps the iteration stable.
    """
    if size == 1:
        return 1.0, 1.0
    if size <= DENSE_LIMIT:
        ends, weights = _weighted(size, edges)
        dense = np.zeros((size, size))
        dense[ends[:, 0], ends[:, 1]] = dense[ends[:, 1], ends[:, 0]] = weights
        eigenvalues = np.linalg.eigvalsh(np.diag(dense.sum(1)) - dense)
        return float(eigenvalues[1]), float(eigenvalues[-1])

    from scipy.sparse.linalg import lobpcg

    links, weights = incidence(size, edges)
    matrix = (links.T * weights) @ links
    hops = distances(adjacency(size, edges), 0)
    guess = np.array([[float(hops[node])] for node in range(size)])
    with warnings.catch_warnings(action="ignore"):  # It warns when it stops early, as it is meant to.
        gap = lobpcg(matrix, guess, Y=np.ones((size, 1)), largest=False, maxiter=100)[0]
    return float(gap[0]), 2 * float(matrix.diagonal().max())
