"""The type of numpy's arrays, and limits as arrays. Importing this loads numpy, which a scalar agent never does."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
CostFunction = Callable[[Array], tuple[float, Array]]


def limit_series(limit: float | list[float] | None, periods: int) -> Array:
    """One value a period, which is infinite where there is no limit."""
    return np.broadcast_to(np.inf if limit is None else limit, periods).astype(float)
