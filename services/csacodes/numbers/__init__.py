"""Integers, floats and complex numbers to residues, and back.

A float is a dyadic rational, and 2 is invertible modulo an odd prime. So workers compute on the
residues of the true values, and no scale ever travels to them. Whoever reads the result knows a
power of two that divides it and a bound on its size, which is all that the Chinese remainder
theorem needs.
"""

from csacodes.numbers.arrays import as_array, pieces, release_pages, taken
from csacodes.numbers.chunked import is_chunked, is_writable, stand_in, write_chunked
from csacodes.numbers.labels import AxisLabels, Labels, labels_of, table_labels
from csacodes.numbers.lanes import (
    BYTE_LANES,
    WIDE_LANES,
    Lane,
    on_grid,
    primes_for,
    products,
    residue_map,
)
from csacodes.numbers.losses import rounding_losses
from csacodes.numbers.profile import DTYPES, Profile, declared_profile, measure
from csacodes.numbers.reconstruct import RoundingUnproved, reconstruct
from csacodes.numbers.scaling import ColumnBounds, Scaling

__all__ = [
    "BYTE_LANES",
    "DTYPES",
    "WIDE_LANES",
    "AxisLabels",
    "ColumnBounds",
    "Labels",
    "Lane",
    "Profile",
    "RoundingUnproved",
    "Scaling",
    "as_array",
    "declared_profile",
    "is_chunked",
    "is_writable",
    "labels_of",
    "measure",
    "on_grid",
    "pieces",
    "primes_for",
    "products",
    "reconstruct",
    "release_pages",
    "residue_map",
    "rounding_losses",
    "stand_in",
    "table_labels",
    "taken",
    "write_chunked",
]
