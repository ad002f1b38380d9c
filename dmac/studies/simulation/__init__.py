"""Many trials in one process."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from dmac.studies.reference import Solution, solve
from dmac.studies.simulation.batch import Batch
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters, parameters_for
from dmac_agent.arrays import Array
from dmac_agent.economics.checks import check_place
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.progress import ProgressLine

MAX_TRIALS = 1_000_000

_BATCH_VALUES = 200_000
_BATCH_SOLVERS = 500


@dataclass(frozen=True)
class Simulation:
    """The first axis of each array is the trial. Trials that did not converge hold NaN."""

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
        """Over converged trials and periods, MW."""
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
    size = min(_BATCH_VALUES // (len(network.agents) * network.periods), _BATCH_SOLVERS // solved if solved else trials)
    return [min(max(size, 1), trials - first) for first in range(0, trials, max(size, 1))]


def batches(
    whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator, extra_demand: Array | float = 0.0
) -> Iterator[Batch]:
    return (Batch(whole, parameters, size, rng, extra_demand) for size in batch_sizes(whole, trials))


def simulate(whole: WholeSystem, trials: int, seed: int) -> Simulation:
    if not (isinstance(trials, Integral) and 1 <= trials <= MAX_TRIALS and isinstance(seed, Integral) and seed >= 0):
        raise DmacError(f"trials must be a whole number from 1 to {MAX_TRIALS:,}, and seed one from 0 up")
    parameters, reference, ids = parameters_for(whole.network), solve(whole), whole.network.ids
    for owner in whole.owners:
        check_place(owner.spec, whole.network, str(owner.folder / AGENT_FILE))
    status: list[str] = []
    searches: Counter[str | None] = Counter()
    rng = np.random.default_rng(seed)
    rounds, prices, supplies, costs, outputs = [], [], [], [], []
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
        squared_error=sum(
            (((dispatch[name] - reference.dispatch[name]) ** 2).sum(1) for name in ids), np.zeros(trials)
        ),
        dispatch=dispatch,
        epsilon=parameters.account.epsilon,
        reference=reference,
        search=searches.most_common(1)[0][0],
    )
