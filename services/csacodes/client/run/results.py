"""The result of a job, filled in from the residues of its rounds."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from csacodes.client.inputs.base import JobInput
from csacodes.client.run.finished import FinishedWork, Ranges
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array
from csacodes.jobs import Layout, Plan, Region, ResultBounds
from csacodes.jobs.keywords import Output
from csacodes.numbers import is_chunked, is_writable, release_pages, stand_in, write_chunked


def result_dtype(layout: Layout, operands: Sequence[JobInput]) -> str:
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


def _fits(array: Any, shape: tuple[int, ...], dtypes: Sequence[Any]) -> bool:
    return array.shape == shape and array.dtype.newbyteorder("=") in dtypes


class Result:
    """The array that the rounds fill, under one plan or under several in turn.

    Attributes:
        out: The caller's array, if there is one.
        array: It is `out`, unless that is chunked: rounds would cut across its chunks.
    """

    def __init__(self, layout: Layout, bounds: ResultBounds, out: Output | None) -> None:
        self._layout, self._bounds, self._given = layout, bounds, out is not None
        dtype = np.dtype(bounds.dtype.replace("integer", "int64"))
        try:
            made: Any = np.zeros(layout.result, dtype) if out is None else out
            made = made(layout.result, dtype) if callable(made) else made
        except (MemoryError, ValueError) as error:
            if isinstance(error, InvalidInput):
                raise
            raise LimitExceeded(
                f"a result of shape {layout.result} does not fit in memory; pass an out= on disk"
            ) from None
        array = made
        if is_chunked(made) and is_writable(made) and _fits(made, layout.result, [dtype]):
            array = stand_in(layout.result, dtype, "out")
        self.array: Array = array
        self.out = made if self._given else None
        kinds = (dtype, object) if bounds.dtype == "integer" else (dtype,)
        if not (
            isinstance(array, np.ndarray)
            and _fits(array, layout.result, kinds)
            and array.flags.writeable
        ):
            raise InvalidInput(f"out must be a writable array of shape {layout.result} and {dtype}")
        #: By item, first row and first column: how many inner tiles are in a sum, and the sum.
        self._sums: dict[tuple[int, int, int], tuple[int, Sequence[Array]]] = {}
        self._finished = FinishedWork()
        self._plan: Plan | None = None
        self._largest = 0.0
        self._lock = threading.Lock()

    def deliver(self) -> None:
        """Write a chunked `out`, once the rounds are done."""
        try:
            write_chunked(self.out, self.array)
        except (OSError, RuntimeError, ValueError) as error:
            raise InvalidInput(f"out cannot be written: {error}") from error

    def follow(self, plan: Plan) -> Ranges:
        """Take rounds from `plan` only. Returns those of them that are finished already."""
        with self._lock:
            earlier, self._plan = self._plan, plan
            if earlier and (earlier.tile != plan.tile or earlier.lanes != plan.lanes):
                self._finished.keep_only_complete_items(earlier)
                self._sums.clear()
            return self._finished.rounds_of(plan) if self._finished else Ranges()

    def abandon(self) -> None:
        """Take no more rounds. A thread that still holds one must not write it into `out`."""
        with self._lock:
            self._plan = None

    def put(self, plan: Plan, region: Region, residues: Sequence[Array]) -> None:
        """Parts that an earlier plan has finished count only once."""
        with self._lock:
            if plan is not self._plan:
                return
            if not region.tile or plan.tiles[1] == 1:
                self._write(region, self._bounds.values(plan.lanes, region, residues))
                self._finished.add(region)
                return
            for place, item in enumerate(range(region.start, region.stop)):
                part = Region(item, item + 1, region.tile)
                if not self._finished.has(part):
                    self._add_inner_tile(plan, part, [each[place : place + 1] for each in residues])
                    self._finished.add(part)

    def _add_inner_tile(self, plan: Plan, part: Region, residues: Sequence[Array]) -> None:
        """If this is cancelled half-way, the sums stay as they were."""
        rows, _, columns = part.tile
        key, count = (part.start, rows.start, columns.start), 1
        if key in self._sums:
            earlier_count, earlier = self._sums[key]
            count += earlier_count
            residues = [
                lane.field.add(a, b)
                for lane, a, b in zip(plan.lanes, earlier, residues, strict=True)
            ]
        if count < plan.tiles[1]:
            self._sums[key] = (count, residues)
        else:
            self._write(part, self._bounds.values(plan.lanes, part, residues))
            del self._sums[key]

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
        if self._bounds.dtype == "integer":
            return 0.0
        info = np.finfo(self._bounds.dtype)
        last_place = float(info.eps) / 2 * self._largest + float(info.smallest_subnormal)
        if self._bounds.complex:
            last_place *= 1.5  # Both parts may be off.
        rounding = self._bounds.rounding
        return last_place + (float(rounding) if rounding < 2**1023 else math.inf)
