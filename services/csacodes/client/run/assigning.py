"""Giving each operand of a planned job to whoever encodes it."""

import secrets
from collections.abc import Sequence

from csacodes.client.inputs.base import JobInput
from csacodes.client.inputs.source_calls import Sender
from csacodes.client.run.planning import AgreedPlan
from csacodes.client.session import Session
from csacodes.sharing import Admission, Sharing
from csacodes.transport.tasks import task_group
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.labels import labels_to
from csacodes.wire.source_messages import guarantees_to


def _origin(job_input: JobInput) -> pb.Origin:
    origin = pb.Origin(labels=labels_to(job_input.labels, with_names=False))
    if job_input.input.at_source and job_input.description:
        origin.source, origin.data_set = job_input.description.source, job_input.input.value.name
        origin.work, origin.rows = job_input.description.work, job_input.description.rows
    return origin


async def assign(
    session: Session, agreed: AgreedPlan, operands: Sequence[JobInput], with_versions: bool
) -> dict[int, Sender]:
    """The senders, by operand. Stored data has none, nor has the other operand transposed.

    `with_versions` has sources tell the versions of their data sets, which takes them a reading.
    """
    admission = Admission(session.channels, agreed.plan, agreed.asked)
    salt = secrets.token_bytes(16)
    senders: dict[int, Sender] = {}
    assignments = []
    for position, each in enumerate(operands):
        if each.source_call and each.description:
            step = pb.ShareRequest.Assign(
                plan=agreed.message, operand=position, asked=guarantees_to(agreed.asked), salt=salt
            )
            for axis, positions in each.reorders.items():
                step.reorders.add(axis=axis, positions=positions)
            if each.description.needs_origins:
                step.origins.extend(map(_origin, operands))
            if with_versions and not each.operand:
                step.wants_version = each.description.tells_version
            assignments.append((each.source_call, step))
            senders[position] = each.source_call
        elif each.operand and position != agreed.plan.transposed:
            senders[position] = Sharing(
                session.channels, agreed.plan, position, each.operand, admission, holds_both=True
            )
    async with task_group() as group:
        for source_call, step in assignments:
            group.create_task(source_call.assign(step))
    return senders


async def check_domains(
    session: Session, agreed: AgreedPlan, operands: Sequence[JobInput]
) -> list[str]:
    """Encoders check `by_domain` as they upload. This covers jobs where none or not all do.

    Returns a warning if the workers cannot be asked.
    """
    sources = [each.description for each in operands if each.description]
    all_stored = all(each.stored for each in operands)
    if not agreed.asked.needs_domains or (not all_stored and all(s.revision for s in sources)):
        return []
    if await Admission(session.channels, agreed.plan, agreed.asked).survey():
        return []
    return [
        "by_domain rests on the user service's word, as this process cannot reach the workers to "
        "ask for their domains; run it where it can"
    ]
