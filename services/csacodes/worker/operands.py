"""Where the packed bytes of a stored share become an operand: one lane at a time, in pieces."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, checkpoint
from csacodes.field.compiled_prime import CompiledPrimeField
from csacodes.field.core import PACKED
from csacodes.numbers import Lane
from csacodes.ops import Matmul, Operation, Program, Shape
from csacodes.v1 import worker_pb2
from csacodes.worker.shares import BLOCK_BYTES
from csacodes.worker.stored_share import StoredShare

# The symbols that are read and unpacked at once. As float64, they fit a core's cache.
_PIECE_SYMBOLS = 1 << 17
# The symbols that are read at once and stay packed.
_PACKED_SYMBOLS = 1 << 20
# A product with at most this many vectors is bound by memory, so it goes piece by piece.
_FEW_VECTORS = 32


def _honest_view(operation: Operation, position: int, shape: Shape, view: Shape, axes: int) -> bool:
    """Whether items are cut as the operation cuts them, so that a policy on it has force."""
    batch, item = operation.split(position, shape)
    right_axes = axes >= len(batch) if operation.takes_stacks else axes == 1
    return right_axes and view == (1,) * (axes - len(batch)) + batch + item


class StoredOperand:
    """The stored items that a task uses. Making one checks the task, and reads nothing."""

    def __init__(
        self,
        stored_share: StoredShare,
        task: worker_pb2.Task,
        position: int,
        operation: Operation,
        lanes: Sequence[Lane],
    ) -> None:
        wanted, manifest = task.operands[position].stored, stored_share.manifest
        block = tuple(task.operands[position].block.sizes)
        manifest.check_operation(operation, position, block)
        view, batch = tuple(wanted.view.sizes), tuple(wanted.batch.sizes)
        # Real data has the same share in both lanes of a prime.
        rows = {lane: row for row, lane in enumerate(manifest.lanes)}
        chosen = [rows.get(lane, rows.get(Lane(lane.field), -1)) for lane in lanes]
        if (
            (task.point, wanted.group_size) != (stored_share.point, manifest.group_size)
            or len(task.weights) != len(lanes)
            or -1 in chosen
            or len(wanted.window) != 2 * isinstance(operation, Matmul)
            or not _honest_view(operation, position, manifest.share_shape, view, len(batch))
        ):
            raise InvalidInput("the task does not fit the way in which the data was stored")
        self._batch, self._own_batch, item = batch, view[: len(batch)], view[len(batch) :]
        self._items = range(wanted.first, wanted.first + task.stripes)
        # Any item is read as a matrix. That of an operation other than a product has one row.
        self._matrix = item if wanted.window else (1, math.prod(item))
        self._window = [range(size) for size in self._matrix]
        for axis, span in enumerate(wanted.window):
            if self._matrix[axis] > 1:
                self._window[axis] = self._window[axis][span.start : span.stop]
        if (
            not batch
            or not self._items.stop <= math.prod(batch) < 1 << 62
            or any(own not in (1, size) for own, size in zip(self._own_batch, batch, strict=True))
            or block != (tuple(map(len, self._window)) if wanted.window else item)
            or 0 in block
        ):
            raise InvalidInput("the task asks for a part that the stored data does not have")
        self.shape = (task.stripes, *block)
        self._share, self._fields = stored_share.share, [lane.field for lane in lanes]
        widths = [lane.field.symbol_bytes for lane in manifest.lanes]
        self._lane_starts = [math.prod(view) * sum(widths[:row]) for row in chosen]

    def __getitem__(self, lane: int) -> Array:
        """The items in one of the task's lanes."""
        return self._read(lane, self._window[0]).reshape(self.shape)

    def bands(self, lane: int) -> Iterator[tuple[slice, Array]]:
        """The items of a product, a few rows of every item at a time, with their place."""
        code_batches, count, columns = self.shape
        step = max(_PIECE_SYMBOLS // (code_batches * columns), 1)
        for start in range(0, count, step):
            band = slice(start, start + step)
            yield band, self._read(lane, self._window[0][band])

    def times(self, lane: int, vectors: Array) -> Array:
        """The items of a product times a few vectors, straight from the bytes if they allow."""
        field, (height, width), rows = self._fields[lane], self._matrix, self._window[0]
        code_batches, _, columns = self.shape
        if not isinstance(field, CompiledPrimeField) or code_batches > 1 or columns < width:
            return np.concatenate([field.matmul(band, vectors) for _, band in self.bands(lane)], 1)
        first = int(self._stored_items()[0][0]) * height
        step, parts = max(_PACKED_SYMBOLS // width, 1), []
        for start in range(0, len(rows), step):
            band = rows[start : start + step]
            data = self.packed(lane, (first + band.start) * width, len(band) * width)
            parts.append(field.times(np.frombuffer(data, PACKED).reshape(1, -1, width), vectors))
        return np.concatenate(parts, 1)

    def _read(self, lane: int, rows: range) -> Array:
        """An array of (items, rows, columns)."""
        (height, width), columns = self._matrix, self._window[1]
        distinct, order = self._stored_items()
        out = np.empty((len(distinct), len(rows), len(columns)), self._fields[lane].dtype)
        if len(rows) == height:  # Items that follow each other are then read as one.
            starts = [0, *(np.flatnonzero(np.diff(distinct) != 1) + 1).tolist()]
        else:
            starts = list(range(len(distinct)))
        for start, stop in zip(starts, [*starts[1:], len(distinct)], strict=True):
            first = (int(distinct[start]) * height + rows.start) * width + columns.start
            self._fill_rows(lane, first, width, out[start:stop].reshape(-1, len(columns)))
        if len(distinct) == 1:
            return np.broadcast_to(out, (len(self._items), *out.shape[1:]))
        return out if order is None else out[order]

    def _stored_items(self) -> tuple[Array, Array | None]:
        """The stored items that the task uses, sorted, and which of them each of its items is."""
        if math.prod(self._own_batch) == 1:
            return np.zeros(1, np.int64), None
        items = np.arange(self._items.start, self._items.stop)
        if self._own_batch == self._batch:
            return items, None
        places = np.unravel_index(items, self._batch)
        return np.unique(np.ravel_multi_index(places, self._own_batch, "clip"), return_inverse=True)

    def _fill_rows(self, lane: int, first: int, stride: int, out: Array) -> None:
        """The rows of `out` lie `stride` symbols apart, from symbol `first` of the lane."""
        field, columns = self._fields[lane], out.shape[1]
        width = field.symbol_bytes
        if columns == stride:
            self._fill(lane, first, out.reshape(-1))
        elif (stride - columns) * width > BLOCK_BYTES or stride > _PIECE_SYMBOLS:
            for index, row in enumerate(out):
                self._fill(lane, first + index * stride, row)
        else:  # The gaps are short, so it is cheaper to read them too.
            step = _PIECE_SYMBOLS // stride
            for start in range(0, len(out), step):
                part = out[start : start + step]
                data = self.packed(lane, first + start * stride, (len(part) - 1) * stride + columns)
                kept = np.ndarray((len(part), columns * width), "u1", data, 0, (stride * width, 1))
                field.unpack(kept.tobytes(), out=part.reshape(-1))

    def _fill(self, lane: int, first: int, out: Array) -> None:
        for start in range(0, len(out), _PIECE_SYMBOLS):
            part = out[start : start + _PIECE_SYMBOLS]
            self._fields[lane].unpack(self.packed(lane, first + start, len(part)), out=part)

    def packed(self, lane: int, first: int, count: int) -> memoryview:
        """The bytes of `count` symbols, from symbol `first` of one of the task's lanes."""
        checkpoint()
        width = self._fields[lane].symbol_bytes
        return self._share.read(self._lane_starts[lane] + first * width, count * width)


def apply_to_lane(
    operation: Operation, field: Field, lane: int, operands: Sequence[list[Array] | StoredOperand]
) -> Array:
    """The operation on one lane of a task's operands. A query never unpacks a whole table."""
    if isinstance(operation, Matmul):
        left, right = operands
        if isinstance(left, StoredOperand) and _shape(right)[2] <= _FEW_VECTORS < left.shape[1]:
            return left.times(lane, right[lane])
        if isinstance(right, StoredOperand) and _shape(left)[1] <= _FEW_VECTORS < right.shape[1]:
            vectors = left[lane]
            terms = (field.matmul(vectors[..., band], rows) for band, rows in right.bands(lane))
            total = next(terms)
            for term in terms:
                total = field.add(total, term)
            return total
    return operation.apply(field, [operand[lane] for operand in operands])


def apply_to_lanes(
    operation: Operation, lanes: Sequence[Lane], operands: Sequence[list[Array] | StoredOperand]
) -> Iterator[Array]:
    """The operation in each lane in turn. A program may need two lanes at once."""
    if isinstance(operation, Program):
        return operation.apply_lanes(lanes, lambda lane: [each[lane] for each in operands])
    return (apply_to_lane(operation, f, lane, operands) for lane, (f, _) in enumerate(lanes))


def _shape(operand: list[Array] | StoredOperand) -> Shape:
    return operand.shape if isinstance(operand, StoredOperand) else operand[0].shape
