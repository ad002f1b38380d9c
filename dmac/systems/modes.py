"""The privacy mode that a new system starts with."""

from collections.abc import Sequence
from typing import NamedTuple

from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.privacy.claims import HEADROOM_SIGMAS
from dmac_protocol.errors import DmacError
from dmac_protocol.network import Bounds, Mode, Network, with_options

_PRICE_NOISE_REACH = 10.0
_SLOWEST_PAPER = 200
_MOST_NOISE = 0.25
"""As a share of the demand."""


class Choice(NamedTuple):
    mode: Mode
    reason: str


def suits_the_paper(bounds: Bounds) -> bool:
    """Whether the paper's Algorithm 1 would converge soon enough within these bounds.

    Algorithm 1's step shrinks with the flattest cost, and must still cross the prices and undo their noise.
    """
    distance = max(bounds.price_max - bounds.price_min, _PRICE_NOISE_REACH)
    return bool(bounds.response_max and bounds.response_max * distance <= _SLOWEST_PAPER * bounds.range_max)


def choose_mode(network: Network, demand: float, specs: Sequence[AgentSpec] = ()) -> Choice:
    """`paper` or `local` where its noise fits the system; else `exact`; else, where that cannot hold, `none`."""
    noisy: Mode = "paper" if suits_the_paper(network.bounds) else "local"
    try:
        noise = parameters_for(with_options(network, {"privacy": noisy})).account.imbalance_rms
        unfit = _unfit(noise, demand, network)
        if network.watched_grid:  # Even if no line is near its limit, noise could push one past it.
            unfit = "does not go with lines"
    except DmacError:
        unfit = f"does not go with {'lines' if network.constraints() > 1 else 'these options'}"
    if network.has_suppliers:
        unfit = "does not go with own suppliers"
    elif any(spec.roof_batteries for spec in specs):
        unfit = "does not go with a battery that may not charge from the grid"
    if not unfit:
        return Choice(noisy, f"Mode: {noisy}, {_why_noisy(network.bounds)} To keep costs private, use --privacy exact.")
    try:
        parameters_for(with_options(network, {"privacy": "exact"}))
    except DmacError as error:
        cause = str(error).partition(";")[0]
        return Choice("none", f"Mode: none, which hides nothing, because {noisy} mode {unfit}, and {cause}.")
    return Choice("exact", f"Mode: exact, which keeps costs private and adds no noise, because {noisy} mode {unfit}.")


def _unfit(noise: float, demand: float, network: Network) -> str | None:
    """Why this much noise does not fit the system; None if it does."""
    headroom = network.bounds.headroom
    rough = network.shown.rough
    if noise > _MOST_NOISE * demand:
        return f"would put {rough(noise)} of noise on a demand of {rough(demand)}"
    if headroom is not None and HEADROOM_SIGMAS * noise > headroom:
        return f"would put {rough(noise)} of noise on a headroom of about {rough(headroom)}"
    return None


def _why_noisy(bounds: Bounds) -> str:
    if suits_the_paper(bounds):
        return "the paper's Algorithm 1, because every cost is strongly convex and its noise fits the system."
    if bounds.response_max:
        return "not paper, because some cost is nearly linear, where Algorithm 1 would be very slow."
    return "not paper, because some cost is linear or piecewise, where Theorem 3 does not hold."
