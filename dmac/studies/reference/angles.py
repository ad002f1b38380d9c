"""A grid's flows from its bus angles. The agents use transfer factors instead."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dmac_agent.arrays import Array
from dmac_protocol.grid_schema import GridModel


def branch_flows(grid: GridModel, injections: Mapping[int | None, Array], periods: int) -> Array:
    """The flows as branches × periods, in MW. What an island leaves unbalanced is taken at its reference bus."""
    place = {bus: at for at, bus in enumerate(grid.buses)}
    start, end = np.array([(place[each.start], place[each.end]) for each in grid.branches], np.intp).reshape(-1, 2).T
    gain = np.array([grid.base_mva / branch.reactance for branch in grid.branches])
    shift = np.radians([branch.shift for branch in grid.branches])
    fed = np.array([injections.get(bus, np.zeros(periods)) for bus in grid.buses])
    np.add.at(fed, start, (gain * shift)[:, None])
    np.add.at(fed, end, -(gain * shift)[:, None])
    entries = np.concatenate([gain, gain, -gain, -gain]), (np.r_[start, end, start, end], np.r_[start, end, end, start])
    admittance = sparse.csr_array(entries, shape=(len(place), len(place)))
    angles = np.zeros_like(fed)
    free = [at for island in grid.islands() for at in island[1:]]
    if free:
        angles[free] = spsolve(sparse.csc_array(admittance[free][:, free]), fed[free]).reshape(len(free), periods)
    return np.asarray(gain[:, None] * (angles[start] - angles[end] - shift[:, None]))
