"""The paper's experiments, and one that compares the modes. Each gives some curves over the same x values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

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


class CurveKind(Enum):
    MEASURED = auto()
    COMPANION = auto()
    """Another measure of the same trials as the curve before it, whose colour it shares."""
    BOUND = auto()
    """What theory gives."""


@dataclass(frozen=True)
class Curve:
    label: str
    values: list[float]
    kind: CurveKind = CurveKind.MEASURED

    @property
    def column_title(self) -> str:
        return f"bound: {self.label}" if self.kind is CurveKind.BOUND else self.label


@dataclass(frozen=True)
class Experiment:
    """What one figure shows. Each curve has a value for each of `xs`."""

    title: str
    x_label: str
    y_label: str
    xs: list[float]
    curves: list[Curve]
    log_x: bool = True
    reaches_zero: bool = False
    """Whether a curve lies at 0, for which a logarithmic scale has no room."""


def unbound_system() -> WholeSystem:
    """The paper's system with limits too wide to bind, and the same step."""
    whole = demo_system()
    specs = [o.spec.with_units(replace(u, pmin=-400.0, pmax=400.0) for u in o.spec.units()) for o in whole.owners]
    return build.design(Draft(specs)).with_options({"start_price": parameters_for(whole.network).start_price})


def theorem_2_bounds(whole: WholeSystem) -> tuple[float, float]:
    """The paper's lower and upper bound on the mean squared error.

    For one quadratic generator an agent, or none. The upper bound holds only where no limit binds.
    """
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
    rounds = [float(k) for k in range(1, _ROUNDS // 2 + 1)]
    curves = []
    for alpha in (0.0005, 0.001, 0.0025):
        stepped = whole.with_options({"alpha": alpha, "start_price": 9.0})
        batch = Batch(stepped, parameters_for(stepped.network), TRIALS, np.random.default_rng(seed))
        path = []
        for _ in range(2 * _ROUNDS):
            batch.advance(supervised=False)
            path.append((batch.fleet.supply + batch.fleet.origin)[:, 0] / gains)
        shown = np.array(path[: _ROUNDS // 2])
        to_optimum = ((shown - optimum) ** 2).sum(1).mean(1).tolist()
        to_limit = ((shown - path[-1]) ** 2).sum(1).mean(1).tolist()
        curves.append(Curve(f"to the optimum, α = {alpha}", to_optimum))
        curves.append(Curve(f"to its own limit, α = {alpha}", to_limit, CurveKind.COMPANION))
    return Experiment("Convergence, over 100 trials", "round", "MSE, MW²", rounds, curves, log_x=False)


def error_against_noise(seed: int) -> Experiment:
    wholes = [unbound_system().with_options({"d_zeta": d_zeta}) for d_zeta in _D_ZETAS]
    lower, upper = zip(*map(theorem_2_bounds, wholes), strict=True)
    unbound = [simulate(whole, TRIALS, seed).mse for whole in wholes]
    limited = [simulate(demo_system().with_options({"d_zeta": d_zeta}), TRIALS, seed).mse for d_zeta in _D_ZETAS]
    curves = [
        Curve("MSE, no limit binds", unbound),
        Curve("MSE, the paper's limits", limited),
        Curve("Theorem 2, upper", list(upper), CurveKind.BOUND),
        Curve("Theorem 2, lower", list(lower), CurveKind.BOUND),
    ]
    return Experiment("Accuracy against noise", "d_ζ, MW", "MSE, MW²", list(_D_ZETAS), curves)


def _epsilon_against(key: str, values: tuple[float, ...], seed: int) -> list[Curve]:
    """The audited ε and the claimed ε, for each of these values of one option."""
    base = demo_system()
    wholes = [base.with_options({"alpha": parameters_for(base.network).step, key: value}) for value in values]
    settings = [parameters_for(whole.network) for whole in wholes]
    rng = np.random.default_rng(seed)
    audited = [
        epsilon_lower_bound(whole, parameters, 0, _AUDIT_TRIALS, rng)
        for whole, parameters in zip(wholes, settings, strict=True)
    ]
    claimed = [parameters.account.epsilon or math.inf for parameters in settings]
    return [Curve("empirical: at least this", audited), Curve("Theorem 3", claimed, CurveKind.BOUND)]


def epsilon_against_noise(seed: int) -> Experiment:
    curves = _epsilon_against("d_zeta", _D_ZETAS, seed)
    return Experiment("Privacy against noise", "d_ζ, MW", "ε", list(_D_ZETAS), curves)


def epsilon_against_decay(seed: int) -> Experiment:
    decays = (0.45, 0.55, 0.7, 0.85, 0.98)
    curves = _epsilon_against("q", decays, seed)
    return Experiment("Privacy against decay", "q", "ε", list(decays), curves, log_x=False)


def accuracy_against_privacy(seed: int) -> Experiment:
    epsilons = [0.5, 1.0, 2.0, 4.0, 8.0]
    errors = [simulate(demo_system().with_options({"epsilon": each}), TRIALS, seed).mse for each in epsilons]
    return Experiment("Accuracy against privacy", "ε", "MSE, MW²", epsilons, [Curve("paper mode", errors)])


def modes(seed: int) -> Experiment:
    epsilons = [0.5, 1.0, 2.0, 4.0, 8.0]
    curves = []
    for mode in ("paper", "local", "shared", "exact"):
        wholes = (demo_system().with_options({"privacy": mode, "epsilon": each}) for each in epsilons)
        curves.append(Curve(mode, [simulate(whole, 4 * TRIALS, seed).imbalance_rms for whole in wholes]))
    curves.append(Curve("a trusted curator", [math.sqrt(2) / each for each in epsilons], CurveKind.BOUND))
    return Experiment(
        "What each mode costs, at Δ = 1 MW", "ε", "imbalance, MW RMS", epsilons, curves, reaches_zero=True
    )


EXPERIMENTS: list[Callable[[int], Experiment]] = [
    convergence,
    error_against_noise,
    epsilon_against_noise,
    epsilon_against_decay,
    accuracy_against_privacy,
    modes,
]
