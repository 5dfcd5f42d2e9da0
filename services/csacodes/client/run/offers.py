"""Faster ways to run a job, which the client offers and the user service may take."""

from collections.abc import Sequence

import numpy as np

from csacodes.client.inputs.base import JobInput
from csacodes.field import kernel
from csacodes.jobs import Layout, Operand, ResultBounds


def byte_primes(bounds: ResultBounds, operands: Sequence[JobInput]) -> int:
    """How many primes below 256 would do, if every party that encodes can take them; else 0."""
    old_source = any(each.description and not each.description.revision for each in operands)
    return bounds.byte_primes if kernel().core and not old_source else 0


def _is_transpose(a: Operand, b: Operand) -> bool:
    """Whether both are views of the same memory, and are rounded alike."""
    if any(each.array.ndim < 2 or each.array.dtype == object for each in (a, b)):
        return False
    if a.array.mT.__array_interface__ != b.array.__array_interface__:
        return False
    if a.profile.exact and b.profile.exact:
        return True
    steps = [np.atleast_2d(each.profile.exponents) for each in (a, b)]
    return np.array_equal(steps[0].mT, steps[1])


def transposed_operand(layout: Layout, operands: Sequence[JobInput]) -> int | None:
    """The factor that needs no share, in a product such as x.T @ x that this process encodes."""
    held = [each.operand for each in operands if each.operand and not each.source_call]
    if not layout.matrices or len(held) != 2 or not _is_transpose(*held):
        return None
    first = held[0].array
    return int(abs(first.strides[-1]) <= abs(first.strides[-2]))  # Rows are the faster to read.
