"""What prime fields share, whatever their size."""

import numpy as np

from csacodes.field.base import Array
from csacodes.field.blocked import BlockedField


class PrimeField(BlockedField):
    """Centred residues: from -(p-1)/2 to (p-1)/2, or 0 and 1 when p is 2."""

    def __init__(self, p: int, dtype: type, *, depth: int, side: int, strassen_from: int) -> None:
        lowest = -((p - 1) // 2)
        super().__init__(p, lowest, dtype, depth=depth, side=side, strassen_from=strassen_from)
        self.characteristic = p
        self.polynomial = 0

    def __repr__(self) -> str:
        return f"GF({self.order})"

    def _from_ints(self, values: Array, out: Array) -> None:
        p = self.order
        if values.dtype.kind == "O":
            residues = (values % p).astype(np.int64)
        else:
            wide = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64, copy=False)
            # Division by a scalar is vectorised and `%` is not. The product may wrap modulo 2^64,
            # but the difference lies in [0, p) and so is right.
            residues = (wide - wide // p * p).view(np.int64)
        out[...] = residues - (((self.highest - residues) >> 63) & p)

    def _inv_few(self, a: Array) -> Array:
        p, lowest = self.order, self.lowest
        inverses = [(pow(int(x), -1, p) - lowest) % p + lowest for x in a.tolist()]
        return np.array(inverses, self.dtype)
