"""What planning together brings members with their own suppliers, on six days across a year of real feeders.

    .venv/bin/pip install --no-deps simbench==1.6.3    # only its data are read
    .venv/bin/python scripts/supplier_days.py [SEED]

The seed draws the made-up tariffs: a third of the members each have a fixed price, a night rate, and the market's.
The agents' own code plays each day in one process, and the reference works out the bills.
"""

import sys

import numpy as np
from msgspec.structs import replace

from dmac.studies.baselines import baselines
from dmac.studies.reference.sharing import Community
from dmac.studies.simulation.sharing_trial import SharingTrial
from dmac.systems import build
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.owner import net_of
from dmac_agent.units.supplier import Supplier
from feeders import feeder, unavailable

FEEDERS = "LV1.101", "LV4.101", "LV6.201"
DAYS = range(20, 365, 60)
FEE = 60.0
_MARKUP = 180.0
"""What the tariff of the feeders' mains adds to the market's price, per MWh."""


def with_suppliers(draft, seed):
    """The feeder's owners without its mains, each on a tariff of its own."""
    *specs, mains = draft.specs
    rng = np.random.default_rng(seed)
    market = np.array(mains.grid[0].buy) - _MARKUP
    is_night = np.arange(draft.periods) * draft.hours < 6
    members = []
    for spec, number in zip(specs, rng.permutation(len(specs)), strict=True):
        fixed = rng.uniform(240, 340)
        feed_in = rng.uniform(40, 80)
        tariffs = [
            (fixed, feed_in),
            (np.where(is_night, 200.0, fixed + 40).tolist(), feed_in),
            ((market + 170).tolist(), (market - 10).tolist()),
        ]
        buy, sell = tariffs[number % 3]
        members.append(replace(spec, supplier=[Supplier(buy=buy, sell=sell)]))
    draft.specs = members
    return build.design(draft.settling(None, FEE), privacy="exact")


def bills_of(whole):
    """Each member's bill with no community, with sharing alone, and planning together; and the count of totals."""
    trial = SharingTrial(whole, parameters_for(whole.network), np.random.default_rng(0))
    assert trial.has_converged
    plans = [owner.outputs(member.values()) for owner, member in zip(whole.owners, trial.members, strict=True)]
    nets = np.array([net_of(units, owner.demand) for owner, units in zip(whole.owners, plans, strict=True)])
    gains = Community(whole, nets).gains(nets, np.array(trial.search.method.price))
    together = [sum(unit.cost for unit in units) for units in plans] - gains
    alone, gains_alone = np.transpose(list(baselines(whole.network, whole.owners).values()))
    return np.array([alone, alone - gains_alone, together]), trial.search.totals


def main(seed=0):
    print(f"{'':10}{'members':>8}{'no community':>14}{'sharing alone':>15}{'together':>10}{'least saving':>14}  totals")
    for name in FEEDERS:
        by_day, totals = zip(*(bills_of(with_suppliers(feeder(name, day), seed)) for day in DAYS), strict=True)
        alone, sharing, together = sum(by_day)
        sums = f"{alone.sum():14.0f}{sharing.sum():15.0f}{together.sum():10.0f}"
        print(f"{name:10}{len(alone):8}{sums}{(alone - together).min():14.2f}  {min(totals)} to {max(totals)}")


if __name__ == "__main__":
    if reason := unavailable():
        sys.exit(reason)
    main(*map(int, sys.argv[1:]))
