"""Tracking-ADMM's step, with mismatch handed to the neighbours whose price is lower.

This is the relaxed primal-dual iteration of Chambolle and Pock on the constraint (I − W)^½ μ = 0.
It needs about 1/√gap rounds where the other gossip rules need 1/gap, and only z_μ leaves the agent.
"""

from dmac_agent.algorithms.rules.base import GossipRule, Pair, State
from dmac_agent.algorithms.rules.tracking_admm import admm_step
from dmac_agent.economics.best_response import Respond
from dmac_agent.vectors import Vector

RELAXATION = 1.5


class RelaxedAdmm(GossipRule):
    name = "relaxed-admm"
    shows = "curves"
    sends_mismatch = False  # It has no use for z_y, which beside z_μ would show each neighbour the cost's shape.

    def update(self, state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
        """ℓ = Σ w z_μ,   s = z_y − (ℓ − z_μ)/ρ,   then the ADMM step, taken 1.5 times over."""
        price, mismatch, supply = state
        new = admm_step(sent[0] + pull[0], sent[1] - pull[0] / step, supply, step, respond)
        return (
            price + RELAXATION * (new[0] - price),
            mismatch + RELAXATION * (new[1] - mismatch),
            supply + RELAXATION * (new[2] - supply),
        )
