"""What a member, and the coordinator, can read of the other members' tariffs."""

from typing import Any

import numpy as np

from dmac.studies.simulation.sharing_trial import SharingTrial
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import ALONE_ROWS, Parameters
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import net_of
from dmac_agent.economics.sharing import TRACE

TOLERANCE = 0.01
_ACTIVE = 100
"""Times the trace. A member that imports or exports less counts as doing neither."""


def attack_tariffs(
    whole: WholeSystem, parameters: Parameters, attacker: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Count the other members' buying and selling prices that the attacker reads right.

    The attacker takes its own part off the total of the plans alone, and divides money by energy. Each guess is scored
    in the periods in which just one other member imports, or exports. A blind guesser takes that member's tariff to be
    the attacker's own.
    """
    trial = SharingTrial(whole, parameters, rng)
    total = np.reshape(trial.learned[0][1], (len(ALONE_ROWS), -1))
    own = trial.members[attacker].own_rows
    imports, exports, cost, value = total - [own[row] for row in ALONE_ROWS]
    price = np.array(trial.search.method.price) if trial.search.method else np.full(len(imports), np.nan)

    ids = np.array(whole.network.ids)
    periods = whole.network.periods
    nets = np.array([net_of(each.alone, owner.demand) for each, owner in zip(trial.members, whole.owners, strict=True)])
    suppliers = [supplier for owner in whole.owners if (supplier := owner.spec.own_supplier)]
    buy, sell = np.transpose([supplier.tariffs(periods) for supplier in suppliers], (2, 0, 1))
    least = _ACTIVE * TRACE * whole.network.bounds.demand_scale
    is_other = ids != ids[attacker]

    def score(energies: Array, tariffs: Array, guess: Array, from_price: Array) -> dict[str, Any]:
        is_active = (energies > least) & is_other[:, None]
        members, lone_periods = np.nonzero(is_active & (is_active.sum(0) == 1))
        truth = tariffs[members, lone_periods]
        guesses = {"right": guess, "from_prices": from_price, "blind": tariffs[attacker]}
        hits = {key: np.isclose(each[lone_periods], truth, rtol=TOLERANCE) for key, each in guesses.items()}
        found: dict[str, Any] = {key: int(hit.sum()) for key, hit in hits.items()}
        return found | {"periods": len(lone_periods), "shown": sorted(set(ids[members[hits["right"]]].tolist()))}

    return {
        "attacker": whole.network.ids[attacker],
        "periods": periods,
        "buy": score(-nets, buy, cost / imports, price + whole.network.fee),
        "sell": score(nets, sell, value / exports, price),
    }
