"""Guesses against the truth. Only here are the other owners' files looked at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dmac.studies.audit.curves import Curves
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.unit import series
from dmac_agent.units.generator import Generator

TOLERANCE = 0.01
QUANTITIES = ("c2", "c1", "width", "output")


def fits_the_model(spec: AgentSpec) -> bool:
    """Whether the owner has no unit, or one generator with a polynomial cost.

    A ramp limit is let pass, since it may never bind.
    """
    plain = [unit for unit in spec.units_of(Generator) if not unit.points and not unit.emission]
    return len(list(spec.units())) == len(plain) <= 1


def has_a_curve(spec: AgentSpec) -> bool:
    """Whether the owner has one quadratic generator whose output can move."""
    return fits_the_model(spec) and any(unit.c2 and unit.pmin != unit.pmax for unit in spec.units_of(Generator))


class Score(NamedTuple):
    by_name: Array
    """Quantities × the owners that have a curve: 1 if recovered, or the share of namings in which it is."""
    without_names: int
    c2_errors: Array
    """Those owners × the guesses; NaN where a guess cannot be taken for theirs."""


class Scorer:
    """Compares guessed curves with the owners' true ones in one period."""

    def __init__(
        self, owners: Sequence[Owner], period: int, price: Array | float, supply: Array, crowds: Sequence[int]
    ) -> None:
        """Owners with the same number in `crowds` look alike in the view, so their guesses' order means nothing."""
        self._scored = [number for number, owner in enumerate(owners) if has_a_curve(owner.spec)]
        self.names = [owners[number].spec.id for number in self._scored]
        true = Curves(*np.array([_curve_of(owners[number], period) for number in self._scored]).T)
        self._price = price
        self._may_be = np.equal.outer(np.array(crowds)[self._scored], crowds)
        self._truth = np.array([true.rise, true.marginal, true.width, supply[self._scored]])[:, :, None]
        # An output or a c1 of 0 has no relative error, so each has a least size.
        least = [0 * true.rise, true.rise * true.width / 100, 0 * true.width, true.width / 100]
        self._sizes = np.maximum(np.abs(self._truth), np.array(least)[:, :, None]).clip(1e-300)

    def score(self, guess: Curves) -> Score:
        guessed = np.array([guess.rise, guess.marginal, guess.width, guess.supply(self._price)])[:, None]
        with np.errstate(over="ignore"):
            errors = np.abs(guessed - self._truth) / self._sizes
        hits = errors[0] < TOLERANCE
        matched = int(hits[linear_sum_assignment(hits, maximize=True)].sum())
        by_name = ((errors < TOLERANCE) & self._may_be).sum(2) / self._may_be.sum(1)
        return Score(by_name, matched, np.where(self._may_be, errors[0], np.nan))


def _curve_of(owner: Owner, period: int) -> tuple[float, float, float]:
    """The marginal cost, rise and width of the owner's generator, as in `Curves`."""
    unit = owner.spec.units_of(Generator)[0]
    c1, *limits = (series(profile, owner.periods)[period] for profile in (unit.c1, unit.pmin, unit.pmax))
    low, high = sorted(unit.a * limit for limit in limits)
    rise = 2 * unit.c2 / unit.a**2
    return c1 / unit.a + rise * low, rise, high - low
