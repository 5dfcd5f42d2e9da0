"""Large chunks, written and read by hand, against protobuf itself."""

import pytest
from google.protobuf.message import DecodeError

from csacodes.transport import bulk
from csacodes.v1 import user_pb2, worker_pb2

KINDS = [worker_pb2.UploadRequest, worker_pb2.AnswerResponse, user_pb2.RunJobResponse]


def as_message(kind, parsed):
    if isinstance(parsed, bulk.Bulk):
        return kind(chunk={"offset_bytes": parsed.offset_bytes, "data": bytes(parsed.data)})
    return parsed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("offset", [0, 1, 127, 128, 2**35, 2**64 - 1])
def test_a_chunk_has_the_bytes_that_protobuf_writes(rng, kind, offset):
    for size in (1, 127, 128, 2**14, 2**16, 2**20):
        data = rng.bytes(size)
        message = kind(chunk={"offset_bytes": offset, "data": data})
        written = bulk.serializer(kind)(bulk.Bulk(offset, data))
        assert written == message.SerializeToString()
        parsed = bulk.parse(kind, written)
        assert isinstance(parsed, bulk.Bulk) == (size >= 2**16)
        assert as_message(kind, parsed) == message


@pytest.mark.parametrize("kind", KINDS)
def test_any_other_bytes_mean_what_they_mean_to_protobuf(rng, kind):
    whole = kind(chunk={"offset_bytes": 300, "data": rng.bytes(70_000)}).SerializeToString()
    variants = [whole[:-1], whole + b"\x10\x01", whole + whole, b"\xff" * 70_000]
    for _ in range(500):
        changed = bytearray(whole)
        changed[rng.integers(12)] = rng.integers(256)
        variants.append(bytes(changed))
    for data in variants:
        try:
            expected = kind.FromString(data)
        except DecodeError:
            with pytest.raises(DecodeError):
                bulk.parse(kind, data)
        else:
            assert as_message(kind, bulk.parse(kind, data)) == expected
