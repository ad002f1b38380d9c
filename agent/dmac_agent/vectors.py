"""One period is a plain float: that is several times faster, and keeps numpy out of the process."""

from typing import Any, TypeAlias

Vector: TypeAlias = Any
"""A float for one period, an array for several, and agents × periods × trials in the simulator."""


def as_vector(values: list[float]) -> Vector:
    if len(values) == 1:
        return values[0]
    import numpy as np

    return np.array(values)


def as_list(vector: Vector) -> list[float]:
    return [vector] if type(vector) is float else vector.tolist()
