"""Programs, and the work that a source does alone, to messages and back."""

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.jobs.moments import MAX_MOMENTS
from csacodes.jobs.work import Work
from csacodes.ops import Program
from csacodes.ops.program import Line
from csacodes.ops.steps import Step, Verb
from csacodes.v1 import common_pb2 as pb
from csacodes.v1 import source_pb2


def program_to(program: Program) -> pb.Program:
    message = pb.Program(batched=program.batched)
    for step, inputs in program.lines:
        verb, numbers = pb.Step.Verb.ValueType(step.verb), step.numbers
        line = message.steps.add(verb=verb, inputs=inputs, subscripts=step.subscripts)
        if step.verb is Verb.CONSTANT:
            line.real, line.imaginary = (
                part.to_bytes(part.bit_length() // 8 + 1, "little", signed=True)
                for part in numbers[:2]
            )
            numbers = numbers[2:]
        line.numbers.extend(numbers)
    return message


def _line_from(message: pb.Step) -> Line:
    if int(message.verb) not in list(Verb):
        raise InvalidInput(f"there is no step with verb {message.verb}")
    verb, numbers = Verb(message.verb), tuple(message.numbers)
    if verb is Verb.CONSTANT:
        parts = (message.real, message.imaginary)
        numbers = (*(int.from_bytes(part, "little", signed=True) for part in parts), *numbers)
    return Line(Step(verb, numbers, message.subscripts), tuple(message.inputs))


def program_from(message: pb.Program) -> Program:
    return Program(tuple(map(_line_from, message.steps)), tuple(message.batched))


def work_to(work: Work) -> source_pb2.Work:
    return source_pb2.Work(
        fingerprint=work.fingerprint,
        sort_rows=work.sort_rows,
        program=program_to(work.program) if work.program else None,
        moments=() if work.moments is None else work.moments.ravel().tolist(),
    )


def work_from(message: source_pb2.Work) -> Work:
    count, odd = divmod(len(message.moments), 2)
    if message.HasField("program") == bool(count) or odd or count > MAX_MOMENTS:
        raise InvalidInput(f"work is a program, or 1 to {MAX_MOMENTS} pairs of columns")
    if count:
        pairs = np.array(message.moments, np.int64).reshape(count, 2)
        return Work(message.fingerprint, message.sort_rows, moments=pairs)
    return Work(message.fingerprint, message.sort_rows, program=program_from(message.program))
