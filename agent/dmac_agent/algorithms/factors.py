"""A grid's power transfer distribution factors, for the watched branches alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmac_agent.arrays import Array
from dmac_protocol.errors import DmacError
from dmac_protocol.grid_schema import GridModel

_NOISE = 1e-12


def transfer_factors(grid: GridModel) -> tuple[Array, Array]:
    """Watched branches × buses: the flow for each MW fed in at a bus and taken at its island's reference.

    And each one's flow when nothing is fed in, which phase shifters drive.
    """
    place, wanted = {bus: at for at, bus in enumerate(grid.buses)}, set(grid.watched or ())
    watched = [row for row, branch in enumerate(grid.branches) if branch.number in wanted]
    factors = np.zeros((len(watched), len(place)))
    if not watched:
        return factors, np.zeros(0)
    ends = [place[bus] for branch in grid.branches for bus in (branch.start, branch.end)]
    count = len(grid.branches)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), ends)), (count, len(place)))
    susceptance = 1 / np.array([branch.reactance for branch in grid.branches])
    to_flows = sparse.csr_array(sparse.diags_array(susceptance) @ incidence)
    free = np.array([at for island in grid.islands() for at in island[1:]], int)
    try:
        solver = splu(sparse.csc_array(sparse.csr_array(incidence.T @ to_flows)[free][:, free]))
    except RuntimeError:
        raise DmacError(
            "network.toml: grid.branches: the reactances cancel, so no flow follows; correct them"
        ) from None
    factors[:, free] = solver.solve(to_flows[watched][:, free].toarray().T).T
    factors[np.abs(factors) < _NOISE] = 0.0
    driven = -grid.base_mva * susceptance * np.radians([branch.shift for branch in grid.branches])
    return factors, driven[watched] - factors @ (incidence.T @ driven)
