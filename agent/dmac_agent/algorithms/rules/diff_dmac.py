"""Algorithm 1 of Wu, Zhu, Liu and Guan (CDC 2022). In round k, agent i does:

    z_μ = μ + η(k),   z_y = y + ζ(k)      η ~ Laplace(d_η·qᵏ),  ζ ~ Laplace(d_ζ·qᵏ)      `transmit`
    μ⁺  = Σ_j w_ij z_μ,j − α·y                                                           `update`
    x⁺  = argmin f(x) − μ⁺ᵀA·x, within the limits
    y⁺  = Σ_j w_ij z_y,j + A·x⁺ − A·x

It starts from y(0) = A·x(0) − d. Only `paper` mode adds η and ζ.
"""

from collections.abc import Callable

from dmac_agent.algorithms.rules.base import GossipRule, Pair, State
from dmac_agent.economics.best_response import Respond
from dmac_agent.vectors import Vector
from dmac_protocol.network import MODES


def transmit(state: State, add_eta: Callable[[Vector], Vector], add_zeta: Callable[[Vector], Vector]) -> Pair:
    price, mismatch, _ = state
    return add_eta(price), add_zeta(mismatch)


class DiffDmac(GossipRule):
    name = "diff-dmac"
    modes = MODES
    needs_strong_convexity = True
    shows = "curves"

    def update(self, state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
        _, mismatch, supply = state
        price = sent[0] + pull[0] - step * mismatch
        new_supply = respond(price, 0.0)
        return price, sent[1] + pull[1] + (new_supply - supply), new_supply


def closing(state: State, sent: Pair) -> State:
    """The state with z_y in place of y.

    The paper's noise never ends. Here its last two rounds take this state, so that later rounds tell nothing.
    """
    price, _, supply = state
    return price, sent[1], supply
