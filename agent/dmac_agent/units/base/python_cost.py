"""An owner's cost written in Python."""

from pathlib import Path

import numpy as np

from dmac_agent.arrays import Array, CostFunction
from dmac_agent.units.base.matrices import Matrix, Smooth, diagonal
from dmac_agent.user_code import guarded, member_of
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE


def load_cost(folder: Path, reference: str) -> CostFunction:
    """The function that `file.py:name` names."""
    place = f"{folder / AGENT_FILE}: python"
    path = folder / reference.rpartition(":")[0]
    name = reference.rpartition(":")[2]
    if path.suffix != ".py":
        raise DmacError(f"{place}: write file.py:function, with the file in the agent's folder")
    function = member_of(path, name, place)
    cure = "it must return a finite cost and gradient everywhere within the limits"

    def cost(x: Array) -> tuple[float, Array]:
        with guarded(path, f"{place}: calling {reference}", cure):
            value, gradient = function(x.copy())
            return float(np.asarray_chkfinite(value)), np.asarray_chkfinite(gradient, float).reshape(x.shape)

    return cost


def smooth_term(cost: CostFunction, lows: Array, width: Array, curvature: float, folder: Path) -> Smooth:
    def shifted(u: Array) -> tuple[float, Array]:
        return cost(lows + u)

    def hessian(u: Array) -> Matrix:
        steps = 1e-6 * width * np.where(u < width / 2, 1, -1)
        here = shifted(u)[1]
        moves = zip(np.diag(steps), steps, strict=True)
        rows = np.array([(shifted(u + move)[1] - here) / (step or 1) for move, step in moves])
        values, vectors = np.linalg.eigh((rows + rows.T) / 2)
        return Matrix((vectors * np.maximum(values, curvature)) @ vectors.T)

    # A spot check: between any two points, a convex cost lies above its tangent by its curvature.
    for here, there in np.random.default_rng(0).random((50, 2, len(width))) * width:
        value, gradient = shifted(here)
        move = there - here
        least = value + gradient @ move + curvature / 2 * move @ move
        if shifted(there)[0] < least - 1e-9 * (abs(value) + abs(least)):
            raise DmacError(
                f"{folder / AGENT_FILE}: python: the cost is less convex than `curvature` says, or its "
                "gradient is wrong; correct the function, or lower curvature"
            )
    return Smooth(shifted, hessian, diagonal(np.full(len(width), curvature)))
