"""Checks and helpers that every operation applies to its operands."""

from collections.abc import Sequence

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.ops.base import Shape

#: Parts of NumPy stop at 32 axes; this leaves room for the batch and for one of the field's own.
MAX_AXES = 30


def check_shapes(name: str, shapes: Sequence[Shape], count: int) -> None:
    """Refuse anything but `count` shapes that an item can have."""
    if len(shapes) != count:
        plural = "" if count == 1 else "s"
        raise InvalidInput(f"{name} takes {count} operand{plural}, got {len(shapes)}")
    for index, shape in enumerate(shapes):
        if len(shape) > MAX_AXES:
            raise InvalidInput(
                f"an item may have at most {MAX_AXES} axes, but those of operand {index} have "
                f"{len(shape)}; reshape it to fewer"
            )
        if any(size < 0 for size in shape):
            raise InvalidInput(f"operand {index} has a negative size in its shape {shape}")


def item_shapes(operands: Sequence[Array]) -> list[Shape]:
    """The shape of one item of each operand, provided that their batches are equally long."""
    if any(operand.ndim == 0 for operand in operands):
        raise InvalidInput("an operand has no batch axis; give a single item the shape (1, ...)")
    lengths = [len(operand) for operand in operands]
    if len(set(lengths)) > 1:
        raise InvalidInput(f"axis 0 is the batch, so its lengths must be equal; got {lengths}")
    return [operand.shape[1:] for operand in operands]


def detached(result: Array, operands: Sequence[Array]) -> Array:
    """`result`, copied if it is a view of an operand, so that the caller may overwrite it."""
    if any(np.may_share_memory(result, operand) for operand in operands):
        return result.copy()
    return result


def excerpt(text: str, length: int = 60) -> str:
    """`text` quoted for a one-line message, with its middle cut if it is long."""
    if len(text) > length:
        text = f"{text[: length // 2]} ... {text[-(length // 2) :]}"
    return repr(text)
