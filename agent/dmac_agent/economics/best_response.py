"""What every solver of an owner's own problem offers, and its check against the public bounds."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from dmac_agent.vectors import Vector
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.network import Bounds

Respond = Callable[[Vector, Vector], Vector]
"""From a price v and a penalty ρ, the supply P = A·x − origin that minimises f(x) − vᵀP + ρ/2·‖P‖²."""

_COSTS = "a marginal cost (c1, c2 or points between the limits, or a grid's buy or sell)"
_RANGES = (
    "the units' joint range in MW (pmin to pmax, available, twice a battery's power, charge plus discharge, "
    "import_max plus export_max)"
)
_FLAT = "c2 is too small, or some unit has none"


class Extent(NamedTuple):
    """What the public bounds bound. `response` is ‖A Q⁻¹ Aᵀ‖, infinite if the cost is not strongly convex."""

    price_min: float
    price_max: float
    range: float
    response: float


class Responder(Protocol):
    origin: list[float]
    """What the units supply at their lower limits. `respond` measures from here."""

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        """See `Respond`."""

    def values(self) -> list[list[float]]:
        """Each unit's variables at the last response."""


class OwnProblem(Responder, Protocol):
    def offered(self, prices: list[float]) -> list[list[float]]:
        """For independent periods: what the units supply at these prices, in parts that add up to each period's."""

    def settle(self, prices: list[float], supply: list[float]) -> None:
        """Supply just this, as cheaply as can be. It is a blend of what was offered near these prices."""

    def floors(self, prices: list[float], nudge: float, sliver: float) -> list[float]:
        """The lowest price of each period at which the last response, less a `sliver` of a MW, would still stand.

        Where that is unknown but lies below the price, it is given as the price less `nudge`.
        """

    def forget(self) -> None:
        """Make the next response independent of earlier ones, to the last bit."""

    def extent(self) -> Extent: ...


def check_bounds(extent: Extent, bounds: Bounds, needs_strong_convexity: bool, folder: Path) -> None:
    """Refuse an owner whose costs or range pass the network's public bounds."""
    slack = 1e-9 * max(abs(bounds.price_min), abs(bounds.price_max))
    response_max = (bounds.response_max or 0.0) if needs_strong_convexity else math.inf
    for broken, key, what in (
        (extent.price_min < bounds.price_min - slack, "price_min", f"{_COSTS} is below"),
        (extent.price_max > bounds.price_max + slack, "price_max", f"{_COSTS} is above"),
        (extent.range > bounds.range_max * (1 + 1e-9), "range_max", f"{_RANGES} is above"),
        (extent.response > response_max * (1 + 1e-12), "response_max", f"{_FLAT}, for"),
    ):
        if broken:
            raise DmacError(
                f"{folder / AGENT_FILE}: {what} the public bounds.{key}; correct the file, which is in MW and "
                "prices per MWh, or widen the bound in network.toml "
                "(`dmac network refresh` does that where all files are at hand)"
            )
