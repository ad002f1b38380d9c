"""Tracking-ADMM of Falsone, Notarnicola, Notarstefano and Prandini (2020), with W positive semidefinite."""

from dmac_agent.algorithms.rules.base import GossipRule, Pair, State
from dmac_agent.economics.best_response import Respond
from dmac_agent.vectors import Vector


class TrackingAdmm(GossipRule):
    name = "tracking-admm"
    shows = "curves"
    mixing_times = 2.0

    def update(self, state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
        """ℓ = Σ w z_μ,   s = Σ w z_y,   then the ADMM step."""
        return admm_step(sent[0] + pull[0], sent[1] + pull[1], state[2], step, respond)


def admm_step(price: Vector, mismatch: Vector, supply: Vector, penalty: Vector, respond: Respond) -> State:
    """x⁺ = argmin f(x) − ℓᵀAx + ρ/2·‖A(x − x_old) + s‖²,   y⁺ = s + A(x⁺ − x_old),   μ⁺ = ℓ − ρ y⁺"""
    new_supply = respond(price + penalty * (supply - mismatch), penalty)
    new_mismatch = mismatch + (new_supply - supply)
    return price - penalty * new_mismatch, new_mismatch, new_supply
