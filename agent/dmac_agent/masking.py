"""The privacy modes: what an agent adds to its values, once at the start or in every round."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import count

from dmac_agent.accountant import Account, Decaying
from dmac_agent.noise import NoiseSource, derive
from dmac_protocol.errors import DmacError
from dmac_protocol.keys import KeyPair

_BATCH_VALUES = 128
_MOST_STEPS = 2**51


class RoundMask:
    """Paper mode: each value that is sent is rounded to a public grid and given fresh noise on that grid."""

    def __init__(self, noise: Decaying, periods: int, secret: bytes) -> None:
        self._grid = noise.grid
        self._steps = round_noise(noise, periods, secret)

    def __call__(self, values: list[float]) -> list[float]:
        grid, steps = self._grid, self._steps
        return [(round(value / grid) + next(steps)) * grid for value in values]


def round_noise(noise: Decaying, periods: int, secret: bytes) -> Iterator[int]:
    """Grid steps for each round and period in turn. Drawing in batches keeps the sampler in the CPU's cache."""
    source, rounds = NoiseSource(secret), max(_BATCH_VALUES // periods, 1)
    for first in count(0, rounds):
        scales = map(noise.scale, range(first, first + rounds))
        yield from [source.steps(scale, noise.grid) for scale in scales for _ in range(periods)]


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
    if max(map(abs, mismatch)) > account.grid * _MOST_STEPS:
        raise DmacError(
            "demand or pmin is too large for the noise's grid; raise bounds.demand_scale, --delta or --tolerance"
        )
    terms = [(sign, NoiseSource(pair), account.mask_scale) for sign, pair in pairs]
    if scale := account.offset_scale_of(agent_id):
        terms.append((1, NoiseSource(derive(secret, "offset")), scale))
    grid = account.grid
    return [
        (round(value / grid) + sum(sign * source.steps(scale, grid) for sign, source, scale in terms)) * grid
        for value in mismatch
    ]
