"""The update rules. They are pure, and the same code serves one agent and a simulated fleet.

Each takes the agent's state, the masked pair (z_μ, z_y) that it sent, and the pull of its neighbours,
Σ_j w_ij (z_j − z_i), on each. So Σ_j w_ij z_j is `sent + pull`. `respond(v, ρ)` is
A·argmin f(x) − vᵀAx + ρ/2·‖Ax‖² over the agent's limits.
"""

from collections.abc import Callable

from dmac_agent.vectors import Vector

State = tuple[Vector, Vector, Vector]
"""Price μ, mismatch y and supply A·x."""
Pair = tuple[Vector, Vector]
Respond = Callable[[Vector, Vector], Vector]
Rule = Callable[[State, Pair, Pair, Vector, Respond], State]

RELAXATION = 1.5


def diff_dmac(state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
    """Algorithm 1 of Wu, Zhu, Liu and Guan (2022).

    μ⁺ = Σ w z_μ − α y,   x⁺ = argmin f(x) − μ⁺ᵀAx,   y⁺ = Σ w z_y + A x⁺ − A x
    """
    _, mismatch, supply = state
    price = sent[0] + pull[0] - step * mismatch
    new_supply = respond(price, 0.0)
    return price, sent[1] + pull[1] + (new_supply - supply), new_supply


def tracking_admm(state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
    """Falsone, Notarnicola, Notarstefano and Prandini (2020), with W positive semidefinite.

    ℓ = Σ w z_μ,   s = Σ w z_y,   then the ADMM step.
    """
    return _admm_step(sent[0] + pull[0], sent[1] + pull[1], state[2], step, respond)


def relaxed_admm(state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
    """Tracking-ADMM's step, with mismatch handed to the neighbours whose price is lower.

    ℓ = Σ w z_μ,   s = z_y − (ℓ − z_μ)/ρ,   then the ADMM step, taken 1.5 times over.

    This is the relaxed primal-dual iteration of Chambolle and Pock on the constraint (I − W)^½ μ = 0.
    It needs about 1/√gap rounds where the other two rules need 1/gap, and only z_μ leaves the agent.
    """
    price, mismatch, supply = state
    new = _admm_step(sent[0] + pull[0], sent[1] - pull[0] / step, supply, step, respond)
    return (
        price + RELAXATION * (new[0] - price),
        mismatch + RELAXATION * (new[1] - mismatch),
        supply + RELAXATION * (new[2] - supply),
    )


def _admm_step(price: Vector, mismatch: Vector, supply: Vector, penalty: Vector, respond: Respond) -> State:
    """x⁺ = argmin f(x) − ℓᵀAx + ρ/2·‖A(x − x_old) + s‖²,   y⁺ = s + A(x⁺ − x_old),   μ⁺ = ℓ − ρ y⁺"""
    new_supply = respond(price + penalty * (supply - mismatch), penalty)
    new_mismatch = mismatch + (new_supply - supply)
    return price - penalty * new_mismatch, new_mismatch, new_supply


RULES: dict[str, Rule] = {"diff-dmac": diff_dmac, "tracking-admm": tracking_admm, "relaxed-admm": relaxed_admm}
