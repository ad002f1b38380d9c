"""Many trials in one process."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from dmac.progress import ProgressLine
from dmac.studies.reference import Solution, solve
from dmac.studies.simulation.batch import Batch
from dmac.studies.simulation.sharing_trial import SharingTrial
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters, parameters_for
from dmac_agent.arrays import Array
from dmac_agent.economics.checks import check_place
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE

MAX_TRIALS = 1_000_000

_BATCH_VALUES = 200_000
_BATCH_SOLVERS = 500


@dataclass(frozen=True)
class Simulation:
    """The results of many trials. The first axis of each array is the trial. Trials that did not converge hold NaN."""

    status: list[str]
    rounds: NDArray[np.int_]
    price: Array
    imbalance: Array
    cost: Array
    squared_error: Array
    """‖x − x*‖² over all agents."""
    dispatch: dict[str, Array]
    epsilon: float | None
    reference: Solution
    search: str | None = None
    """`newton` or `splitting`, as most trials ended. None for the price search and the gossip rules."""

    @property
    def imbalance_rms(self) -> float:
        """The root mean square imbalance over converged trials and periods, MW."""
        return float(np.sqrt(_mean(self.imbalance**2)))

    @property
    def mse(self) -> float:
        return _mean(self.squared_error)

    def __repr__(self) -> str:
        converged = f"{self.status.count('converged')} of {len(self.status)} trials converged"
        return f"<Simulation: {converged}, imbalance {self.imbalance_rms:.3g} MW RMS>"


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else float("nan")


def batch_sizes(whole: WholeSystem, trials: int) -> list[int]:
    """The trials, in batches small enough for the cache."""
    network = whole.network
    solved = sum(owner.spec.needs_solver for owner in whole.owners)
    by_values = _BATCH_VALUES // (len(network.agents) * network.periods)
    by_solvers = _BATCH_SOLVERS // solved if solved else trials
    size = max(min(by_values, by_solvers), 1)
    return [min(size, trials - first) for first in range(0, trials, size)]


def batches(
    whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator, extra_demand: Array | float = 0.0
) -> Iterator[Batch]:
    return (Batch(whole, parameters, size, rng, extra_demand) for size in batch_sizes(whole, trials))


def simulate(whole: WholeSystem, trials: int, seed: int) -> Simulation:
    """Play seeded trials of the whole system, and compare each with the centralized solution."""
    trials_are_valid = isinstance(trials, Integral) and 1 <= trials <= MAX_TRIALS
    seed_is_valid = isinstance(seed, Integral) and seed >= 0
    if not (trials_are_valid and seed_is_valid):
        raise DmacError(f"trials must be a whole number from 1 to {MAX_TRIALS:,}, and seed one from 0 up")
    parameters = parameters_for(whole.network)
    reference = solve(whole)
    ids = whole.network.ids
    for owner in whole.owners:
        check_place(owner.spec, whole.network, str(owner.folder / AGENT_FILE))
    if whole.network.has_suppliers:
        return _simulate_sharing(whole, parameters, reference, trials, seed)
    status: list[str] = []
    searches: Counter[str | None] = Counter()
    rng = np.random.default_rng(seed)
    rounds = []
    prices = []
    supplies = []
    costs = []
    outputs = []
    with closing(ProgressLine(after=1.0)) as progress:
        for size in batch_sizes(whole, trials):
            batch = (TotalsBatch if parameters.tree else Batch)(whole, parameters, size, rng)
            while batch.fleet.active.any():
                batch.advance()
                progress.show(f"{len(status):,} of {trials:,} trials done; round {batch.round:,}")
            status += [verdict.word for verdict in batch.verdicts if verdict is not None]
            searches.update(batch.method_names if isinstance(batch, TotalsBatch) else [None])
            xs, cost = zip(*batch.fleet.outputs(), strict=True)
            rounds.append(batch.rounds)
            prices.append(batch.price.T)
            supplies.append((batch.fleet.supply + batch.fleet.origin).sum(0).T)
            costs.append(np.sum(cost, axis=0))
            outputs.append(xs)
    unknown = np.where(np.array(status) == "converged", 0.0, np.nan)[:, None]
    dispatch = {name: np.concatenate(xs) + unknown for name, xs in zip(ids, zip(*outputs, strict=True), strict=True)}
    return Simulation(
        status=status,
        rounds=np.concatenate(rounds),
        price=np.concatenate(prices) + unknown,
        imbalance=np.concatenate(supplies) - whole.demand + unknown,
        cost=np.concatenate(costs) + unknown[:, 0],
        squared_error=_squared_error(dispatch, reference),
        dispatch=dispatch,
        epsilon=parameters.account.epsilon,
        reference=reference,
        search=searches.most_common(1)[0][0],
    )


def _simulate_sharing(
    whole: WholeSystem, parameters: Parameters, reference: Solution, trials: int, seed: int
) -> Simulation:
    """Simulate members with their own suppliers, one trial at a time. The cost is all their bills together."""
    rng = np.random.default_rng(seed)
    ids = whole.network.ids
    price, imbalance = np.full((2, trials, whole.network.periods), np.nan)
    cost = np.full(trials, np.nan)
    dispatch = {name: np.full((trials, len(reference.dispatch[name])), np.nan) for name in ids}
    status = []
    rounds = []
    searches = Counter[str | None]()
    with closing(ProgressLine(after=1.0)) as progress:
        for number in range(trials):
            trial = SharingTrial(whole, parameters, rng)
            method = trial.search.method
            verdict = trial.search.verdict
            assert verdict is not None
            status.append(verdict.word)
            rounds.append(trial.search.totals)
            searches[method.name if method else None] += 1
            if method and trial.has_converged:
                outputs, supply, cost[number] = trial.results()
                price[number] = method.price
                imbalance[number] = supply - whole.demand
                for name, output in zip(ids, outputs, strict=True):
                    dispatch[name][number] = output
            progress.show(f"{number + 1:,} of {trials:,} trials done")
    errors = _squared_error(dispatch, reference)
    search = searches.most_common(1)[0][0]
    return Simulation(status, np.array(rounds), price, imbalance, cost, errors, dispatch, None, reference, search)


def _squared_error(dispatch: dict[str, Array], reference: Solution) -> Array:
    return np.asarray(sum(((own - reference.dispatch[name]) ** 2).sum(1) for name, own in dispatch.items()))
