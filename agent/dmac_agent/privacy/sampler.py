"""Noise from a secret. Laplace noise is discrete and exact: only integer arithmetic touches its random bits."""

import hashlib
import math
import struct
from collections.abc import Iterator
from itertools import chain, count
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dmac_agent.arrays import Array

_WORD = 2**64
_BLOCK = struct.Struct("<512Q")


def derive(secret: bytes, label: str) -> bytes:
    """An independent secret for one purpose."""
    return hashlib.blake2b(label.encode(), key=secret, digest_size=32).digest()


class NoiseSource:
    """A stream of noise from one secret.

    The same secret and the same requests give the same noise, which is what lets a run be replayed.
    """

    def __init__(self, secret: bytes) -> None:
        def block(number: int) -> tuple[int, ...]:
            return _BLOCK.unpack(hashlib.shake_256(secret + number.to_bytes(8)).digest(_BLOCK.size))

        self._words: Iterator[int] = chain.from_iterable(map(block, count()))

    def below(self, bound: int) -> int:
        """Uniform on 0 … bound − 1, by rejection."""
        value = next(self._words)
        size = _WORD
        if value + bound < size:  # Nearly always, and then the long division below is spared.
            return value % bound
        while size < bound:
            value = value * _WORD + next(self._words)
            size = size * _WORD
        return value % bound if value < size - size % bound else self.below(bound)

    def laplace(self, scale: int) -> int:
        """An integer k with probability ∝ exp(−|k|/scale): Canonne, Kamath and Steinke (2020), Algorithm 2."""
        below = self.below
        while True:
            fraction, negative = divmod(below(2 * scale), 2)
            # Keep the fraction with probability exp(−fraction/scale): the series' first failure is odd.
            term = 1
            while below(scale * term) < fraction:
                term += 1
            if not term & 1:
                continue
            whole = 0
            while True:  # The same series for exp(−1), whose first term always succeeds.
                term = 2
                while not below(term):
                    term += 1
                if not term & 1:
                    break
                whole += 1
            size = whole * scale + fraction
            if size or not negative:
                return -size if negative else size

    def steps(self, scale: float, grid: float) -> int:
        """Noise of at least `scale`, as a number of grid steps."""
        return self.laplace(math.ceil(scale / grid))


def uniform(secret: bytes, count: int) -> "Array":
    """Values above 0 and up to 1."""
    import numpy as np

    words = np.frombuffer(hashlib.shake_256(secret).digest(8 * count), "<u8")
    return np.asarray(((words >> 11) + 1) / 2.0**53)


def gaussian(secret: bytes, count: int) -> "Array":
    """Standard normal values by Box and Muller's method. They serve as jitter, for which no ε is claimed."""
    import numpy as np

    radius, turn = uniform(secret, 2 * count).reshape(2, count)
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * turn))
