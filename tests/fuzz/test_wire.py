"""Whatever a message holds, reading and using it gives a result or an error of ours."""

import itertools
import typing

import numpy as np
import pytest
from google.protobuf.message import Message

from csacodes import InvalidInput
from csacodes.field import get_field
from csacodes.jobs import footprint
from csacodes.ops import Shape
from csacodes.transport.tasks import Budget
from csacodes.v1 import common_pb2, source_pb2, worker_pb2
from csacodes.wire import chunks, labels, messages, source_messages
from csacodes.worker.shares import MemoryShare
from csacodes.worker.stored_share import StoredShare
from csacodes.worker.vault import Vault
from tests.fuzz import samples
from tests.fuzz.harness import fuzz
from tests.fuzz.mutators import mutate_bytes
from tests.fuzz.protos import mutate_fields, mutate_message, walk

READERS = [
    function
    for module in (messages, source_messages)
    for name, function in sorted(vars(module).items())
    if name.endswith("_from") and not name.startswith("_")
]
# A service compares a message's needs with its own limit before it allocates.
SMALL_BYTES = 1 << 20


def arguments_for(reader, chance, known):
    """A changed sample for each message, or list of messages, in the reader's signature."""
    arguments = []
    for name, hint in typing.get_type_hints(reader).items():
        kind = (*typing.get_args(hint), hint)[0]
        if name == "return":
            continue
        if hint == Shape:
            arguments.append(chance.choice([(), (0,), (7,), (5, 6, 7)]))
            continue
        assert issubclass(kind, Message), f"give {reader.__name__} a sample for {name!r} here"
        choices = known.get(kind, [kind()])
        if kind is hint:
            arguments.append(mutate_message(chance, chance.choice(choices)))
        else:
            items = chance.choices(choices, k=chance.choice([0, 1, 1, 2, 2, 3]))
            arguments.append([chance.choice([m, mutate_message(chance, m)]) for m in items])
    return arguments


def test_every_reader_of_messages():
    known = {}
    made = (*samples.plans(), *samples.tasks())
    for sample in (*samples.REQUESTS, *samples.OPENINGS, *samples.ASSIGNMENTS, *made):
        for part in walk(sample):
            known.setdefault(type(part), []).append(part)

    def make(chance):
        reader = chance.choice(READERS)
        return reader, arguments_for(reader, chance, known)

    fuzz(1000, make, lambda case: case[0](*case[1]))


def test_labels_of_stored_data():
    shape = tuple(samples.STORED.deposit.shape.sizes)
    symbols = labels.labels_to_symbols(labels.labels_from(samples.STORED.labels, shape), shape)

    def make(chance):
        data = mutate_bytes(chance, np.array(symbols, "<u2").tobytes())
        mutated = np.frombuffer(data[: len(data) // 2 * 2], "<u2").tolist()
        if mutated and chance.random() < 0.2:  # Liars can make any residue come out.
            mutated[chance.choice([0, -1])] = chance.randint(-(2**21), 2**21)
        return mutated or [0]  # The user service reads no labels from no symbols.

    fuzz(300, make, lambda mutated: labels.labels_from_symbols(mutated, shape))


def changed(choices):
    return lambda chance: mutate_message(chance, chance.choice(choices))


def test_plans_as_a_source_uses_them():
    def check(message):
        plan = messages.plan_from(message)
        assert footprint(plan).source >= 0
        for round in (0, plan.rounds - 1):
            assert len(messages.tasks_of(plan, round)) == len(message.roster)

    fuzz(250, changed(samples.plans()), check)


def test_requests_as_the_user_service_plans_them():
    def check(request):
        plan = messages.plan_from(messages.plan_to(samples.plan_for(request)))
        assert plan.secure >= request.secure
        assert plan.byzantine >= request.byzantine
        assert plan.private_result == request.private_result

    fuzz(250, changed(samples.REQUESTS), check)


def test_tasks_as_a_worker_computes_them():
    manifest, vault = messages.manifest_from(samples.STORED.deposit), Vault(Budget(SMALL_BYTES), 60)
    share = MemoryShare(manifest.share_bytes)
    share.write(0, bytes(share.size))
    upload = {"deposit": samples.STORED.deposit, "member": samples.STORED.holders[0]}
    vault.keep(StoredShare(worker_pb2.UploadRequest.ForStore(**upload), share))

    def check(message):
        task = samples.open_task(message)
        if task.bytes > SMALL_BYTES:
            return
        task.take_stored(vault)
        for position, operand in enumerate(message.operands):
            if not operand.HasField("stored"):
                receiver = samples.receiver(task, position)
                if receiver.total:
                    receiver.write(common_pb2.Chunk(data=bytes(receiver.total)))
        assert len(task.compute()) == len(message.lanes)

    fuzz(250, changed(samples.tasks()), check)


@pytest.mark.parametrize("kind", [(101,), (4194301,), (2**61 - 1,), (243, 250)], ids=str)
def test_chunks_of_symbols(kind):
    field = get_field(*kind)

    def make(chance):
        sizes = chance.choices([0, 1, 2, 9], k=chance.randint(1, 3))
        data = field.pack(field.from_ints([chance.randrange(101) for _ in range(sum(sizes))]))
        if chance.random() < 0.4:
            data = mutate_bytes(chance, data)
        cuts = sorted({0, len(data), *(chance.randint(0, len(data)) for _ in range(3))})
        pieces = [
            common_pb2.Chunk(offset_bytes=start, data=data[start:stop])
            for start, stop in itertools.pairwise(cuts)
        ]
        if chance.random() < 0.2:
            chance.shuffle(pieces)
        return sizes, [mutate_message(chance, p) if chance.random() < 0.1 else p for p in pieces]

    def check(case):
        sizes, pieces = case
        arrays = [np.zeros(size, field.dtype) for size in sizes]
        receiver = chunks.Receiver((field, array) for array in arrays)
        for piece in pieces:
            receiver.write(piece)
        receiver.finish()
        sent = b"".join(p.data for p in sorted(pieces, key=lambda piece: piece.offset_bytes))
        received, width = np.concatenate(arrays), field.symbol_bytes
        assert len(sent) == width * len(received)
        symbols = [
            int.from_bytes(sent[start : start + width], "little", signed=not field.polynomial)
            for start in range(0, len(sent), width)
        ]
        assert received.tolist() == symbols
        assert np.array_equal(field.from_ints(symbols), received)

    fuzz(250, make, check)


def test_a_chunk_past_the_end_is_refused_at_once():
    with pytest.raises(InvalidInput, match="does not follow"):
        chunks.next_data(common_pb2.Chunk(offset_bytes=2, data=bytes(3)), received=2, total=4)


def test_an_empty_array_cannot_have_axes_too_long_for_numpy():
    header = source_pb2.ArrayHeader(shape={"sizes": [0, 2**40, 2**40]}, dtype="i8")
    with pytest.raises(InvalidInput, match="empty array"):
        chunks.array_bytes(header)


def test_array_headers():
    headers = [
        source_pb2.ArrayHeader(shape={"sizes": shape}, dtype=dtype)
        for shape in ([], [3], [2, 0], [2, 1, 3])
        for dtype in ("b1", "u2", "i8", "i3", "i17", "f2", "f8", "c16")
    ]

    def check(header):
        total = chunks.array_bytes(header)
        if total <= 1000:
            array = chunks.array_from(header, np.zeros(total, np.uint8))
            assert array.shape == tuple(header.shape.sizes)
            assert not array.any()

    fuzz(1000, lambda chance: mutate_fields(chance, chance.choice(headers)), check)
