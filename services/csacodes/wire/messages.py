"""The package's objects to messages, and back. Whatever comes from a message is validated."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from csacodes.codes import FAMILIES, Code, argument_names
from csacodes.errors import Error, InvalidInput, UnknownOperation
from csacodes.field import ceil_div, get_field
from csacodes.jobs import Layout, Manifest, Member, Plan, Stored
from csacodes.numbers import DTYPES, Lane, Profile
from csacodes.numbers.lanes import LANE_FAMILIES, MAX_PRIMES
from csacodes.ops import OPERATIONS, Kind, Node, Operation, Polynomial, Program, Shape
from csacodes.transport.status import as_failure
from csacodes.v1 import common_pb2 as pb
from csacodes.v1 import user_pb2, worker_pb2
from csacodes.wire.labels import labels_from, labels_to
from csacodes.wire.programs import program_from, program_to


def shape_to(shape: Shape) -> pb.Shape:
    return pb.Shape(sizes=shape)


def ranges_to(spans: Iterable[range]) -> list[pb.Range]:
    return [pb.Range(start=span.start, stop=span.stop) for span in spans]


def lanes_to(lanes: Iterable[Lane]) -> list[pb.Lane]:
    return [pb.Lane(order=f.order, polynomial=f.polynomial, root=root) for f, root in lanes]


def lanes_from(messages: Sequence[pb.Lane]) -> tuple[Lane, ...]:
    if not 1 <= len(messages) <= 2 * MAX_PRIMES:
        raise InvalidInput(f"a job has 1 to {2 * MAX_PRIMES} lanes, not {len(messages)}")
    alike = any(all(family.admits(m.order) for m in messages) for family in LANE_FAMILIES)
    if len(messages) > 1 and (any(m.polynomial for m in messages) or not alike):
        raise InvalidInput("several lanes must all be primes of 22 bits, or odd ones below 256")
    return tuple(Lane(get_field(m.order, m.polynomial), m.root) for m in messages)


def _node_to(node: Node) -> pb.Node:
    return pb.Node(
        kind=pb.Node.Kind.ValueType(node.kind),
        inputs=node.inputs,
        value=node.value.to_bytes(node.value.bit_length() // 8 + 1, "little", signed=True),
        exponent=node.exponent,
        axes=node.axes,
    )


def operation_to(operation: Operation) -> pb.Operation:
    """But for expressions, an operation travels under its name, with its fields under theirs."""
    if type(operation) not in OPERATIONS.values():
        raise InvalidInput(f"no service knows the operation {type(operation).__name__}")
    if isinstance(operation, Polynomial):
        nodes = [_node_to(node) for node in operation.nodes]
        return pb.Operation(polynomial=pb.Operation.Polynomial(nodes=nodes))
    if isinstance(operation, Program):
        return pb.Operation(program=program_to(operation))
    fields: dict[str, Any] = {operation.name: vars(operation)}
    return pb.Operation(**fields)


def _node_from(message: pb.Node) -> Node:
    if int(message.kind) not in list(Kind):
        raise InvalidInput(f"there is no node of kind {message.kind}")
    value = int.from_bytes(message.value, "little", signed=True)
    inputs, axes = tuple(message.inputs), tuple(message.axes)
    return Node(Kind(message.kind), inputs, value, message.exponent, axes)


def operation_from(message: pb.Operation) -> Operation:
    match message.WhichOneof("kind"):
        case "polynomial":
            return Polynomial(tuple(_node_from(node) for node in message.polynomial.nodes))
        case "program":
            return program_from(message.program)
        case str(name) if name in OPERATIONS:
            body = getattr(message, name)
            return OPERATIONS[name](**{f: getattr(body, f) for f in body.DESCRIPTOR.fields_by_name})
    raise UnknownOperation(
        f"the operation must be one of {', '.join(OPERATIONS)}; for any other, upgrade this service"
    )


def code_to(code: Code) -> pb.Code:
    return pb.Code(family=type(code).__name__, **vars(code))


def code_from(message: pb.Code) -> Code:
    family = FAMILIES.get(message.family)
    if not family or (message.systematic and message.family != "CSA"):
        raise InvalidInput(
            f"a code is one of {', '.join(FAMILIES)}, and only CSA can be systematic"
        )
    numbers = [getattr(message, name) for name in argument_names(family)]
    if message.systematic:
        return family(*numbers, systematic=True)  # type: ignore[misc]
    return family(*numbers)


def members_to(members: Iterable[Member]) -> list[pb.Member]:
    return [pb.Member(id=m.id, address=m.address, point=m.point) for m in members]


def members_from(messages: Sequence[pb.Member]) -> tuple[Member, ...]:
    return tuple(Member(m.id, m.address, m.point) for m in messages)


def plan_to(plan: Plan) -> pb.Plan:
    return pb.Plan(
        job_id=plan.job_id,
        client=plan.client,
        operation=operation_to(plan.layout.operation),
        shapes=map(shape_to, plan.layout.shapes),
        lanes=lanes_to(plan.lanes),
        code=code_to(plan.code),
        secure=plan.secure,
        byzantine=plan.byzantine,
        private_result=plan.private_result,
        roster=members_to(plan.roster),
        stored_versions=plan.stored,
        stripes=plan.code_batches,
        tile=plan.tile,
        transposed_operand=plan.transposed,
    )


def layout_from(operation: pb.Operation, shapes: Sequence[pb.Shape]) -> Layout:
    return Layout(operation_from(operation), [tuple(shape.sizes) for shape in shapes])


def plan_from(message: pb.Plan) -> Plan:
    return Plan(
        job_id=message.job_id,
        client=message.client,
        layout=layout_from(message.operation, message.shapes),
        lanes=lanes_from(message.lanes),
        code=code_from(message.code),
        secure=message.secure,
        byzantine=message.byzantine,
        private_result=message.private_result,
        roster=members_from(message.roster),
        stored=tuple(message.stored_versions),
        code_batches=message.stripes,
        tile=tuple(message.tile),
        transposed=message.transposed_operand if message.HasField("transposed_operand") else None,
    )


def tasks_of(plan: Plan, round: int) -> list[worker_pb2.Task]:
    """Each worker's task in a round."""
    layout, region, size = plan.layout, plan.region(round), plan.code.group_size
    common = worker_pb2.Task(
        job_id=plan.job_id,
        round=round,
        client=plan.client,
        operation=operation_to(layout.operation),
        lanes=lanes_to(plan.lanes),
        stripes=plan.code_batches_of(region),
        masked=plan.private_result,
    )
    for position, version in enumerate(plan.stored):
        operand = common.operands.add(block=shape_to(plan.block(position, region)))
        operand.transposed = position == plan.transposed
        if version:
            view = layout.views[position]
            piece = worker_pb2.StoredSlice(
                version=version,
                view=shape_to((ceil_div(view[0], size), *view[1:])),
                batch=shape_to((ceil_div(layout.batch[0], size), *layout.batch[1:])),
                first=region.start // size,
                window=ranges_to(region.window(position)),
                group_size=size,
            )
            operand.stored.CopyFrom(piece)
    tasks = []
    for member, weights in zip(plan.roster, plan.weights, strict=True):
        task = worker_pb2.Task(worker_id=member.id, point=member.point, weights=weights)
        task.MergeFrom(common)
        tasks.append(task)
    return tasks


