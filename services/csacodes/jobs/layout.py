"""How whole arrays divide into a batch of items, and the part of them that one round covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csacodes.codes import Workload
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array
from csacodes.ops import Matmul, Operation, Shape

MAX_AXES = 24
MAX_ENTRIES = 1 << 56


@dataclass(frozen=True)
class Region:
    """Items `start` to `stop` of the flattened batch; of a product, one tile of each."""

    start: int
    stop: int
    #: For a matrix product, the ranges of rows, of the inner dimension and of columns.
    tile: tuple[range, ...] = ()

    def window(self, operand: int | None) -> tuple[range, ...]:
        """The ranges within an item of `operand`, or of the result for None."""
        return self.tile[::2] if operand is None else self.tile[operand : operand + 2]


def take(array: Array, batch: Shape, start: int, stop: int, window: Sequence[range]) -> Array:
    """Items of `array`, whose leading axes broadcast to `batch`. A view where that is possible."""
    sizes = array.shape[array.ndim - len(window) :]
    cut = [
        slice(None) if size == 1 else slice(span.start, span.stop)
        for span, size in zip(window, sizes, strict=True)
    ]
    array = array[(..., *cut)]
    array = np.broadcast_to(array, batch + array.shape[len(batch) :])
    if len(batch) == 1:
        return array[start:stop]
    return array[np.unravel_index(np.arange(start, stop), batch)]


class Layout:
    """The shapes of one job: its batch, and the items that the operation cuts from each input."""

    def __init__(self, operation: Operation, shapes: Sequence[Shape]) -> None:
        self.operation, self.shapes = operation, tuple(shapes)
        if any(len(shape) > MAX_AXES for shape in shapes):
            raise InvalidInput(f"an operand may have at most {MAX_AXES} axes")
        if any(math.prod(max(size, 1) for size in shape) > MAX_ENTRIES for shape in shapes):
            raise LimitExceeded("an operand may have at most 2^56 entries; cut the job up")
        parts = [operation.split(i, shape) for i, shape in enumerate(shapes)]
        self.items = tuple(item for _, item in parts)
        self.analysis = operation.analyse(self.items)
        axes = max(len(batch) for batch, _ in parts)
        batches = [(1,) * (max(axes, 1) - len(batch)) + batch for batch, _ in parts]
        sizes = [set(along) - {1} or {1} for along in zip(*batches, strict=True)]
        if any(len(along) > 1 for along in sizes):
            raise InvalidInput(
                f"the batch axes of shapes {', '.join(map(str, shapes))} do not match; each must "
                "be the same for all operands, or 1"
            )
        #: The batch's shape, with at least one axis.
        self.batch = tuple(along.pop() for along in sizes)
        self.count = math.prod(self.batch)
        #: Each operand's shape as (batch axes, item axes).
        self.views = tuple(batch + item for batch, item in zip(batches, self.items, strict=True))
        item = self.analysis.shape
        self.matrices: tuple[int, int, int] | None = None
        if isinstance(operation, Matmul):
            self.matrices = (item[0], self.items[0][1], item[1])
            item = tuple(size for size, shape in zip(item, shapes, strict=True) if len(shape) > 1)
        #: The result's shape as the caller gets it.
        self.result = self.batch[:axes] + item

    def aligned(self, operand: int, array: Array) -> Array:
        """An array that broadcasts against an operand, with the axes of that operand's view."""
        view = self.views[operand]
        if array.ndim == 0:
            return array.reshape((1,) * len(view))
        if self.matrices and operand == 1 and array.ndim == 1:
            array = array[:, None]
        return array[(None,) * (len(view) - array.ndim)]

    def take(self, operand: int, array: Array, region: Region) -> Array:
        aligned = self.aligned(operand, array)
        return take(aligned, self.batch, region.start, region.stop, region.window(operand))

    def item(self, operand: int | None, region: Region) -> Shape:
        """The shape of one item of `operand`, or of the result for None, in a region."""
        if region.tile:
            return tuple(len(span) for span in region.window(operand))
        return self.analysis.shape if operand is None else self.items[operand]

    def workload(self, lanes: int) -> Workload:
        if self.matrices:
            return Workload.matmul(self.count, *self.matrices, lanes=lanes)
        analysis = self.analysis
        return Workload(
            batch=self.count,
            operands=tuple(math.prod(item) for item in self.items),
            result=math.prod(analysis.shape),
            degree=analysis.degree,
            products=analysis.products,
            steps=analysis.steps,
            scratch=analysis.scratch,
            lanes=lanes,
        )
