"""Blur: the agent perturbs its generators' costs, and dispatches on the result."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace

from msgspec import structs

from dmac_agent.economics.agent_file import AgentSpec, Blur
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import SLIP, power_of_two_below
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.units.base.unit import series
from dmac_agent.units.generator import Generator
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes, write_durably
from dmac_protocol.network import Bounds

Draw = Callable[[float, float], int]
"""From a scale and a grid, Laplace noise in grid steps."""
BLUR_KEY_FILE = "blur.key"
_KEY_BYTES = 32


class BlurredGenerator(Generator, frozen=True, kw_only=True):
    """Its offer is built from a new first marginal cost and a new rise, with no trace of the old ones."""

    marginal: float
    rise: float

    def offer(self, periods: int) -> Offer:
        segments = self.segments(periods)
        rise = self.rise
        start_0, _, c1_0, step_0 = next((each[0] for each in segments if each), (0.0,) * 4)
        # Differences before sums, or the last digits of c1 would survive.

        def piece(start: float, width: float, c1: float, step: float) -> Piece:
            return Piece(width, self.marginal + ((c1 - c1_0) + (step - step_0)) + rise * (start - start_0), rise)

        return Offer(series(self.pmin, periods), [[piece(*part) for part in each] for each in segments], self.a)


def _grid(scale: float) -> float:
    return power_of_two_below(scale * 2**-24)


def blur_epsilon(spec: AgentSpec) -> float | None:
    """The ε of blur, for all of the agent's generators changing at once, each by the stated deltas."""
    blur = spec.blur
    if blur is None:
        return None
    price = (blur.price_delta + SLIP * _grid(blur.price_scale)) / blur.price_scale
    curvature = (blur.curvature_delta + SLIP * _grid(blur.curvature_scale)) / blur.curvature_scale
    return sum(price + (curvature if unit.c2 else 0.0) for unit in spec.units_of(Generator))


def blurred(owner: Owner, bounds: Bounds, needs_strong_convexity: bool, draw: Draw) -> Owner:
    """The owner as it dispatches."""
    spec = owner.spec
    blur = owner.spec.blur
    if blur is None:
        return owner
    units = [_blurred(unit, owner.periods, blur, bounds, draw) for unit in spec.units_of(Generator)]
    while True:
        found = replace(owner, spec=structs.replace(spec, generator=units))
        # Units that are each within the response bound may pass it together, and diff-dmac relies on it.
        most = (bounds.response_max or 0) * (1 + 1e-12)
        if not needs_strong_convexity or found.problem(bounds).extent().response <= most:
            return found
        units = [structs.replace(unit, rise=unit.rise * 1.05) for unit in units]


def hidden_numbers(owner: Owner) -> Iterator[str]:
    """A label for each number that gets noise, in the order of the draws: its place, its scale and its grid point."""
    blur = owner.spec.blur or Blur()
    for place, unit in enumerate(owner.spec.units_of(Generator)):
        first = _first(unit, owner.periods)
        yield f"{place} price {blur.price_scale} {round(first.marginal / _grid(blur.price_scale))}"
        if first.rise:
            yield f"{place} rise {blur.curvature_scale} {round(math.log(first.rise) / _grid(blur.curvature_scale))}"


def _blurred(unit: Generator, periods: int, blur: Blur, bounds: Bounds, draw: Draw) -> BlurredGenerator:
    def noisy(value: float, scale: float) -> float:
        grid = _grid(scale)
        return (round(value / grid) + draw(scale, grid)) * grid

    first = _first(unit, periods)
    a = unit.a
    low, high = sorted((a * bounds.price_min, a * bounds.price_max))
    marginal = min(max(noisy(first.marginal, blur.price_scale), low), high)
    rise = 0.0
    if first.rise:
        # response_max is absent where some agent's cost is linear, and then so is the need to clamp.
        least = math.log(a**2 / (bounds.response_max or 1e12))
        most = math.log(a**2 / (bounds.response_min or 1e-12))
        rise = math.exp(max(min(noisy(math.log(first.rise), blur.curvature_scale), most), least))
    return BlurredGenerator(**structs.asdict(unit), marginal=marginal, rise=rise)


def _first(unit: Generator, periods: int) -> Piece:
    return next((pieces[0] for pieces in unit.offer(periods).pieces if pieces), Piece(0.0, 0.0, 0.0))


class KeptBlur:
    """Blur that is drawn once for a curve, from a lasting secret and the number that it hides.

    So a number always gets the same noise, which leaves nothing to average, and a changed number gets other noise,
    since the same would show by how much it changed.
    """

    def __init__(self, owner: Owner) -> None:
        path = owner.folder / BLUR_KEY_FILE
        if not path.exists():
            write_durably(path, os.urandom(_KEY_BYTES))
        if len(secret := read_bytes(path)) != _KEY_BYTES:
            raise DmacError(f"{path}: the file is damaged; restore it, or delete it and pay for a new draw")
        self._secrets = [derive(secret, label) for label in hidden_numbers(owner)]

    @property
    def name(self) -> str:
        """A name for this draw. The ledger charges each name once."""
        return hashlib.blake2b(b"".join(self._secrets), digest_size=12).hexdigest()

    def draw(self) -> Draw:
        secrets = iter(self._secrets)
        return lambda scale, grid: NoiseSource(next(secrets)).steps(scale, grid)