def profile_to(profile: Profile) -> pb.Profile:
    """Exponents for each line travel apart."""
    exponent = 0 if profile.exponents.ndim else int(profile.exponents)
    return pb.Profile(
        dtype=profile.dtype, bits=profile.bits, exact=profile.exact, exponent=exponent
    )


def profile_from(message: pb.Profile) -> Profile:
    if (
        message.dtype not in DTYPES
        or message.bits > 22 * MAX_PRIMES
        or abs(message.exponent) > 4000
    ):
        raise InvalidInput(f"the data's dtype is unknown, or it has over {22 * MAX_PRIMES} bits")
    return Profile(message.dtype, message.bits, np.array(message.exponent, np.int32), message.exact)


def manifest_to(manifest: Manifest) -> pb.Deposit:
    return pb.Deposit(
        name=manifest.name,
        version=manifest.version,
        owner=manifest.owner,
        readers=manifest.readers,
        operations=manifest.operations,
        shape=shape_to(manifest.shape),
        dtype=manifest.dtype,
        lanes=lanes_to(manifest.lanes),
        in_field=manifest.in_field,
        group_size=manifest.group_size,
        secure=manifest.secure,
    )


def manifest_from(message: pb.Deposit) -> Manifest:
    return Manifest(
        name=message.name,
        version=message.version,
        owner=message.owner,
        readers=tuple(message.readers),
        operations=tuple(message.operations),
        shape=tuple(message.shape.sizes),
        dtype=message.dtype,
        lanes=lanes_from(message.lanes),
        in_field=message.in_field,
        group_size=message.group_size,
        secure=message.secure,
    )


def stored_to(stored: Stored) -> user_pb2.StoredData:
    return user_pb2.StoredData(
        deposit=manifest_to(stored.manifest),
        profile=profile_to(stored.profile),
        holders=members_to(stored.holders),
        labels=labels_to(stored.labels, with_names=True),
        spare_holders=stored.spare_holders,
    )


def stored_from(message: user_pb2.StoredData) -> Stored:
    manifest, profile = manifest_from(message.deposit), profile_from(message.profile)
    labels = labels_from(message.labels, manifest.shape)
    spare = message.spare_holders if message.HasField("spare_holders") else None
    return Stored(manifest, profile, members_from(message.holders), labels, spare)


def failure_to(round: int, worker: int, error: Error) -> pb.UploadFailure:
    return pb.UploadFailure(round=round, worker=worker, failure=as_failure(error, str(error)))
