"""How far off an observer of all messages gets each agent's c2. The observer is granted a."""

from typing import Any

import numpy as np

from dmac.studies.audit.attack import scorer_for, why_not
from dmac.studies.audit.estimate import estimate
from dmac.studies.audit.score import has_a_curve
from dmac.studies.audit.simulated_run import SimulatedTotalsRun
from dmac.studies.audit.slopes import slopes
from dmac.studies.simulation import batches, simulate
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array
from dmac_agent.units.generator import Generator

_MOST_AGENTS = 50
_AGENT_TRIALS = 2800
_TOTALS_EFFORT = 0.3


def curvature_recovery(
    plain: WholeSystem, blurred: WholeSystem, parameters: Parameters, rng: np.random.Generator
) -> dict[str, Any]:
    """Median relative errors, for each agent that has one quadratic generator and over all of them."""
    found: dict[str, Any] = {"plain": None, "blur": None, "blur_extra_cost": None, "agents": {}}
    slow = any(owner.spec.needs_solver for owner in plain.owners)
    trials = 5 if slow else min(max(_AGENT_TRIALS // len(plain.owners), 1), 200)
    for key, whole in (("plain", plain), ("blur", blurred)):
        is_totals = parameters.rule.family == "totals"
        errors = _from_totals(whole, parameters, rng) if is_totals else _from_gossip(whole, parameters, trials, rng)
        if not errors:
            return found
        found[key] = _median(np.array(list(errors.values())))
        for name, own in errors.items():
            found["agents"].setdefault(name, {})[key] = _median(own)
    noiseless = simulate(blurred.with_options({"privacy": "none"}), trials, int(rng.integers(2**32)))
    if noiseless.reference.cost and "converged" in noiseless.status:
        found["blur_extra_cost"] = float(
            (np.nanmean(noiseless.cost) - noiseless.reference.cost) / abs(noiseless.reference.cost)
        )
    return found


def _from_gossip(whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator) -> dict[str, Array]:
    specs = [owner.spec for owner in whole.owners]
    targets = [node for node, spec in enumerate(specs) if has_a_curve(spec) and not spec.needs_solver][:_MOST_AGENTS]
    if not targets or parameters.rule.shows != "curves":  # Reading slopes takes the rule's own equations.
        return {}
    seen = np.hstack([slopes(batch, parameters, targets) for batch in batches(whole, parameters, trials, rng)])
    truth = np.array([[unit.a**2 / (2 * unit.c2)] for node in targets for unit in specs[node].units_of(Generator)])
    with np.errstate(all="ignore"):
        return dict(zip((specs[node].id for node in targets), np.abs(truth / seen - 1), strict=True))


def _from_totals(whole: WholeSystem, parameters: Parameters, rng: np.random.Generator) -> dict[str, Array]:
    """All messages together show the totals and no more, so any fitted curve may be any agent's."""
    run = SimulatedTotalsRun(whole, parameters, rng)
    if why_not(run, []):
        return {}
    view = run.view([])
    scorer = scorer_for(run, view.others)
    guesses = estimate(view, rng, _TOTALS_EFFORT).guesses
    errors = np.hstack([scorer.score(guess).c2_errors for guess in guesses])
    return dict(zip(scorer.names[:_MOST_AGENTS], errors, strict=False))


def _median(errors: Array) -> float | None:
    known = errors[np.isfinite(errors)]
    return float(np.median(known)) if known.size else None
