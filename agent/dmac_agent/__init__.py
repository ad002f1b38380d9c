"""One owner's private side. With one period and plain generators, nothing here imports numpy."""

from typing import Any, TypeAlias

# A float for one period, an array for several, and agents × trials × periods in the simulator.
Vector: TypeAlias = Any
