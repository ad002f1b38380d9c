"""One period is a plain float: that is several times faster, and keeps numpy out of the process."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from dmac_agent.arrays import Array

Vector: TypeAlias = "float | Array"
"""A float for one period, an array for several, and agents × periods × trials in the simulator."""


def as_vector(values: list[float]) -> Vector:
    if len(values) == 1:
        return values[0]
    import numpy as np

    return np.array(values)


def as_list(vector: Vector) -> list[float]:
    return [vector] if isinstance(vector, float) else list(vector.tolist())


def largest(vector: Vector) -> float:
    return float(vector if isinstance(vector, float | bool) else vector.max())


def magnitude(vector: Vector) -> Vector:
    """`abs`, whose type a checker cannot infer for a union."""
    return vector.__abs__()
