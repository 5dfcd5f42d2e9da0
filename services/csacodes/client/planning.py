"""Asking the user service for a plan, and checking that it is the one that was asked for."""

from collections.abc import Sequence

from csacodes.client.options import Options
from csacodes.client.session import Opened, Session
from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.field import Field
from csacodes.jobs import Layout, Plan, ResultBounds
from csacodes.v1 import common_pb2, user_pb2
from csacodes.wire import messages


def stored_field(operands: Sequence[Opened], field: Field | None) -> Field | None:
    """The job's field, given that stored data brings its own."""
    deposits = [each.stored.deposit for each in operands if each.stored]
    fields = {deposit.lanes[0].field if deposit.in_field else None for deposit in deposits}
    if len(fields | ({field} if field else set())) > 1:
        raise InvalidInput("stored data keeps its field; store every operand in the job's field")
    return fields.pop() if fields else field


def _check_stored(layout: Layout, bounds: ResultBounds, operands: Sequence[Opened]) -> None:
    for deposit in (each.stored.deposit for each in operands if each.stored):
        deposit.check_operation(layout.operation)
        if bounds.primes > len({lane.field for lane in deposit.lanes}):
            bits = bounds.bound.bit_length()
            raise InvalidInput(
                f"the result may need {bits} bits, more than {deposit.name!r} was stored for; "
                f"store it again with result_bits={bits}, or lower precision="
            )


def _check_plan(
    plan: Plan,
    absent: int,
    layout: Layout,
    bounds: ResultBounds,
    operands: Sequence[Opened],
    options: Options,
) -> None:
    versions = tuple(each.stored.deposit.version if each.stored else "" for each in operands)
    honoured = {
        "operation": plan.layout.operation == layout.operation,
        "shapes": plan.layout.shapes == layout.shapes and plan.stored == versions,
        "field": plan.lanes == bounds.lanes,
        "secure": plan.secure >= options.secure,
        "byzantine": plan.byzantine >= options.byzantine,
        "stragglers": len(plan.roster) + absent - plan.threshold >= (options.stragglers or 0),
        "private_result": plan.private_result == options.private_result,
        "code": not options.code or vars(plan.code) == vars(options.code),
    }
    if broken := [name for name, kept in honoured.items() if not kept]:
        raise PermissionDenied(
            f"the user service's plan changes the job's {broken[0]}, so nothing was sent; do not "
            "trust that service"
        )


async def create_job(
    session: Session,
    layout: Layout,
    bounds: ResultBounds,
    operands: Sequence[Opened],
    options: Options,
) -> tuple[Plan, common_pb2.Plan]:
    _check_stored(layout, bounds, operands)
    request = user_pb2.CreateJobRequest(
        operation=messages.operation_to(layout.operation),
        shapes=map(messages.shape_to, layout.shapes),
        prime_count=bounds.primes,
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
    if bounds.field:
        request.field.CopyFrom(messages.lanes_to(bounds.lanes)[0])
    with session.user() as stub:
        reply = await stub.CreateJob(request)
    plan = messages.plan_from(reply.plan)
    _check_plan(plan, reply.absent, layout, bounds, operands, options)
    return plan, reply.plan
