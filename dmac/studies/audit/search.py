"""The search for unknowns that reproduce a view. Its work is counted, never timed, so a seed repeats it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from dmac.studies.audit.curves import Curves
from dmac_agent.arrays import Array

_ROUNDING = 1e-10
_PATIENCE = 4
"""Shakes without gain, before the search starts afresh."""


class Stage(NamedTuple):
    """An easier problem on the way to the real one."""

    share: float
    """Of the rounds."""
    rounding: float
    """Of the curves' corners."""
    pull: float
    """Toward the first guess."""


class Model(Protocol):
    """What a search fits: it predicts a view from unknowns, an array with one column an owner."""

    stages: Sequence[Stage]
    limits: tuple[Array, Array]
    firmness: Array
    """For each unknown, 1 over how far it may well lie from the first guess."""
    noise: float
    """The misfit that the truth itself would leave."""
    work: float
    """Of one step of descent, in rough microseconds on a small machine."""

    def draw(self, rng: np.random.Generator) -> Array: ...

    def shake(self, unknowns: Array, rng: np.random.Generator) -> Array:
        """A start near a fit that is stuck."""

    def errors(self, unknowns: Array, stage: Stage, with_gradient: bool) -> Array:
        """One row an error, relative to the size of what was seen: its value, and then its gradient if asked for."""

    def curves(self, unknowns: Array) -> Curves: ...


class Fit(NamedTuple):
    unknowns: Array
    misfit: float


class Search:
    """Least squares from random starts, within a budget of work."""

    def __init__(self, model: Model, work: float, rng: np.random.Generator) -> None:
        self._model = model
        self._rng = rng
        self.work_left = work

    def run(self) -> Fit:
        """Return the best fit of as many attempts as it takes, until one is exact or the work is spent."""
        best = self._attempt()
        while self._goes_on(best):
            best = min(best, self._attempt(), key=lambda fit: fit.misfit)
        return best

    def is_exact(self, fit: Fit) -> bool:
        return fit.misfit <= max(_ROUNDING, self._model.noise)

    def _goes_on(self, fit: Fit) -> bool:
        return not self.is_exact(fit) and self.work_left > 0

    def _attempt(self) -> Fit:
        """Fit from one random start, and shake the best fit for as long as that helps."""
        anchor = self._model.draw(self._rng)
        stages = self._model.stages
        best = self._polish(self._approach(anchor, anchor, stages), anchor, np.inf)
        failures = 0
        while failures < _PATIENCE and self._goes_on(best):
            shaken = self._model.shake(best.unknowns, self._rng)
            last_stages = stages[-int(self._rng.integers(1, 4)) :]
            fit = self._polish(self._approach(shaken, anchor, last_stages), anchor, best.misfit)
            failures = 0 if fit.misfit < 0.8 * best.misfit else failures + 1
            best = min(best, fit, key=lambda fit: fit.misfit)
        return best

    def _approach(self, unknowns: Array, anchor: Array, stages: Sequence[Stage]) -> Array:
        """Descend through easier problems toward the real one."""
        roundness = self._rng.uniform(0.4, 1.2)  # No one value suits every system.
        for stage in stages:
            unknowns = self._descend(unknowns, anchor, stage._replace(rounding=roundness * stage.rounding), 20)
        return unknowns

    def _polish(self, unknowns: Array, anchor: Array, to_beat: float) -> Fit:
        """Descend on the real problem until progress stalls. Let go of the first guess as fast as the misfit falls."""
        fit = self._fit(unknowns)
        while True:
            stage = Stage(1.0, 0.0, fit.misfit / 5)
            last = fit
            fit = self._fit(self._descend(fit.unknowns, anchor, stage, 25))
            enough_progress = 0.75 if fit.misfit < to_beat else 0.3
            has_stalled = fit.misfit > enough_progress * last.misfit
            if not self._goes_on(fit) or has_stalled:
                return fit

    def _fit(self, unknowns: Array) -> Fit:
        values = self._model.errors(unknowns, Stage(1.0, 0.0, 0.0), False)
        return Fit(unknowns, float(np.sqrt(np.mean(values**2))))

    def _descend(self, start: Array, anchor: Array, stage: Stage, steps: int) -> Array:
        """Take some steps of least squares from `start`, with a pull toward `anchor`."""
        model = self._model
        low, high, firmness = (np.broadcast_to(each, start.shape).ravel() for each in (*model.limits, model.firmness))
        pull = stage.pull * firmness

        def values(point: Array) -> Array:
            self.work_left -= model.work
            errors = model.errors(point.reshape(start.shape), stage, False)[:, 0]
            return np.concatenate([errors, pull * (point - anchor.ravel())])

        def gradients(point: Array) -> Array:
            return np.vstack([model.errors(point.reshape(start.shape), stage, True)[:, 1:], np.diag(pull)])

        first = start.ravel().clip(low, high)
        with np.errstate(all="ignore"):
            found = least_squares(
                values, first, gradients, (low, high), ftol=1e-3, xtol=1e-14, gtol=None, max_nfev=steps
            )
        return np.asarray(found.x).reshape(start.shape)


def with_two_redrawn(unknowns: Array, fresh: Array, rng: np.random.Generator) -> Array:
    """A copy in which two owners' curves are taken from a fresh draw, or now and then exchanged."""
    shaken = unknowns.copy()
    owners = unknowns.shape[1]
    pair = rng.choice(owners, min(owners, 2), replace=False)
    shaken[:3, pair] = unknowns[:3, pair[::-1]] if rng.random() < 0.3 else fresh[:3, pair]
    return shaken


def left_open(model: Model, fit: Fit) -> Array:
    """For each unknown, from 0 if an exact fit fixes it to 1 if any value would do."""
    gradients = model.errors(fit.unknowns, Stage(1.0, 0.0, 0.0), True)[:, 1:]
    return np.asarray(np.linalg.norm(null_space(gradients, rcond=_ROUNDING), axis=1)).reshape(fit.unknowns.shape)


def limits_with(free_rows: int) -> tuple[Array, Array]:
    """The unknowns' lower and upper limits: the unit cube, and then `free_rows` that have none."""
    return np.array([[0.0]] * 3 + [[-np.inf]] * free_rows), np.array([[1.0]] * 3 + [[np.inf]] * free_rows)


def work_of(replay: float, errors: int, unknowns: int) -> float:
    """The work of one step of descent, which replays the run and then factors the gradients."""
    return 500 + replay + (errors + 4 * unknowns) * unknowns**2 / 3000
