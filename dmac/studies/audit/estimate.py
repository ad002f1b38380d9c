"""From a view, and from nothing else, to the others' curves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmac.studies.audit.curves import Curves
from dmac.studies.audit.gossip_models import AfterNoise, FromStart
from dmac.studies.audit.search import Model, Search, left_open
from dmac.studies.audit.totals_models import FromPrices, FromSplitting
from dmac.studies.audit.view import GossipView, TotalsView

MOST_AGENTS = 40
MOST_AGENTS_IN_PRICE_SEARCH = 150

_WORK_A_PAIR = 4e4
_LEAST_WORK = 6e5
_MOST_WORK = 6e6
_SAMPLES = 20
_FEWEST_ROUNDS = 4


class Estimate(NamedTuple):
    """The others' curves, as fitted to a view."""

    guesses: list[Curves]
    """Each has one curve for each of the view's `others`. There are several where the view fits many as well."""
    is_exact: bool
    """Whether they reproduce the view, to within rounding."""
    is_open: NDArray[np.bool_]
    """For each curve, whether a view of another gossip run could tell more of its c2."""

    def joined(self, later: "Estimate") -> "Estimate":
        """Fill what is open from another run."""
        if not later.is_exact:
            return self
        guess = np.where(self.is_open & ~(later.is_open & self.is_exact), later.guesses[0], self.guesses[0])
        return Estimate([Curves(*guess)], True, self.is_open & later.is_open)


def obstacle(view: GossipView | TotalsView) -> str | None:
    """Why no fit can be made, if none can."""
    if isinstance(view, TotalsView) and view.is_newton:
        return "whole curves are not fitted to Newton steps; the table of units has what they show of c2"
    is_search = isinstance(view, TotalsView) and not view.is_linked
    most = MOST_AGENTS_IN_PRICE_SEARCH if is_search else MOST_AGENTS
    if len(view.network.agents) > most:
        return f"the fit takes at most {most} agents under this rule"
    if view.parameters.lines and any(len(ports) != 1 for ports in view.parameters.lines.ports):
        return "the fit takes owners whose units stand at one bus"
    if isinstance(view, TotalsView):
        return None if view.steps else "the run ended before its first query"
    if len(view.messages) < view.parameters.account.noisy_rounds + _FEWEST_ROUNDS:
        return "the run ended with too few rounds that are free of noise"
    return None


def estimate(view: GossipView | TotalsView, rng: np.random.Generator, effort: float = 1.0) -> Estimate:
    """Fit the others' curves to the view. `effort` scales the work that the search may do."""
    model = _model_for(view)
    work = effort * min(max(_WORK_A_PAIR * len(view.others) ** 2, _LEAST_WORK), _MOST_WORK)
    search = Search(model, work, rng)
    fits = [search.run()]
    # A few prices leave most of the curves open, and any one fit to them is a matter of luck.
    while isinstance(model, FromPrices) and len(fits) < _SAMPLES and search.work_left > 0:
        if search.is_exact(fit := search.run()):
            fits.append(fit)
    is_exact = search.is_exact(fits[0])
    is_open = np.zeros(len(view.others), bool)
    if isinstance(model, FromStart):
        is_open = left_open(model, fits[0])[1] > 1e-3 if is_exact else ~is_open
    return Estimate([model.curves(fit.unknowns) for fit in fits], is_exact, is_open)


def _model_for(view: GossipView | TotalsView) -> Model:
    if isinstance(view, TotalsView):
        return FromSplitting(view) if view.is_linked else FromPrices(view)
    # Under gossip each period is a run of its own. In the dearest, the fewest units rest at their lower limit.
    period = int(view.price.argmax())
    return AfterNoise(view, period) if view.parameters.account.noisy_rounds else FromStart(view, period)
