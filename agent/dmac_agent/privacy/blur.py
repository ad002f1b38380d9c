"""Blur: the agent perturbs its generators' costs, and dispatches on the result."""

import math
from collections.abc import Callable, Iterator

from dmac_agent.economics.agent_file import AgentSpec, Blur
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.offers import Offer, Piece, offers_of
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import SLIP, power_of_two_below
from dmac_protocol.network import Bounds

Draw = Callable[[float, float], int]
"""From a scale and a grid, Laplace noise in grid steps."""


def _grid(scale: float) -> float:
    return power_of_two_below(scale * 2**-24)


def blur_epsilon(spec: AgentSpec) -> float | None:
    """For all of the agent's generators changing at once, each by the stated deltas."""
    blur = spec.blur
    if blur is None:
        return None
    price = (blur.price_delta + SLIP * _grid(blur.price_scale)) / blur.price_scale
    curvature = (blur.curvature_delta + SLIP * _grid(blur.curvature_scale)) / blur.curvature_scale
    return sum(price + (curvature if unit.c2 else 0.0) for unit in spec.generators)


def blurred(spec: AgentSpec, offers: list[Offer], bounds: Bounds, draw: Draw) -> list[Offer]:
    if spec.blur is None:
        return offers
    count = len(spec.generators)
    return [_blur_offer(offer, spec.blur, bounds, draw) for offer in offers[:count]] + offers[count:]


def blurred_problem(owner: Owner, bounds: Bounds, needs_strong_convexity: bool, draw: Draw) -> OwnProblem:
    offers = blurred(owner.spec, offers_of(owner.spec, owner.periods), bounds, draw)
    problem = owner.problem(offers, bounds)
    # Units that are each within the response bound may pass it together, and diff-dmac relies on it.
    while needs_strong_convexity and problem.extent().response > (bounds.response_max or 0) * (1 + 1e-12):
        offers = [_reshaped(offer, _first(offer).marginal, _first(offer).rise * 1.05) for offer in offers]
        problem = owner.problem(offers, bounds)
    return problem


def hidden_numbers(owner: Owner) -> Iterator[str]:
    """A label for each number that gets noise, in the order of the draws: its place, its scale and its grid point."""
    spec, blur = owner.spec, owner.spec.blur or Blur()
    for place, offer in enumerate(offers_of(spec, owner.periods)[: len(spec.generators)]):
        first = _first(offer)
        yield f"{place} price {blur.price_scale} {round(first.marginal / _grid(blur.price_scale))}"
        if first.rise:
            yield f"{place} rise {blur.curvature_scale} {round(math.log(first.rise) / _grid(blur.curvature_scale))}"


def _blur_offer(offer: Offer, blur: Blur, bounds: Bounds, draw: Draw) -> Offer:
    def noisy(value: float, scale: float) -> float:
        grid = _grid(scale)
        return (round(value / grid) + draw(scale, grid)) * grid

    first, a = _first(offer), offer.unit.a
    low, high = sorted((a * bounds.price_min, a * bounds.price_max))
    marginal = min(max(noisy(first.marginal, blur.price_scale), low), high)
    rise = 0.0
    if first.rise:
        # response_max is absent where some agent's cost is linear, and then so is the need to clamp.
        least = math.log(a**2 / (bounds.response_max or 1e12))
        most = math.log(a**2 / (bounds.response_min or 1e-12))
        rise = math.exp(max(min(noisy(math.log(first.rise), blur.curvature_scale), most), least))
    return _reshaped(offer, marginal, rise)


def _first(offer: Offer) -> Piece:
    return next((pieces[0] for pieces in offer.pieces if pieces), Piece(0.0, 0.0, 0.0))


def _reshaped(offer: Offer, marginal: float, rise: float) -> Offer:
    """The offer rebuilt from a new first marginal cost and a new rise, with no trace of the old ones."""
    pieces = [
        [
            Piece(piece.width, marginal + linear + rise * start, rise)
            for piece, (linear, start) in zip(*period, strict=True)
        ]
        for period in zip(offer.pieces, offer.steps, strict=True)
    ]
    return offer._replace(pieces=pieces)
