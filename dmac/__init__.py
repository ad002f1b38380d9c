"""Private economic dispatch among microgrids. The names in `__all__` are the whole public API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dmac.api import DmacError, ExitStatus, GossipRule, Run, Simulation, Solution, System

__all__ = ["DmacError", "ExitStatus", "GossipRule", "Run", "Simulation", "Solution", "System"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: an agent process starts from this package and must not pay for numpy.
    if name not in __all__:
        raise AttributeError(f"module 'dmac' has no attribute {name!r}")
    from dmac import api

    return getattr(api, name)
