"""When the others' cars come and go, read from the first slopes of a Newton search.

Cut the periods in two. Each store that is there on both sides adds 1 to the rank of the slopes between them, so the
rank rises just after a car arrives, and falls just before it leaves.
"""

import numpy as np

from dmac.studies.audit.crowds import Crowd
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_agent.units.car import Car

_REACH = 96
"""How many periods on each side of a cut are looked at."""


def true_changes(owner: Owner) -> list[float]:
    """The periods in which the owner's cars arrive or have left."""
    visits = (visit for car in owner.spec.units_of(Car) for visit in car.visits(owner.periods, owner.hours))
    return [float(period) for visit in visits for period in (visit.first, visit.end) if 0 < period < owner.periods]


def guessed_changes(crowd: Crowd) -> list[float]:
    """The periods in which the crowd's cars seem to arrive or leave, the likeliest first."""
    if not crowd.matrices:  # A car that charges is a step in the joint supply.
        return list((np.argsort(-np.abs(np.diff(crowd.first_flows))) + 1).astype(float))
    ranks = [_rank_at(crowd.matrices[0], cut) for cut in range(len(crowd.price) + 1)]
    moves = np.sign(np.diff(ranks)).tolist()
    # Cars that arrive together raise it in as many cuts, of which only the first tells the time.
    cuts = range(1, len(moves))
    arrivals = [cut for cut in cuts if moves[cut - 1] != 1 and moves[cut] == 1]
    departures = [cut for cut in cuts if moves[cut - 1] == -1 and moves[cut] != -1]
    return [float(cut) for cut in arrivals + departures]


def _rank_at(matrix: Array, cut: int) -> int:
    block = matrix[max(cut - _REACH, 0) : cut, cut : cut + _REACH]
    return int((np.linalg.svd(block, compute_uv=False) > 1e-12 * np.abs(matrix).max()).sum()) if block.size else 0
