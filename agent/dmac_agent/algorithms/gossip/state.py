"""What the gossip rules have in common. They are pure, and the same code serves one agent and a simulated fleet.

A rule takes the agent's state, the masked pair (z_μ, z_y) that it sent, and the pull of its neighbours,
Σ_j w_ij (z_j − z_i), on each. So Σ_j w_ij z_j is `sent + pull`.
"""

from collections.abc import Callable

from dmac_agent.economics.best_response import Respond
from dmac_agent.vectors import Vector

State = tuple[Vector, Vector, Vector]
"""Price μ, mismatch y and supply A·x."""
Pair = tuple[Vector, Vector]
Rule = Callable[[State, Pair, Pair, Vector, Respond], State]
