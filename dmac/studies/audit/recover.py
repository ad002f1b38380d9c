"""How well an observer of all messages recovers an agent's c2.

An agent's z_y shows how its supply moved, and the z_μ around it show the price that moved it.
Their ratio is a²/(2·c2). The observer is granted a.
"""

import warnings
from contextlib import closing
from typing import Any

import numpy as np

from dmac.studies.simulation import batches, simulate
from dmac.studies.simulation.batch import Batch
from dmac.systems.whole import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.relaxed_admm import RELAXATION
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.best_response import needs_solver
from dmac_protocol.progress import ProgressLine

_MOST_AGENTS = 50
_MOST_ROUNDS = 400
_AGENT_TRIALS = 2800


def curvature_recovery(
    plain: WholeSystem, blurred: WholeSystem, parameters: Parameters, rng: np.random.Generator
) -> dict[str, Any]:
    """Median relative errors, for each agent that has one quadratic generator and over all of them."""
    targets = [number for number, owner in enumerate(plain.owners) if _is_target(owner.spec)][:_MOST_AGENTS]
    found: dict[str, Any] = {"plain": None, "blur": None, "blur_extra_cost": None, "agents": {}}
    if not targets:
        return found
    slow = any(needs_solver(owner.spec) for owner in plain.owners)
    trials = 5 if slow else min(max(_AGENT_TRIALS // len(plain.owners), 1), 200)
    units = [plain.owners[number].spec.generators[0] for number in targets]
    truth = np.array([[unit.a**2 / (2 * unit.c2)] for unit in units])
    for key, whole in (("plain", plain), ("blur", blurred)):
        slopes = [
            _slopes(batch, parameters, targets, whole.network.privacy.mode == "paper")
            for batch in batches(whole, parameters, trials, rng)
        ]
        with np.errstate(all="ignore"):
            errors = np.abs(truth / np.concatenate(slopes, axis=1) - 1)
        found[key] = _median(errors)
        for number, own in zip(targets, errors, strict=True):
            found["agents"].setdefault(plain.owners[number].spec.id, {})[key] = _median(own)
    noiseless = simulate(blurred.with_options({"privacy": "none"}), trials, int(rng.integers(2**32)))
    if noiseless.reference.cost and "converged" in noiseless.status:
        found["blur_extra_cost"] = float(
            (np.nanmean(noiseless.cost) - noiseless.reference.cost) / abs(noiseless.reference.cost)
        )
    return found


def _is_target(spec: AgentSpec) -> bool:
    return len(list(spec.units())) == len(spec.generators) == 1 and spec.generators[0].c2 > 0 and not needs_solver(spec)


def _median(errors: Array) -> float | None:
    known = errors[np.isfinite(errors)]
    return float(np.median(known)) if known.size else None


def _slopes(batch: Batch, parameters: Parameters, targets: list[int], noisy: bool) -> Array:
    """Supply moved over price moved, for each target and trial, from the first period's messages alone."""
    rows, weights = [], []
    with closing(ProgressLine(after=1.0)) as progress:
        while batch.fleet.active.any() and batch.round < _MOST_ROUNDS:
            step = batch.step.copy()  # The step and the noise's scale are public.
            weights.append(1 / batch.noise_scales()[1][targets, 0].clip(1e-9) if noisy else np.ones(1))
            batch.advance()
            rows.append(
                [*(values[targets, 0] for values in (*batch.sent, *batch.pull)), np.tile(step, (len(targets), 1))]
            )
            progress.show(f"recovering c2: round {batch.round}")
    price, mismatch, price_pull, mismatch_pull, steps = np.array(rows).swapaxes(0, 1)

    if parameters.sends_mismatch:
        supply_moves = (np.diff(mismatch, axis=0) - mismatch_pull[:-1])[1:]
        faced = price[1:] if parameters.rule == "tracking-admm" else (price + price_pull - steps * mismatch)[:-1]
    else:  # z_y is withheld, but it follows from the prices of the agent and all its neighbours.
        price_step = np.diff(price, axis=0) / RELAXATION
        faced, traded = price[:-1] + price_step, (price_pull / steps)[:-1]
        supply_moves = np.diff(traded - price_step / steps[:-1], axis=0) + (RELAXATION - 1) * traded[:-1] + traded[1:]
    price_moves = np.diff(faced, axis=0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if noisy:
            weight = np.array(weights[1:-1]) ** 2
            return np.asarray((weight * supply_moves * price_moves).sum(0) / (weight * price_moves**2).sum(0))
        # Rounds spent at a limit show no move. The median passes over those that reach one.
        clear = (np.abs(supply_moves) > 100 * parameters.tolerance) & (
            np.abs(price_moves) > 100 * parameters.price_tolerance
        )
        return np.asarray(np.nanmedian(np.where(clear, supply_moves / price_moves, np.nan), axis=0))
