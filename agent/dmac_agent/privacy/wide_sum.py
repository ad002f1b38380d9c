"""Masked sums of long vectors, as arrays. Each number is an integer modulo 2¹²⁸, held as its low and high words."""

from collections.abc import Iterable, Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from numpy.typing import NDArray

from dmac_agent.arrays import Array
from dmac_agent.privacy.masked_sum import out_of_range
from dmac_protocol.messages import SLOT_BYTES

Words = NDArray[np.uint64]

_WORD = 2.0**64


class WideLayout:
    """Where each number stands in a long vector.

    A count of contributors, then `values` in grid steps, then `vetoes`.

    A veto is a random element. So the total shows that someone cast it, and not how many did.
    """

    def __init__(self, agents: int, values: int, vetoes: int) -> None:
        self._agents = agents
        self._values = values
        self._count = 1 + values + vetoes
        self.size = SLOT_BYTES * self._count

    def pack(self, fixed: Sequence[int], parts: Iterable[Array]) -> Words:
        """The sum of `fixed` and the `parts`, as words.

        `fixed` adds to the first values. Each part is rounded by itself, so the total is the same whoever has it.
        """
        words = np.zeros((2, self._count), np.uint64)
        limit = 2.0**126 / self._agents
        exact = b"".join((number % 2**128).to_bytes(SLOT_BYTES, "little") for number in (1, *fixed))
        words[:, : 1 + len(fixed)] = np.frombuffer(exact, "<u8").reshape(-1, 2).T
        largest = 0.0
        for part in parts:
            sizes = np.rint(np.abs(part))
            largest = largest + sizes.max()
            if not largest < limit:  # NaN fails this test too.
                raise out_of_range()
            high = np.floor(sizes / _WORD)
            _add(words[:, 1 : 1 + self._values], _signed(np.array([sizes - high * _WORD, high], np.uint64), part < 0))
        if max(map(abs, fixed), default=0) >= limit:  # Checked apart, or a liar could steer the parts to test it.
            raise out_of_range()
        return words

    def with_vetoes(self, words: Words, vetoes: Sequence[bool], secret: bytes) -> Words:
        words[:, 1 + self._values :] = _stream(secret, len(vetoes)) * np.array(vetoes, np.uint64)
        return words

    def junk(self, secret: bytes) -> Words:
        return _stream(secret, self._count).copy()

    def masked(self, words: Words, keys: Sequence[tuple[int, bytes]]) -> bytes:
        for sign, key in keys:
            (_add if sign > 0 else _subtract)(words, _stream(key, self._count))
        return words.astype("<u8", copy=False).tobytes()

    def add(self, first: bytes, others: Sequence[bytes]) -> bytes:
        if not others:
            return first
        words = _words(first).copy()
        for other in others:
            _add(words, _words(other))
        return words.tobytes()

    def unpack(self, total: bytes) -> Array | None:
        """The values, and then 0 or 1 for each veto. None unless it counts every agent."""
        words = _words(total)
        if words[:, 0].tolist() != [self._agents, 0]:
            return None
        values = words[:, 1 : 1 + self._values]
        vetoes = words[:, 1 + self._values :]
        is_negative = values[1] >= 2**63
        low, high = _signed(values, is_negative)
        sizes = high * _WORD + low
        return np.append(np.where(is_negative, -sizes, sizes), vetoes.any(axis=0))


def _words(data: bytes) -> Words:
    return np.frombuffer(data, "<u8").reshape(2, -1)


def _stream(key: bytes, count: int) -> Words:
    """So many random numbers from a key. Each key serves once, so ChaCha20 needs no nonce."""
    return _words(Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(bytes(SLOT_BYTES * count)))


def _add(words: Words, more: Words) -> None:
    words += more
    words[1] += words[0] < more[0]


def _subtract(words: Words, less: Words) -> None:
    words[1] -= words[0] < less[0]
    words -= less


def _signed(words: Words, is_negative: NDArray[np.bool_]) -> Words:
    """The words, negated where `is_negative` says: every bit is flipped, and 1 is added."""
    ones = is_negative.astype(np.uint64)
    flipped = words ^ -ones
    flipped[0] += ones
    flipped[1] += flipped[0] < ones
    return flipped
