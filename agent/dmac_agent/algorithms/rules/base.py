"""The record that describes a rule to everything else, and the one method that a gossip rule adds."""

from typing import ClassVar, Literal

from dmac_agent.economics.best_response import Respond
from dmac_agent.privacy.claims import RuleShows
from dmac_agent.vectors import Vector
from dmac_protocol.network import MODES, Mode

State = tuple[Vector, Vector, Vector]
"""Price μ, mismatch y and supply A·x."""
Pair = tuple[Vector, Vector]


class Rule:
    name: ClassVar[str]
    family: ClassVar[Literal["gossip", "totals"]]
    """Which machinery plays it. Gossip stops by flags that spread, and totals where all see the same numbers."""
    steps: ClassVar[str] = "rounds"
    most_steps: ClassVar[int | None] = None
    mixing_times: ClassVar[float] = 0.0
    """Gossip's penalty adapts no sooner than after this many times 1/gap rounds."""

    modes: ClassVar[tuple[Mode, ...]] = tuple(mode for mode in MODES if mode != "paper")
    needs_strong_convexity: ClassVar[bool] = False
    """If so, its step is the fixed α. If not, it is a penalty ρ, which adapts."""
    respects_lines: ClassVar[bool] = False

    shows: ClassVar[RuleShows] = "anything"
    sends_mismatch: ClassVar[bool] = True


class GossipRule(Rule):
    """A rule under which agents talk only to their neighbours.

    Each agent has an instance of its own, which may keep what it needs of earlier rounds.

    Values are floats or arrays, since the same code serves one agent and a simulated fleet. So use only arithmetic.
    """

    family = "gossip"

    def update(self, state: State, sent: Pair, pull: Pair, step: Vector, respond: Respond) -> State:
        """The next price, mismatch and supply.

        `sent` is the masked pair (z_μ, z_y) of this round, and `pull` is Σ_j w_ij (z_j − z_i) for each of the two. So
        Σ_j w_ij z_j is `sent + pull`. `respond(price, penalty)` is the owner's cheapest supply.
        """
        raise NotImplementedError
