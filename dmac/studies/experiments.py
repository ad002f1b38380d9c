"""The paper's experiments, and one that compares the modes. Each gives a table: its first column is x."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from dmac.studies.audit.distinguish import epsilon_lower_bound
from dmac.studies.reference import solve
from dmac.studies.simulation import simulate
from dmac.studies.simulation.batch import Batch
from dmac.systems import build
from dmac.systems.demo import demo_system
from dmac.systems.draft import Draft
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.units.generator import Generator

TRIALS = 100

_AUDIT_TRIALS = 3000
_ROUNDS = 900
_D_ZETAS = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Experiment:
    title: str
    y_label: str
    columns: dict[str, list[float]]
    log_x: bool = True


def unbound_system() -> WholeSystem:
    """The paper's system with limits too wide to bind, and the same step."""
    whole = demo_system()
    specs = [o.spec.with_units(replace(u, pmin=-400.0, pmax=400.0) for u in o.spec.units()) for o in whole.owners]
    return build.design(Draft(specs)).with_options({"start_price": parameters_for(whole.network).start_price})


def theorem_2_bounds(whole: WholeSystem) -> tuple[float, float]:
    """For one quadratic generator an agent, or none. The upper bound holds only where no limit binds."""
    privacy = whole.network.privacy
    size = len(whole.owners)
    units = [unit for owner in whole.owners for unit in owner.spec.units_of(Generator)]
    noise = size * 2 * privacy.d_zeta**2 / (1 - privacy.q**2)
    gains = [unit.a**2 for unit in units]
    curvatures = [unit.c2 for unit in units]
    return noise / (size**2 * max(gains)), (max(curvatures) / min(curvatures)) ** 2 * noise / (size * min(gains))


def convergence(seed: int) -> Experiment:
    whole = demo_system()
    optimum = np.array(list(solve(whole).dispatch.values()))
    gains = np.array([[owner.spec.units_of(Generator)[0].a] for owner in whole.owners])
    columns: dict[str, list[float]] = {"round": [float(k) for k in range(1, _ROUNDS // 2 + 1)]}
    for alpha in (0.0005, 0.001, 0.0025):
        stepped = whole.with_options({"alpha": alpha, "start_price": 9.0})
        batch = Batch(stepped, parameters_for(stepped.network), TRIALS, np.random.default_rng(seed))
        path = []
        for _ in range(2 * _ROUNDS):
            batch.advance(supervised=False)
            path.append((batch.fleet.supply + batch.fleet.origin)[:, 0] / gains)
        shown = np.array(path[: _ROUNDS // 2])
        columns[f"to the optimum, α = {alpha}"] = ((shown - optimum) ** 2).sum(1).mean(1).tolist()
        columns[f"to its own limit, α = {alpha}"] = ((shown - path[-1]) ** 2).sum(1).mean(1).tolist()
    return Experiment("Convergence, over 100 trials", "MSE, MW²", columns, log_x=False)


def error_against_noise(seed: int) -> Experiment:
    wholes = [unbound_system().with_options({"d_zeta": d_zeta}) for d_zeta in _D_ZETAS]
    lower, upper = zip(*map(theorem_2_bounds, wholes), strict=True)
    columns = {
        "d_ζ, MW": list(_D_ZETAS),
        "MSE, no limit binds": [simulate(whole, TRIALS, seed).mse for whole in wholes],
        "MSE, the paper's limits": [
            simulate(demo_system().with_options({"d_zeta": d}), TRIALS, seed).mse for d in _D_ZETAS
        ],
        "bound: Theorem 2, upper": list(upper),
        "bound: Theorem 2, lower": list(lower),
    }
    return Experiment("Accuracy against noise", "MSE, MW²", columns)


def _epsilon_against(key: str, label: str, values: tuple[float, ...], seed: int) -> dict[str, list[float]]:
    base = demo_system()
    wholes = [base.with_options({"alpha": parameters_for(base.network).step, key: value}) for value in values]
    settings = [parameters_for(whole.network) for whole in wholes]
    rng = np.random.default_rng(seed)
    return {
        label: list(values),
        "empirical: at least this": [
            epsilon_lower_bound(m, p, 0, _AUDIT_TRIALS, rng) for m, p in zip(wholes, settings, strict=True)
        ],
        "bound: Theorem 3": [parameters.account.epsilon or math.inf for parameters in settings],
    }


def epsilon_against_noise(seed: int) -> Experiment:
    return Experiment("Privacy against noise", "ε", _epsilon_against("d_zeta", "d_ζ, MW", _D_ZETAS, seed))


def epsilon_against_decay(seed: int) -> Experiment:
    columns = _epsilon_against("q", "q", (0.45, 0.55, 0.7, 0.85, 0.98), seed)
    return Experiment("Privacy against decay", "ε", columns, log_x=False)


def accuracy_against_privacy(seed: int) -> Experiment:
    epsilons = [0.5, 1.0, 2.0, 4.0, 8.0]
    errors = [simulate(demo_system().with_options({"epsilon": each}), TRIALS, seed).mse for each in epsilons]
    return Experiment("Accuracy against privacy", "MSE, MW²", {"ε": epsilons, "paper mode": errors})


def modes(seed: int) -> Experiment:
    epsilons = [0.5, 1.0, 2.0, 4.0, 8.0]
    columns = {"ε": epsilons}
    for mode in ("paper", "local", "shared", "exact"):
        wholes = (demo_system().with_options({"privacy": mode, "epsilon": each}) for each in epsilons)
        columns[mode] = [simulate(whole, 4 * TRIALS, seed).imbalance_rms for whole in wholes]
    columns["bound: a trusted curator"] = [math.sqrt(2) / each for each in epsilons]
    return Experiment("What each mode costs, at Δ = 1 MW", "imbalance, MW RMS", columns)


EXPERIMENTS: list[Callable[[int], Experiment]] = [
    convergence,
    error_against_noise,
    epsilon_against_noise,
    epsilon_against_decay,
    accuracy_against_privacy,
    modes,
]
