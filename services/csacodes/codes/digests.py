"""Digests: short random projections of an answer.

The answers are a codeword in every entry, so the same linear map of each is a codeword too. An
answer is cut into rows, and each row is multiplied by a few random vectors. A wrong answer that was
fixed before they were drawn has a wrong row, whose error vanishes against one vector about once in
as many times as the field has elements.
"""

import hashlib
import math
import secrets
from collections.abc import Sequence

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field

_SEED_BYTES = 32
# A liar is dropped at its first lie, so it has one try for each of the few rounds that are open at
# once. Together they stay below a chance of 2^-40.
_BITS = 48


class Challenge:
    """The random vectors for answers of `entries` symbols in each field, grown from a seed."""

    def __init__(self, seed: bytes, fields: Sequence[Field], entries: int) -> None:
        if len(seed) != _SEED_BYTES:
            raise InvalidInput(f"a challenge has {_SEED_BYTES} bytes, not {len(seed)}")
        self.seed, self._fields = seed, fields
        self._width = math.isqrt(entries) + 1
        # The fewest vectors that reach the bits in the smallest field, in exact arithmetic.
        order, count = min(field.order for field in fields), 1
        while order**count < 1 << _BITS:
            count += 1
        #: The symbols of a digest in each lane. The last row is short, and may be empty.
        self.size = (entries // self._width + 1) * count
        stream = hashlib.shake_256(seed).digest(8 * self._width * count)
        words = np.frombuffer(stream, "<u8").reshape(self._width, count)
        # The remainder favours no element by more than 2^-64.
        self._vectors = [field.from_ints(words % np.uint64(field.order)) for field in fields]

    @classmethod
    def draw(cls, fields: Sequence[Field], entries: int) -> "Challenge":
        """A challenge that nobody can foresee. It tests only the answers that are already here."""
        return cls(secrets.token_bytes(_SEED_BYTES), fields, entries)

    def digest(self, answer: Sequence[Array] | Array) -> Array:
        """(lanes, size), from the flat answer in each lane."""
        digests = []
        for field, vectors, flat in zip(self._fields, self._vectors, answer, strict=True):
            rows, rest = divmod(len(flat), self._width)
            whole = flat[: rows * self._width].reshape(rows, self._width)
            last = flat[rows * self._width :].reshape(1, rest)
            products = field.matmul(whole, vectors), field.matmul(last, vectors[:rest])
            digests.append(np.concatenate(products).ravel())
        return np.stack(digests)
