"""Some participants fit the others' curves from their view of a run, and are scored beside a blind guess."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmac.studies.audit.curves import CurveBox
from dmac.studies.audit.estimate import Estimate, estimate, obstacle
from dmac.studies.audit.score import QUANTITIES, Score, Scorer, fits_the_model, has_a_curve
from dmac.studies.audit.simulated_run import SimulatedRun, SimulatedTotalsRun, play
from dmac_agent.arrays import Array
from dmac_protocol.errors import name_some
from dmac_topologies.connectivity import weak_cut

_MOST_RUNS = 3
_BLIND_GUESSES = 1000
_LUCK = 0.95
"""To beat the blind guess is to score above this share of blind guesses."""
_COUNTS = ("by_name", "without_names", "blind_by_name", "blind_without_names", "lucky_by_name", "lucky_without_names")


def attack(run: SimulatedRun, attackers: Sequence[int], rng: np.random.Generator) -> dict[str, Any]:
    """Fit the others' curves from the attackers' view, and count how many are right.

    The counts are null if no fit was made. They are means where there are several fits or namings.
    """
    network = run.whole.network
    view = run.view(attackers)
    found: dict[str, Any] = {
        "attackers": [network.ids[node] for node in attackers],
        "others": len(view.others),
        "attempted": 0,
        **dict.fromkeys((*_COUNTS, "beats_blind", "exact_fit", "also", "runs", "first_run_by_name")),
        "recovered": [],
    }
    if reason := why_not(run, attackers):
        return found | {"notes": [f"Not attempted: {reason}. That is no evidence of safety."]}

    scorer = scorer_for(run, view.others)
    estimates = _watch(run, attackers, rng)
    fitted = estimates[-1]
    first = [scorer.score(guess) for guess in estimates[0].guesses]
    scores = [scorer.score(guess) for guess in fitted.guesses]
    box = CurveBox(network.bounds)
    blind = [scorer.score(box.curves(box.draw(len(view.others), rng))) for _ in range(_BLIND_GUESSES)]
    counts = _counts(scores).mean(0)
    blind_counts = _counts(blind)
    lucky = np.quantile(blind_counts, _LUCK, axis=0, method="higher")
    shares = np.mean([score.by_name for score in scores], axis=0)
    blind_shares = np.mean([score.by_name for score in blind], axis=0)
    beats = (counts > lucky + 1e-9).tolist()
    found |= zip(_COUNTS, np.round([*counts, *blind_counts.mean(0), *lucky], 2).tolist(), strict=True)
    return found | {
        "attempted": len(scorer.names),
        "beats_blind": {"by_name": beats[0], "without_names": beats[1]},
        "runs": len(estimates),
        "first_run_by_name": round(float(_counts(first)[:, 0].mean()), 2),
        "exact_fit": fitted.is_exact,
        "also": {
            key: {"by_name": round(float(ours.sum()), 2), "blind_by_name": round(float(theirs.sum()), 2)}
            for key, ours, theirs in zip(QUANTITIES[1:], shares[1:], blind_shares[1:], strict=True)
        },
        "recovered": [name for name, share in zip(scorer.names, shares[0], strict=True) if share > 0.5],
        "notes": _notes(run, attackers, len(view.others) - len(scorer.names), fitted.is_exact),
    }


def _watch(run: SimulatedRun, attackers: Sequence[int], rng: np.random.Generator) -> list[Estimate]:
    """Watch up to `_MOST_RUNS` runs, and return what is known after each.

    One run may not do: a unit that is between its limits in one round only shows no slope in that run.
    """
    estimates = [estimate(run.view(attackers), rng)]
    while estimates[-1].is_open.any() and len(estimates) < _MOST_RUNS:
        view = play(run.whole, run.parameters, rng).view(attackers)
        if obstacle(view):
            break
        estimates.append(estimates[-1].joined(estimate(view, rng)))
    return estimates


def why_not(run: SimulatedRun, attackers: Sequence[int]) -> str | None:
    """Why this run cannot be attacked, or None if it can."""
    specs = [owner.spec for node, owner in enumerate(run.whole.owners) if node not in attackers]
    if len(run.whole.owners) == 1:
        return "there is no other agent"
    if not any(map(has_a_curve, specs)) or 2 * sum(map(fits_the_model, specs)) < len(specs):
        return "the fit models one quadratic generator an owner, and too few owners here are like that"
    return obstacle(run.view(attackers))


def scorer_for(run: SimulatedRun, others: list[int]) -> Scorer:
    """A scorer that holds the truth about `others` in the run's dearest period."""
    period = int(run.price.argmax())
    owners = [run.whole.owners[node] for node in others]
    price: Array | float = float(run.price[period])
    crowds = [0] * len(others) if isinstance(run, SimulatedTotalsRun) else others
    if isinstance(run, SimulatedTotalsRun) and (lines := run.parameters.lines):
        crowds = [lines.crowds[node] for node in others]
        price = lines.factors[:, others].T @ run.multipliers[:, period]
    return Scorer(owners, period, price, run.supply[others, period], crowds)


def _counts(scores: list[Score]) -> Array:
    """A row for each score: how many c2 are right by name, and how many without names."""
    return np.array([(score.by_name[0].sum(), score.without_names) for score in scores])


def _notes(run: SimulatedRun, attackers: Sequence[int], unscored: int, is_exact: bool) -> list[str]:
    network = run.whole.network
    notes = []
    if unscored:
        notes.append(f"Not attempted: {unscored} without exactly one quadratic generator. They are no safer.")
    if run.parameters.lines and (names := run.parameters.lines.given_away()):
        notes.append(f"The watched flows show the net supply of {name_some(names)} in every step, with no fit at all.")
    if not is_exact:
        notes.append("No fit reproduced the view exactly, so a better one may find more. A miss is no proof of safety.")
    elif not isinstance(run, SimulatedTotalsRun):
        notes.append("The fit reproduces the view exactly. A curve that it misses was blurred, or at a limit.")
    if isinstance(run, SimulatedTotalsRun) and weak_cut(len(network.agents), network.edges(), len(attackers)):
        notes.append("So many agents can cut this graph and see each part's total. The fit uses only the whole's.")
    return notes
