"""The privacy modes: what an agent adds to its values, once at the start or in every round."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, count

from dmac_agent.privacy.accountant import Account, Decaying
from dmac_agent.privacy.masked_sum import in_steps
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.vectors import Vector, as_list, as_vector, largest, magnitude
from dmac_protocol.keys import KeyPair

_BATCH_VALUES = 256
_RANGE_STEPS = 2**48


class RoundMask:
    """Paper mode: each value that is sent is rounded to a public grid and given fresh noise on that grid.

    Floating-point error grows with the values, and a neighbour can make them as large as it likes.
    So while masked values pass the grid's range, more noise is added, in proportion.
    """

    def __init__(self, eta: Decaying, zeta: Decaying, periods: int, secret: bytes) -> None:
        self._eta = eta
        self.add_eta = partial(self._masked, eta, round_noise(eta, periods, derive(secret, "eta")))
        self.add_zeta = partial(self._masked, zeta, round_noise(zeta, periods, derive(secret, "zeta")))
        self._extra = NoiseSource(derive(secret, "extra"))
        self.rounds = eta.rounds
        self._excess = 0.0
        self._price_range = eta.grid * _RANGE_STEPS
        self._mismatch_range = zeta.grid * _RANGE_STEPS

    def notice(self, sent: tuple[Vector, Vector], pull: tuple[Vector, Vector], step: float) -> None:
        """Note how far this round's masked values pass the grid's range, which sets the extra noise."""
        price = magnitude(sent[0]) + magnitude(pull[0]) + step * magnitude(sent[1])
        size = largest(price / self._price_range + (magnitude(sent[1]) + magnitude(pull[1])) / self._mismatch_range)
        if size > 1 or self._excess > 1:
            self._excess = max(size, self._excess * self._eta.q)

    def _masked(self, noise: Decaying, steps: Iterator[int], vector: Vector) -> Vector:
        if isinstance(vector, float) and self._excess <= 1:
            return (round(vector / noise.grid) + next(steps)) * noise.grid
        totals = [round(value / noise.grid) + next(steps) for value in as_list(vector)]
        if self._excess > 1:
            totals = [total + self._extra.steps(self._excess * noise.floor, noise.grid) for total in totals]
        return as_vector([total * noise.grid for total in totals])


def round_noise(noise: Decaying, periods: int, secret: bytes) -> Iterator[int]:
    """Grid steps for each round and period in turn. Drawing in batches keeps the sampler in the CPU's cache."""
    source = NoiseSource(secret)
    rounds = max(_BATCH_VALUES // periods, 1)

    def batch(first: int) -> list[int]:
        scales = [math.ceil(noise.scale(number) / noise.grid) for number in range(first, first + rounds)]
        return list(map(source.laplace, (scale for scale in scales for _ in range(periods))))

    return chain.from_iterable(map(batch, count(0, rounds)))


def nonce_of(secret: bytes) -> bytes:
    return derive(secret, "nonce")[:16]


def pair_secret(own: KeyPair, nonce: bytes, other_key: bytes, other_nonce: bytes) -> tuple[int, bytes]:
    """This end's sign, and a secret that only the two ends of a link know and that either makes fresh."""
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

    shared = X25519PrivateKey.from_private_bytes(own.secret).exchange(X25519PublicKey.from_public_bytes(other_key))
    ends = own.public + nonce, other_key + other_nonce
    secret = hashlib.blake2b(b"".join(sorted(ends)), key=shared, person=b"dmac pair mask", digest_size=32)
    return 1 if ends[0] < ends[1] else -1, secret.digest()


def masked_start(
    mismatch: list[float], account: Account, agent_id: str, secret: bytes, pairs: Sequence[tuple[int, bytes]]
) -> list[float]:
    """Local, shared and exact modes: y(0) on the grid, plus this agent's offset and its links' masks."""
    if not account.grid:
        return mismatch
    terms = [(sign, NoiseSource(pair), account.mask_scale) for sign, pair in pairs]
    if scale := account.offset_scale_of(agent_id):
        terms.append((1, NoiseSource(derive(secret, "offset")), scale))
    grid = account.grid
    return [
        (round(value / grid) + sum(sign * source.steps(scale, grid) for sign, source, scale in terms)) * grid
        for value in mismatch
    ]


def masked_base(mismatch: list[float], scale: float, grid: float, secret: bytes) -> list[int]:
    """The totals rule: the mismatch in grid steps, with an offset of `scale` that is drawn once for the whole run."""
    source = NoiseSource(derive(secret, "offset"))
    return [steps + (source.steps(scale, grid) if scale else 0) for steps in in_steps(mismatch, grid)]
