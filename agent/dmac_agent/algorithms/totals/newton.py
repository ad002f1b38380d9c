"""The totals rule for linear and quadratic costs: Newton steps on the prices, by an interior-point method.

Each unit keeps its own variables and eliminates them (`interior_point`). What is left is a sum. A step takes two:

    Slopes    S, how the joint supply of each period answers each period's price; the mismatch; the duality gap
              trial change:  S·d = −(mismatch + drift)
    Trial     the gap after that change, which sets the share σ of it to keep; and how the supply answers the new aim
              real change:   S·d = −(1 − σ)·(mismatch + drift) − (aim·centring − σ·held − correction)

Machines round a solve differently. So the root of the tree solves, and sends d with the total; every agent checks it.
All else here uses only +, −, ×, ÷ and exact sums, so every machine derives the same bits.
"""

import math
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array
from dmac_protocol.errors import ExitStatus
from dmac_protocol.size_limits import MAX_NUMBER

_MOST_STEPS = 80
SHORTFALL_PRICE = 1e3
"""In large prices: what the network itself asks for a MW that no owner supplies, or that none takes."""

_DAMPING = 1e-13
"""Of the matrix's diagonal, which covers the rounding errors in its sum."""
_STEP_ERROR = 1e-9
_ANCHOR = 0.01
"""A large change of price counts as this share of the tolerance in supply, which keeps a price that is free near."""
_MOST_KEPT = 0.5
_LAG = 0.1
"""The gap is held up toward this share of what the mismatch is worth, since units that stop short add to that."""
_FOR_WASTE = 1e-4
"""The share of the allowed gap at which a battery that still wastes energy is taken to gain by it."""
_OF_SHORTFALL = 1e-4
"""A shortfall is reported once it is known to this share of itself."""
_RAISE = 32.0
_DIVERGED = 1e6


class Slopes(NamedTuple):
    """One program's answer, or the total. Vectors have a value for each constraint and period."""

    flows: Array
    unmet: Array
    """The part of the flows that the network's own last resort supplies."""
    drift: Array
    """How the flows would move in a step at unchanged prices."""
    sums: Array
    """The duality gap, the barriers' weight, and what the variables could still save at these prices."""
    matrix: Array
    """The lower triangle, row by row."""


class Trial(NamedTuple):
    centring: Array
    held: Array
    correction: Array
    gap: Array


class NewtonStep(NamedTuple):
    """How the prices and every program's iterate move, once both totals of a step are known."""

    change: Array
    length: float
    """The share of the change that the prices take."""
    share: float
    """Of every residual, that the step removes."""
    aim: float
    """For each g·z, over its weight."""


T = TypeVar("T", Slopes, Trial)


def step_length(values: Array, changes: Array) -> float:
    """The share of the changes to take.

    It goes nearly as far as keeps the values positive, and the nearer the longer that is.
    """
    reach = 1 / max(-float((changes / values).min()), 1.0)
    return min(reach * max(reach, 0.8), 0.999)


