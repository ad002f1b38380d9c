"""The curves that the estimators fit, and the public bounds that they and the blind guess start from."""

import math
from typing import NamedTuple

import numpy as np

from dmac_agent.arrays import Array
from dmac_protocol.network import Bounds

_UNBOUNDED = 1000.0
"""Where network.toml has no bound on the response, the rise may lie this far from a typical one."""
_LIKELY = 5.0
"""And is first looked for this near it."""


class Curves(NamedTuple):
    """One quadratic unit an owner, in delivered terms and measured from its lower limit."""

    marginal: Array
    """c1/a, if the lower limit is 0."""
    rise: Array
    """2·c2/a²."""
    width: Array

    def supply(self, price: Array | float) -> Array:
        return np.asarray(np.clip((price - self.marginal) / self.rise, 0, self.width))


class CurveResponse(NamedTuple):
    """The supply at a price, and its derivatives by that price and by the curve's place in the box."""

    supply: Array
    by_price: Array
    by_place: Array
    """The last axis is the three coordinates."""


class CurveBox:
    """Maps the unit cube to the curves that the bounds allow. A place is a marginal, a log of rise, and a width."""

    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self.span = bounds.price_max - bounds.price_min or 1.0
        self.typical_rise = self.span / bounds.range_max
        self.least_rise = 1 / bounds.response_max if bounds.response_max else self.typical_rise / _UNBOUNDED
        most_rise = 1 / bounds.response_min if bounds.response_min else self.typical_rise * _UNBOUNDED
        self._log_range = math.log(max(most_rise / self.least_rise, 1.001))
        low = self.least_rise if bounds.response_max else min(self.typical_rise, most_rise) / _LIKELY
        high = most_rise if bounds.response_min else max(self.typical_rise, self.least_rise) * _LIKELY
        self._likely = (np.log(np.array([low, high]) / self.least_rise) / self._log_range).clip(0, 1)

    def place_of_price(self, price: Array) -> Array:
        return np.asarray((price - self._bounds.price_min) / self.span).clip(0, 1)

    def likely_rise(self, shares: Array) -> Array:
        """The place of the rise that lies this far through the likely ones."""
        return np.asarray(np.interp(shares, (0, 1), self._likely))

    def curves(self, places: Array) -> Curves:
        return Curves(
            self._bounds.price_min + self.span * places[0],
            self.least_rise * np.exp(self._log_range * places[1]),
            self._bounds.range_max * places[2],
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Places at random, with no marginal cost above price_max even at the upper limit."""
        places = rng.random((3, count))
        places[0] = rng.triangular(0, 0, 1, count)  # A cheap start leaves room for more widths.
        places[1] = self.likely_rise(places[1])
        room = (1 - places[0]) * self.typical_rise / self.curves(places).rise
        places[2] *= np.minimum(room, 1)
        return places

    def respond(self, curves: Curves, price: Array, penalty: float, rounding: float) -> CurveResponse:
        """The best response and its derivatives. `rounding`, a share of range_max, takes the corners off."""
        slope = 1 / (curves.rise + penalty)
        radius = rounding * self._bounds.range_max
        wanted = (price - curves.marginal) * slope
        if radius:
            from_low = np.hypot(wanted, radius)
            from_high = np.hypot(wanted - curves.width, radius)
            supply = (from_low - from_high + curves.width) / 2
            at_top = (1 + (wanted - curves.width) / from_high) / 2
            by_price = slope * ((1 + wanted / from_low) / 2 - at_top)
        else:
            supply = np.minimum(np.maximum(wanted, 0), curves.width)
            at_top = np.heaviside(wanted - curves.width, 0)
            is_between_limits = supply == wanted
            by_price = np.where(is_between_limits, slope, 0.0)
        by_place = np.empty((*supply.shape, 3))
        by_place[..., 0] = -self.span * by_price
        by_place[..., 1] = -self._log_range * curves.rise * wanted * by_price
        by_place[..., 2] = self._bounds.range_max * at_top
        return CurveResponse(supply, by_price, by_place)
