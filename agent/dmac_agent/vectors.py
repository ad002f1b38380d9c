"""One period is a plain float: that is several times faster, and keeps numpy out of the process."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, cast

if TYPE_CHECKING:
    from dmac_agent.arrays import Array

Vector: TypeAlias = "float | Array"
"""A float for one period, an array for several, and agents × periods × trials in the simulator."""

magnitude = cast("Callable[[Vector], Vector]", abs)
"""For a union, a type checker cannot infer what `abs` returns."""


def as_vector(values: list[float]) -> Vector:
    if len(values) == 1:
        return values[0]
    import numpy as np

    return np.array(values)


def as_list(vector: Vector) -> list[float]:
    return [vector] if isinstance(vector, float) else vector.tolist()


def largest(vector: Vector) -> float:
    return vector if isinstance(vector, (float, bool)) else float(vector.max())
