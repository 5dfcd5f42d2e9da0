"""Asking the user service for a plan, and checking that it is the one that was asked for."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from csacodes.client.inputs.base import JobInput
from csacodes.client.options import Options
from csacodes.client.run import offers
from csacodes.client.session import Session
from csacodes.errors import InvalidInput, LimitExceeded, NoRoom
from csacodes.field import Field
from csacodes.jobs import Guarantees, Layout, Plan, ResultBounds, refuse_plan
from csacodes.jobs.stored import FLOAT_BITS
from csacodes.numbers import BYTE_LANES, Profile
from csacodes.numbers.lanes import MAX_PRIMES
from csacodes.v1 import common_pb2, user_pb2
from csacodes.wire import messages

# How much larger, and how much finer, the floats of a later job may be.
_SPARE_BITS = 8


@dataclass(frozen=True)
class AgreedPlan:
    """A plan that has passed the client's checks, as it came, and what it was checked against."""

    plan: Plan
    message: common_pb2.Plan
    asked: Guarantees


def stored_field(operands: Sequence[JobInput], field: Field | None) -> Field | None:
    """The job's field, given that stored data brings its own."""
    manifests = [each.stored.manifest for each in operands if each.stored]
    fields = {manifest.lanes[0].field if manifest.in_field else None for manifest in manifests}
    if len(fields | ({field} if field else set())) > 1:
        raise InvalidInput("stored data keeps its field; store every operand in the job's field")
    return fields.pop() if fields else field


def stored_primes(operands: Sequence[JobInput]) -> int:
    """The most primes that a job on these operands can have."""
    held = [each.stored.manifest.lanes for each in operands if each.stored]
    return min((len({lane.field for lane in lanes}) for lanes in held), default=MAX_PRIMES)


def _ample_bits(layout: Layout, bounds: ResultBounds, operands: Sequence[JobInput]) -> int:
    """Result bits for this job, and for the next ones, whose other floats may have more digits."""
    profiles = []
    for each in operands:
        profile = each.profile
        if not each.stored and profile.dtype != "integer":
            finer = max(FLOAT_BITS - profile.bits, _SPARE_BITS)
            bits, exponents = profile.bits + finer + _SPARE_BITS, profile.exponents - finer
            profile = Profile(profile.dtype, bits, exponents, profile.exact)
        profiles.append(profile)
    with contextlib.suppress(LimitExceeded):
        bounds = ResultBounds(layout, profiles, bounds.dtype, None)
    return bounds.bound.bit_length()


def _check_stored(layout: Layout, bounds: ResultBounds, operands: Sequence[JobInput]) -> None:
    narrow: dict[str, None] = {}
    for position, each in enumerate(operands):
        if not each.stored:
            continue
        manifest = each.stored.manifest
        manifest.check_operation(layout.operation, position, layout.items[position])
        if bounds.primes > stored_primes([each]):
            narrow[manifest.name] = None
    if narrow:
        first, *others = map(repr, narrow)
        likewise = f" (and likewise {', '.join(others)})" if others else ""
        raise InvalidInput(
            f"the result may need {bounds.bound.bit_length()} bits, more than {first} was stored "
            f"for; store it again with result_bits={_ample_bits(layout, bounds, operands)}"
            f"{likewise}, or keep fewer bits with precision="
        )


def _check_plan(
    plan: Plan, layout: Layout, bounds: ResultBounds, operands: Sequence[JobInput], options: Options
) -> None:
    """Refuse a plan that is not the one asked for.

    The guarantees are checked apart, as sources check them too.
    """
    versions = tuple(each.stored.manifest.version if each.stored else "" for each in operands)
    manifests = [each.stored.manifest for each in operands if each.stored]
    codes = [each.code for each in manifests]
    # Beside stored data, a code of another family with the same numbers means the stored one.
    if options.code and not any(vars(options.code) == vars(code) for code in codes):
        codes.append(options.code)
    offered = (bounds.lanes, BYTE_LANES.lanes(bounds.byte_primes, bounds.complex))
    honoured = {
        "operation": plan.layout.operation == layout.operation,
        "shapes": plan.layout.shapes == layout.shapes and plan.stored == versions,
        "field": plan.lanes in offered,
        "operands": plan.transposed in (None, offers.transposed_operand(layout, operands)),
        "secure": all(plan.secure >= each.secure for each in manifests),
        "code": all(plan.code == code for code in codes),
    }
    for name, kept in honoured.items():
        if not kept:
            refuse_plan(name)


async def create_job(
    session: Session,
    layout: Layout,
    bounds: ResultBounds,
    operands: Sequence[JobInput],
    options: Options,
    earlier: Plan | None,
) -> AgreedPlan:
    """With an `earlier` plan of the same job, the new one has its tile and lanes if it can."""
    _check_stored(layout, bounds, operands)
    request = user_pb2.CreateJobRequest(
        operation=messages.operation_to(layout.operation),
        shapes=map(messages.shape_to, layout.shapes),
        prime_count=bounds.primes,
        byte_prime_count=offers.byte_primes(bounds, operands),
        transposed_operand=offers.transposed_operand(layout, operands),
        complex=bounds.complex,
        secure=options.secure,
        byzantine=options.byzantine,
        stragglers=options.stragglers,
        code=messages.code_to(options.code) if options.code else None,
        prefer=options.prefer,
        latency_seconds=options.latency,
        private_result=bool(options.private_result),
        by_domain=bool(options.by_domain),
        stored={
            i: messages.stored_to(each.stored) for i, each in enumerate(operands) if each.stored
        },
    )
    if earlier and earlier.layout.shapes == layout.shapes:
        request.earlier_tile.extend(earlier.tile)
        if earlier.lanes == bounds.lanes:
            request.byte_prime_count = 0
    for patterns in {each.description.accepted_workers for each in operands if each.description}:
        if patterns:
            request.accepted.add(patterns=patterns)
    limits = (each.description.memory_bytes for each in operands if each.description)
    request.source_memory_bytes = min(filter(None, limits), default=0)
    if bounds.field:
        request.field.CopyFrom(messages.lanes_to(bounds.lanes)[0])
    with session.user() as stub:
        try:
            reply = await stub.CreateJob(request)
        except NoRoom as error:
            cure = "" if bounds.dtype == "integer" else ", or keep fewer bits with precision="
            raise LimitExceeded(f"{error}{cure}") from None
    plan = messages.plan_from(reply.plan)
    asked = Guarantees(
        secure=options.secure,
        byzantine=options.byzantine,
        stragglers=options.stragglers or 0,
        private_result=bool(options.private_result),
        by_domain=bool(options.by_domain),
        absent=reply.absent,
        stored_secure=min((e.stored.manifest.secure for e in operands if e.stored), default=None),
    )
    asked.check(plan)
    _check_plan(plan, layout, bounds, operands, options)
    return AgreedPlan(plan, reply.plan, asked)
