"""An owner's cost written in Python."""

import sys
import traceback
import types
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path

import numpy as np

from dmac_agent.arrays import Array, CostFunction
from dmac_agent.units.base.matrices import Matrix, Smooth, diagonal
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes
from dmac_protocol.layout import AGENT_FILE


def _describe(error: BaseException, path: Path) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    line = error.lineno if isinstance(error, SyntaxError) else next(reversed(lines), None)
    return type(error).__name__ + (f" at line {line}" if line else "")


@lru_cache(maxsize=256)
def _executed(path: Path, source: bytes) -> types.ModuleType:
    """A file runs once, however many blocks and results use it."""
    module = types.ModuleType("owner_cost")
    module.__file__ = str(path)
    with redirect_stdout(sys.stderr):  # It may print, and stdout may be promised to JSON.
        exec(compile(source, path, "exec"), module.__dict__)
    return module


def load_cost(folder: Path, reference: str) -> CostFunction:
    """The function that `file.py:name` names. Its exceptions are reported by type and line: their text is private."""
    place = f"{folder / AGENT_FILE}: python"
    path, name = folder / reference.rpartition(":")[0], reference.rpartition(":")[2]
    if path.suffix != ".py":
        raise DmacError(f"{place}: write file.py:function, with the file in the agent's folder")
    source = read_bytes(path)
    try:
        function = getattr(_executed(path, source), name)
    except (Exception, SystemExit) as error:
        raise DmacError(f"{place}: loading {reference} raised {_describe(error, path)}; mend the file") from None

    def cost(x: Array) -> tuple[float, Array]:
        try:
            with redirect_stdout(sys.stderr):
                value, gradient = function(x.copy())
            return float(np.asarray_chkfinite(value)), np.asarray_chkfinite(gradient, float).reshape(x.shape)
        except (Exception, SystemExit) as error:
            raise DmacError(
                f"{place}: calling {reference} raised {_describe(error, path)}; "
                "it must return a finite cost and gradient everywhere within the limits"
            ) from None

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
        (value, gradient), move = shifted(here), there - here
        least = value + gradient @ move + curvature / 2 * move @ move
        if shifted(there)[0] < least - 1e-9 * (abs(value) + abs(least)):
            raise DmacError(
                f"{folder / AGENT_FILE}: python: the cost is less convex than `curvature` says, or its "
                "gradient is wrong; correct the function, or lower curvature"
            )
    return Smooth(shifted, hessian, diagonal(np.full(len(width), curvature)))
