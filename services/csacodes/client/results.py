"""The numbers of a job: how many primes its result needs, and the result from its residues."""

import math
import threading
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from csacodes.client.options import Output
from csacodes.client.session import Opened
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field
from csacodes.jobs import Layout, Plan, Region
from csacodes.numbers import Lane, prime_lanes, primes_for, reconstruct, release_pages

_MAX_BOUND_BITS = 1 << 19


def _result_dtype(layout: Layout, operands: Sequence[Opened]) -> str:
    """NumPy's choice, except that integers stay exact."""
    if all(each.profile.dtype == "integer" for each in operands):
        return "float64" if layout.operation.fractional else "integer"
    kinds: list[Any] = []
    for each in operands:
        dtype = each.operand.array.dtype if each.operand else np.dtype(object)
        if dtype.kind == "O":
            dtype = np.dtype(each.profile.dtype.replace("integer", "int64"))
        kinds.append(np.zeros((), dtype).item() if each.input.weak else dtype)
    return np.result_type(*kinds).name


class Numbers:
    """Bounds are worked out in exact arithmetic before anything is encoded, so nothing wraps."""

    def __init__(self, layout: Layout, operands: Sequence[Opened], field: Field | None) -> None:
        self._layout, self._profiles, self.field = (
            layout,
            [each.profile for each in operands],
            field,
        )
        self.dtype = _result_dtype(layout, operands)
        self.complex = self.dtype.startswith("complex")
        #: The most that rounding the inputs can change an entry of the result.
        self.rounding = Fraction(0)
        self.primes = 0
        self.lanes: tuple[Lane, ...] = (Lane(field),) if field else ()
        if field and layout.operation.fractional:
            raise InvalidInput(f"a float constant has no place in {field!r}; use integers")
        if field or 0 in layout.result:
            return
        tops = [int(p.exponents.max()) if p.exponents.size else 0 for p in self._profiles]
        widest = max(p.bits + abs(top) + 1 for p, top in zip(self._profiles, tops, strict=True))
        if layout.analysis.degree * widest > _MAX_BOUND_BITS or layout.analysis.degree > 4096:
            raise LimitExceeded(
                "the result would have too many digits; lower the degree or precision"
            )
        # The modulus of a complex number is below 3/2 of its larger part.
        units = [
            Fraction(2) ** top * (Fraction(3, 2) if profile.complex else 1)
            for profile, top in zip(self._profiles, tops, strict=True)
        ]
        limits = [unit * 2**p.bits for unit, p in zip(units, self._profiles, strict=True)]
        operation, items = layout.operation, layout.items
        largest = operation.bound(limits, items)
        self._exponent = operation.exponent(tops, items)
        self.bound = math.ceil(largest / Fraction(2) ** self._exponent)
        self.primes = primes_for(self.bound)
        self.lanes = prime_lanes(self.primes, self.complex)
        if not all(profile.exact for profile in self._profiles):
            moved = [
                limit + (0 if profile.exact else unit / 2)
                for limit, unit, profile in zip(limits, units, self._profiles, strict=True)
            ]
            self.rounding = operation.bound(moved, items) - largest

    def values(self, region: Region, images: Sequence[Array]) -> Array:
        if self.field:
            return self.field.to_ints(images[0])
        exponents = np.array(self._exponent, np.int32)
        if self._layout.matrices and self.dtype != "integer":
            left, right = (
                self._layout.take(i, self._profiles[i].exponents, region) for i in (0, 1)
            )
            exponents = left + right
        return reconstruct(self.lanes, images, self.bound, exponents, self.dtype)


class Result:
    """The array that the rounds fill."""

    def __init__(self, layout: Layout, numbers: Numbers, out: Output | None) -> None:
        self._layout, self._numbers, self._given = layout, numbers, out is not None
        dtype = np.dtype(numbers.dtype.replace("integer", "int64"))
        try:
            made = np.zeros(layout.result, dtype) if out is None else out
            self.array = made(layout.result, dtype) if callable(made) else made
        except (MemoryError, ValueError) as error:
            if isinstance(error, InvalidInput):
                raise
            raise LimitExceeded(
                f"a result of shape {layout.result} does not fit in memory; pass an out= on disk"
            ) from None
        array = self.array
        kinds = (dtype, object) if numbers.dtype == "integer" else (dtype,)
        if not (
            isinstance(array, np.ndarray)
            and array.shape == layout.result
            and array.dtype.newbyteorder("=") in kinds
            and array.flags.writeable
        ):
            raise InvalidInput(f"out must be a writable array of shape {layout.result} and {dtype}")
        self._partial: dict[tuple[int, int, int], tuple[int, Sequence[Array]]] = {}
        self._largest = 0.0
        self._lock = threading.Lock()

    def put(self, plan: Plan, region: Region, images: Sequence[Array]) -> None:
        with self._lock:
            if region.tile and plan.tiles[1] > 1:
                key, count = (region.start, region.tile[0].start, region.tile[2].start), 0
                if key in self._partial:
                    count, before = self._partial.pop(key)
                    images = [
                        f.add(a, b) for (f, _), a, b in zip(plan.lanes, before, images, strict=True)
                    ]
                if count + 1 < plan.tiles[1]:
                    self._partial[key] = (count + 1, images)
                    return
            self._write(region, self._numbers.values(region, images))

    def _write(self, region: Region, values: Array) -> None:
        layout = self._layout
        if values.dtype == object and self.array.dtype != object:
            if self._given:
                raise InvalidInput(
                    "the result does not fit in int64; pass an out= of dtype object, or none "
                    "(for the command, write a .csv)"
                )
            self.array = self.array.astype(object)
        if values.dtype.kind in "fc":
            parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
            self._largest = max(self._largest, *(float(np.abs(part).max()) for part in parts))
        if not self._given and values.size == self.array.size:
            self.array = values.reshape(layout.result)
            return
        items: tuple[Any, ...] = (slice(region.start, region.stop),)
        if len(layout.batch) > 1:
            items = np.unravel_index(np.arange(region.start, region.stop), layout.batch)
        window = [slice(span.start, span.stop) for span in region.window(None)]
        # Only axes of size 1 are added, so this is a view whatever the strides.
        view = np.asarray(self.array).reshape(layout.batch + layout.analysis.shape)
        view[(*items, *window)] = values
        release_pages(self.array)

    @property
    def error_bound(self) -> float:
        if self._numbers.dtype == "integer":
            return 0.0
        info = np.finfo(self._numbers.dtype)
        last_place = 2 * (float(info.eps) * self._largest + float(info.smallest_subnormal))
        rounding = self._numbers.rounding
        return last_place + (float(rounding) if rounding < 2**1023 else math.inf)
