"""Noise scales and ε for every mode, from public values alone. docs/proofs.md has the proofs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.network import Member, Network
from dmac_topologies.connectivity import weak_cut

MASK_SHARE = 0.01
"""The part of ε that shared mode spends on the pair masks."""
SLIP = 3
"""Grid steps by which a value's sensitivity can grow: one for rounding, and one for each input's arithmetic."""
CLOSING_ROUNDS = 2
"""Paper mode's last noisy rounds, after which an agent's state no longer depends on what ε hides."""

_FLOOR_STEPS = 2**20
_LAST_DECAY = 1e-4


@dataclass(frozen=True)
class Decaying:
    """Laplace noise of scale max(first·qᵏ, floor) in each round k below `rounds`, on multiples of `grid`."""

    first: float
    q: float
    grid: float

    @cached_property
    def floor(self) -> float:
        return self.grid * _FLOOR_STEPS

    @property
    def rounds(self) -> int:
        return math.ceil(math.log(_LAST_DECAY) / math.log(self.q)) + CLOSING_ROUNDS

    def scale(self, round_number: int) -> float:
        return max(self.first * self.q**round_number, self.floor)


@dataclass(frozen=True)
class Account:
    """What a run adds, and what that buys. A scale of 0 means no such noise."""

    epsilon: float | None = None
    imbalance_rms: float = 0.0
    grid: float = 0.0
    offset_scale: float = 0.0
    mask_scale: float = 0.0
    holders: frozenset[str] | None = None
    """Who adds the offset; None for every agent."""
    noise_factor: float = 1.0
    """Paper mode: what multiplies d_eta and d_zeta to meet the ε that was asked for."""
    noisy_rounds: int = 0

    def offset_scale_of(self, agent_id: str) -> float:
        return self.offset_scale if self.holders is None or agent_id in self.holders else 0.0


def power_of_two_below(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1])


def paper_noise(network: Network, member: Member, factor: float) -> tuple[Decaying, Decaying]:
    """η and ζ. Each grid is at least 64 units in the last place of the largest value that it should meet."""
    privacy = network.privacy
    bounds = network.bounds
    q = member.q or privacy.q
    d_eta = factor * (member.d_eta or privacy.d_eta)
    d_zeta = factor * (member.d_zeta or privacy.d_zeta)
    price = max(abs(bounds.price_min), abs(bounds.price_max), abs(network.solver.start_price or 0), d_eta)
    power = max(bounds.range_max, bounds.demand_scale, d_zeta, price * (bounds.response_max or 0))
    eta = Decaying(d_eta, q, power_of_two_below(price * 2**-45))
    return eta, Decaying(d_zeta, q, power_of_two_below(power * 2**-45))


def theorem_epsilon(network: Network, noise: tuple[Decaying, Decaying], alpha: float, response: float) -> float:
    """Theorem 3, with the √m that it lacks."""
    eta, zeta = noise
    margin = eta.q**2 - alpha * response * (eta.q + 1)
    if margin <= 0:
        raise DmacError(
            f"paper mode gives no ε with alpha = {alpha:g} and q = {eta.q:g}: Theorem 3 needs alpha below "
            f"{eta.q**2 / (1 + eta.q) / response:.3g}; lower alpha or raise q, or use --privacy local"
        )
    sensitivity = math.sqrt(network.periods) * network.privacy.delta
    return (1 / (alpha * zeta.first) + 1 / eta.first) * alpha * sensitivity / margin


def rounding_epsilon(network: Network, noise: Decaying) -> float:
    """What the grid can add to paper mode's ε, over both streams and every noisy round."""
    return min(noise.rounds, network.solver.max_rounds) * 2 * network.periods * SLIP / _FLOOR_STEPS


def account_for(network: Network, alpha: float, tolerance: float, has_proof: bool) -> Account:
    """The noise that this run adds, and its ε if one is proved for it."""
    account = _calibrate(network, alpha, tolerance)
    # A move of demand between two owners changes the flow on a line between them.
    has_epsilon = has_proof and network.privacy.noise_seed is None and network.constraints() == 1
    return account if has_epsilon else replace(account, epsilon=None)


def _calibrate(network: Network, alpha: float, tolerance: float) -> Account:
    privacy = network.privacy
    size = len(network.agents)
    if privacy.mode == "none":
        return Account()
    if privacy.mode == "paper":
        return _paper_account(network, alpha)
    epsilon = privacy.epsilon or 1.0
    grid = power_of_two_below(min(privacy.delta * 2**-24, tolerance / 4))
    sensitivity = math.sqrt(network.periods) * privacy.delta + network.periods * SLIP * grid
    if privacy.mode == "local":
        scale = sensitivity / epsilon
        return Account(epsilon, scale * math.sqrt(2 * size), grid, scale)
    _check_colluders(network)
    path = (size - 1) * sensitivity
    if privacy.mode == "exact":
        return Account(epsilon, 0.0, grid, 0.0, path / epsilon)
    holders = _holders(network)
    scale = sensitivity / (epsilon * (1 - MASK_SHARE))
    return Account(epsilon, scale * math.sqrt(2 * len(holders)), grid, scale, path / (epsilon * MASK_SHARE), holders)


def _paper_account(network: Network, alpha: float) -> Account:
    response = network.bounds.response_max or 0.0
    distinct = {(member.q, member.d_eta, member.d_zeta): member for member in network.agents}.values()
    noises = [paper_noise(network, member, 1) for member in distinct]
    theorem = max(theorem_epsilon(network, noise, alpha, response) for noise in noises)
    rounding = max(rounding_epsilon(network, eta) for eta, _ in noises)
    epsilon = network.privacy.epsilon or theorem + rounding
    if rounding >= epsilon:
        raise DmacError(
            f"rounding alone may spend ε = {rounding:.2g}; raise --epsilon, lower --q, or use --privacy local"
        )
    factor = theorem / (epsilon - rounding) if network.privacy.epsilon else 1.0
    zetas = (paper_noise(network, member, factor)[1] for member in network.agents)
    variance = sum(2 * (zeta.first**2 / (1 - zeta.q**2) + zeta.rounds * zeta.floor**2) for zeta in zetas)
    return Account(epsilon, math.sqrt(variance), noise_factor=factor, noisy_rounds=max(eta.rounds for eta, _ in noises))


def _check_colluders(network: Network) -> None:
    """Refuse a network that is too small, or too thinly linked, to hold against its colluders."""
    mode = network.privacy.mode
    colluders = network.privacy.colluders
    ids = network.ids
    needed = colluders + (2 if mode == "exact" else 1)
    if len(ids) < needed:
        raise DmacError(
            f"{mode} mode against {colluders} colluding agents needs at least {needed} agents; "
            "lower --colluders, or use --privacy local"
        )
    if cut := weak_cut(len(ids), network.edges(), colluders):
        raise DmacError(
            f"{mode} mode does not hold against {colluders} colluding agents on this graph: the cut "
            f"({name_some([ids[node] for node in cut])}) splits it; add links, lower --colluders, "
            "or use --privacy local"
        )


def _holders(network: Network) -> frozenset[str]:
    needed = network.privacy.colluders + 1
    holders = frozenset(network.privacy.noise_holders or network.ids[:needed])
    if len(holders) < needed or not holders <= set(network.ids):
        raise DmacError(f"network.toml: privacy.noise_holders must list {needed} or more different agents' ids")
    return holders