class Newton:
    """The public side of the Newton search, which every agent derives from the totals.

    A total holds the sums of `Slopes` or `Trial`, then any vetoes as 0 or 1, then the root's change.
    """

    name: Literal["newton"] = "newton"

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        rows = parameters.width
        self.verdict: ExitStatus | None = None
        self.multipliers = np.zeros(rows)
        self.multipliers[: parameters.periods] = np.clip(parameters.start_price, *parameters.price_bounds)
        self.trial_change: Array | None = None
        """Set while the coming total is a `Trial`."""
        self.step: NewtonStep | None = None
        self.residual = parameters.range_max
        self._public_price = max(*map(abs, parameters.price_bounds), parameters.span)
        self.large_price = self._public_price
        """No cost is larger. The public bounds leave some costs out, so owners may veto it at the start."""
        self.tolerance = parameters.size * parameters.newton_tolerance
        self.targets, self.rooms = _targets_and_rooms(parameters)

        self._start = self.multipliers
        self._steps = 0
        self._first_gap = 0.0
        self._diagonal = np.arange(rows) * (np.arange(rows) + 3) // 2
        self._factors: tuple[Array, Array] | None = None
        sizes = rows, rows, rows, 3, rows * (rows + 1) // 2
        self._ends = {Slopes: np.cumsum(sizes), Trial: np.cumsum([rows, rows, rows, 1])}

    @property
    def units(self) -> Array:
        """For each sum in the coming total, how much of it is worth about a MW."""
        money = self.large_price
        rows = len(self.multipliers)
        if self.trial_change is None:
            return np.repeat([1.0, 1.0, 1.0, money, 1 / money], np.diff(self._ends[Slopes], prepend=0))
        return np.repeat([1 / money, 1.0, 1.0, money], [rows, rows, rows, 1])

    @property
    def vetoes(self) -> int:
        """How many vetoes the coming total holds.

        Only `Slopes` has any. They say in turn that some program misses its own rows, that some battery wastes energy,
        and that some cost is above the large price.
        """
        return 3 if self.trial_change is None else 0

    @property
    def matrix_span(self) -> slice:
        """Where the coming total holds the matrix."""
        return slice(*self._ends[Slopes][-2:]) if self.trial_change is None else slice(0, 0)

    @property
    def prices(self) -> Array:
        """Each constraint's multiplier in each period, in $/MWh."""
        return self.multipliers.reshape(-1, self._parameters.periods)

    @property
    def price(self) -> list[float]:
        return list(self.prices[0].tolist())

    @property
    def query(self) -> list[float]:
        return list((self.multipliers if self.trial_change is None else self.trial_change).tolist())

    @property
    def exact_query(self) -> list[float]:
        return self.query

    def completed(self, sums: Array) -> Array:
        """The root's part: the sums and the vetoes, with the change of prices that they imply."""
        if self.trial_change is None:
            self._take_slopes(sums)
        scale = self._scale()
        if self._factors is None:
            matrix = lapack.dtpttr(len(scale), self._matrix)[0] * scale * scale[:, None]
            self._factors = lapack.dsytrf(matrix, lwork=64 * len(scale), overwrite_a=True)[:2]
        return np.append(sums, scale * lapack.dsytrs(*self._factors, scale * self._wanted(sums))[0])

    def take(self, total: Array) -> None:
        change = total[-len(self.multipliers) :]
        *on_stopping, is_too_low = total[-len(change) - 3 : -len(change)].tolist()
        if self.trial_change is None:
            self._take_slopes(total)
        is_slopes = self.trial_change is None
        starts_again = is_slopes and is_too_low and not self._steps and self.large_price < MAX_NUMBER
        if not self._solves(change, self._wanted(total)):
            self.verdict = ExitStatus.SPOILED
        elif starts_again:
            self.large_price = _RAISE * self.large_price
            self._factors = None
        elif is_slopes:
            self.verdict = self._judge(*on_stopping)
            self.trial_change = change
        else:
            limit = 2 * SHORTFALL_PRICE * self.large_price
            length = step_length(limit + np.outer([1, -1], self.multipliers), np.outer([1, -1], change))
            self.step = NewtonStep(change, length, *self._share_and_aim(self._split(Trial, total)))
            self.multipliers = self.multipliers + length * change
            self.trial_change = None
            self._factors = None
            self._steps += 1

    def _split(self, kind: type[T], total: Array) -> T:
        return kind(*np.split(total, self._ends[kind])[:-1])

    def _take_slopes(self, total: Array) -> None:
        self._slopes = slopes = self._split(Slopes, total)
        self._gap, self._weight, self._saving = (max(each, 1e-300) for each in slopes.sums.tolist())
        anchor = _ANCHOR * self.tolerance / self.large_price
        self._mismatch = slopes.flows - self.targets + anchor * (self.multipliers - self._start)
        self._matrix = slopes.matrix.copy()
        self._matrix[self._diagonal] = np.abs(slopes.matrix[self._diagonal]) * (1 + _DAMPING) + anchor
        self._price_sum = _sum(self.prices[0]) + 0.01 * self._parameters.periods * self._public_price
        self.residual = max(self._gap / self._price_sum, float(np.abs(self._mismatch).max()))

    def _scale(self) -> Array:
        return np.asarray(1 / np.sqrt(self._matrix[self._diagonal]))

    def _wanted(self, total: Array) -> Array:
        """The change of supply that the change of prices must bring."""
        open_now = self._mismatch + self._slopes.drift
        if self.trial_change is None:
            return -open_now
        trial = self._split(Trial, total)
        share, aim = self._share_and_aim(trial)
        return (1 - share) * trial.held + trial.correction - aim * trial.centring - share * open_now

    def _share_and_aim(self, trial: Trial) -> tuple[float, float]:
        """The `share` and the `aim` of the coming step.

        Residuals shrink with the gap and no faster, which keeps multipliers finite where limits leave no room.
        """
        left = float(trial.gap[0]) / self._gap
        kept = min(left * left, _MOST_KEPT)
        least = 0.01 * _FOR_WASTE * self.tolerance * self._price_sum
        least = max(least, _LAG * _sum(self.multipliers * self._mismatch))
        return 1 - kept, max(kept * self._gap, min(least, _MOST_KEPT * self._gap)) / self._weight

    def _solves(self, change: Array, wanted: Array) -> bool:
        """Whether the root's change of prices brings the wanted change of supply."""
        scale = self._scale()
        error = scale * (blas.dspmv(len(change), 1.0, self._matrix, change) - wanted)
        return bool(np.abs(error).max() <= _STEP_ERROR * (np.abs(change / scale).sum() + np.abs(scale * wanted).max()))

    def _judge(self, misses_rows: float, wastes: float) -> ExitStatus | None:
        """The verdict, given the two vetoes on stopping; None if the search goes on."""
        unmet = self._slopes.unmet
        doubt = max(self._gap, self._saving)
        allowed = self.tolerance * self._price_sum
        penalty = SHORTFALL_PRICE * self.large_price
        is_balanced = np.abs(self._mismatch - unmet).max() <= self.tolerance
        # Waste that gains nothing shrinks with the gap, so it is given the time to vanish.
        waste_is_settled = not wastes or self._gap <= _FOR_WASTE * allowed
        is_cheapest = doubt <= allowed and waste_is_settled
        if not misses_rows and is_balanced and is_cheapest:
            return ExitStatus.CONVERGED
        # At the least cost some demand is still unmet, though that is dearer than anything else.
        is_certain = doubt + penalty * _sum(self._mismatch) <= _OF_SHORTFALL * penalty * _sum(unmet)
        if not misses_rows and is_certain and np.abs(unmet).max() > self.tolerance / 2:
            return ExitStatus.INFEASIBLE
        self._first_gap = self._first_gap or self._gap
        has_failed = self._steps >= _MOST_STEPS or self._gap > _DIVERGED * self._first_gap
        return ExitStatus.NOT_CONVERGED if has_failed else None

    @property
    def _unmet(self) -> Array:
        """What is unmet by constraint and period, without the traces that an interior point leaves everywhere."""
        unmet = self._slopes.unmet.reshape(self.prices.shape)
        return np.where(np.abs(unmet) > 1e-3 * np.abs(unmet).max(), unmet, 0.0)

    @property
    def shortfall(self) -> list[float]:
        """In each period, the shortfall of the constraint that is furthest from being met."""
        return list(np.take_along_axis(self._unmet, np.abs(self._unmet).argmax(0)[None], 0)[0].tolist())

    @property
    def broken_lines(self) -> list[int]:
        """The limits in conflict in an infeasible run: those whose prices are near the shortfall's."""
        sizes = np.abs(self.prices).max(axis=1)
        return [row for row in np.argsort(-sizes).tolist() if row and sizes[row] > 0.02 * sizes.max()]

    @property
    def open_prices(self) -> list[int]:
        """The periods in which no unit is at the margin. The barrier then leaves the price this far from any cost."""
        reach = math.sqrt(self._gap / self._weight) * self._scale()[: self._parameters.periods]
        return list((np.flatnonzero(reach > 1e-3 * self._parameters.span) + 1).tolist())


def _sum(values: Array) -> float:
    """The sum of the absolute values, which is the same on every machine."""
    return math.fsum(np.abs(values).tolist())


def _targets_and_rooms(parameters: Parameters) -> tuple[Array, Array]:
    """Each flow's nearer limit, and the signed way from there to its other one."""
    if parameters.lines is None:
        return np.zeros(parameters.width), np.zeros(parameters.width)
    low = parameters.lines.low.ravel().clip(-parameters.far, parameters.far)
    high = parameters.lines.high.ravel().clip(-parameters.far, parameters.far)
    low_is_nearer = -low <= high
    return np.where(low_is_nearer, low, high), np.where(low_is_nearer, high - low, low - high)
