"""What a client tells a source service, to messages and back. What comes back is validated."""

import dataclasses

from csacodes.errors import InvalidInput
from csacodes.jobs import Guarantees
from csacodes.numbers import ColumnBounds, Scaling
from csacodes.v1 import source_pb2 as pb

#: What today's source says in its description; the proto file tells what each one lacks.
SOURCE_REVISION = 1


def _limit_to(limit: int | float) -> str:
    return hex(limit) if isinstance(limit, int) else limit.hex()


def _limit_from(text: str) -> int | float:
    try:
        if len(text) <= 1 << 14:
            return float.fromhex(text) if "p" in text else int(text, 16)
    except (ValueError, OverflowError):
        pass
    raise InvalidInput("a bound is a hexadecimal integer or float, of at most 16,384 digits")


def scaling_to(scaling: Scaling) -> pb.ShareRequest.Open:
    message = pb.ShareRequest.Open(precision=scaling.precision or 0, summed_axis=scaling.axis or 0)
    if isinstance(scaling.bound, ColumnBounds):
        message.column_bounds.limits.extend(map(_limit_to, scaling.bound.limits))
        message.column_bounds.names.extend(scaling.bound.names)
        message.column_bounds.axis = scaling.bound.axis
    elif scaling.bound is not None:
        message.bound = _limit_to(scaling.bound)
    return message


def scaling_from(message: pb.ShareRequest.Open) -> Scaling:
    bound: int | float | ColumnBounds | None = None
    if message.HasField("column_bounds"):
        given = message.column_bounds
        limits = tuple(map(_limit_from, given.limits))
        bound = ColumnBounds(limits, tuple(given.names), given.axis or -1)
    elif message.bound:
        bound = _limit_from(message.bound)
    return Scaling(message.precision or None, bound, message.summed_axis or None)


def guarantees_to(guarantees: Guarantees) -> pb.Guarantees:
    return pb.Guarantees(**dataclasses.asdict(guarantees))


def guarantees_from(message: pb.Guarantees) -> Guarantees:
    return Guarantees(
        secure=message.secure,
        byzantine=message.byzantine,
        stragglers=message.stragglers,
        private_result=message.private_result,
        by_domain=message.by_domain,
        absent=message.absent,
        stored_secure=message.stored_secure if message.HasField("stored_secure") else None,
    )
