"""The nearest point that meets the shared constraints, found from one total."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array

if TYPE_CHECKING:
    from dmac_agent.algorithms.lines import Lines

_ADDED_AT_ONCE = 20


class Projected(NamedTuple):
    """The result of a projection. Arrays are rows × periods."""

    shift: Array
    """What c moves by, in the coordinates that h is summed in."""
    multipliers: Array
    """Times the penalty, each constraint's price. If `is_possible` is false, they mark the ones in conflict."""
    is_possible: bool = True


class Balance:
    """One row, with a factor of 1 for every agent. Its coordinate is the plain sum."""

    def __init__(self, parameters: Parameters) -> None:
        self.weight = self.ports = parameters.size
        self.rows = 1
        self.ones = np.ones(1)

    def project(self, flows: Array, centred: Array, centre: Array, last: Array) -> Projected:
        shift = -(flows + centred) / self.weight
        return Projected(shift, centre + shift)

    def excess(self, flows: Array) -> Array:
        return flows


class WithinLines:
    """The constraints of a network with lines. Coordinates are those of the lines' orthonormal basis."""

    def __init__(self, lines: "Lines", slack: float) -> None:
        self.weight = 1
        self.rows, self.ports = lines.factors.shape
        self.ones = lines.basis.sum(1)
        self._lines = lines
        self._slack = slack

    def excess(self, flows: Array) -> Array:
        return np.asarray(flows - flows.clip(self._lines.low, self._lines.high))

    def project(self, flows: Array, centred: Array, centre: Array, last: Array) -> Projected:
        lines = self._lines
        uncorrected = flows + lines.in_basis @ (centred - centre)
        lows = lines.low - uncorrected
        highs = lines.high - uncorrected
        new = np.zeros_like(centre)
        multipliers = np.zeros_like(flows)
        for period in range(flows.shape[1]):
            rows = {*range(lines.islands), *np.flatnonzero(last[:, period]).tolist()}
            point, multipliers[:, period] = self._nearest(lows[:, period], highs[:, period], rows)
            if point is None:
                this_period_only = np.arange(flows.shape[1]) == period
                return Projected(0 * centre, multipliers * this_period_only, is_possible=False)
            new[:, period] = point
        return Projected(new - centre, multipliers)

    def _nearest(self, low: Array, high: Array, rows: set[int]) -> tuple[Array | None, Array]:
        """The shortest c with low ≤ factors·c ≤ high. Rows are added as they turn out to be broken."""
        factors = self._lines.in_basis
        multipliers = np.zeros(len(low))
        while True:
            chosen = np.array(sorted(rows))
            # Sums are rounded, so limits that only just hold together get a little room when they seem not to.
            for room in (0.0, self._slack):
                point, multipliers[chosen] = _least_distance(factors[chosen], low[chosen] - room, high[chosen] + room)
                if point is not None:
                    break
            else:
                return None, multipliers
            values = factors @ point
            excess = np.maximum(values - high, low - values)
            excess[chosen] = 0.0
            broken = [row for row in np.argsort(-excess)[:_ADDED_AT_ONCE].tolist() if excess[row] > self._slack / 64]
            if not broken:
                return point, multipliers
            rows = rows | set(broken)


def _least_distance(factors: Array, low: Array, high: Array) -> tuple[Array | None, Array]:
    """The shortest c with low ≤ factors·c ≤ high, or None if there is none; and each row's multiplier.

    This is Lawson and Hanson's reduction to non-negative least squares, which copes with rows that depend on each
    other.
    """
    from scipy.optimize import nnls

    ends = np.concatenate([low, -high])
    finite = np.isfinite(ends)
    size = max(float(ends.max()), 1e-300)
    if ends.max() <= 0:
        return np.zeros(factors.shape[1]), np.zeros(len(low))
    system = np.vstack([np.concatenate([factors, -factors])[finite].T, ends[finite] / size])
    norms = np.linalg.norm(system, axis=0).clip(1e-300)
    weights = np.zeros(len(ends))
    target = np.eye(len(system))[-1]
    solution, miss = nnls(system / norms, target, maxiter=50 * len(ends))
    weights[finite] = solution / norms
    signed = weights[: len(low)] - weights[len(low) :]
    if miss < 1e-7:
        return None, signed
    # The binding rows are now known, and solving them directly regains the digits that the reduction loses.
    binding = np.flatnonzero(signed)
    point = np.linalg.lstsq(factors[binding], np.where(signed > 0, low, high)[binding], rcond=None)[0]
    multipliers = np.zeros(len(low))
    multipliers[binding] = np.linalg.lstsq(factors[binding].T, point, rcond=None)[0]
    return point.astype(float), multipliers


def projection_for(parameters: Parameters) -> Balance | WithinLines:
    slack = parameters.size * parameters.tolerance / 4
    return WithinLines(parameters.lines, slack) if parameters.lines else Balance(parameters)
