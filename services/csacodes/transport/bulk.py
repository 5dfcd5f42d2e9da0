"""Messages that hold only a large chunk, written and read without protobuf's copies of its data.

On the wire they are ordinary messages, so either end may do without this.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import grpc
from google.protobuf.message import Message

from csacodes.transport.transfer import round_trip
from csacodes.v1 import common_pb2, user_pb2, worker_pb2
from csacodes.v1.user_pb2_grpc import UserServiceStub
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub

_Message = TypeVar("_Message", bound=Message)

# Protobuf's own parser is the faster for less than this.
_LEAST_BYTES = 1 << 16
_OFFSET_TAG, _DATA_TAG = b"\x08", b"\x12"
_LONGEST_VARINT = 10


class Bulk(NamedTuple):
    """A stand-in for a message whose only field is `chunk`. It has the fields of that Chunk."""

    offset_bytes: int
    data: bytes | memoryview

    @property
    def chunk(self) -> "Bulk":
        return self

    def HasField(self, name: str) -> bool:
        return name == "chunk"


AnyChunk = common_pb2.Chunk | Bulk


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 0x80:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number, end = 0, start
    for byte in data[start : start + _LONGEST_VARINT]:
        number |= (byte & 0x7F) << 7 * (end - start)
        end += 1
        if byte < 0x80:
            break
    return number % 2**64, end


def _prefix(kind: type[Message], offset: int, size: int) -> bytes:
    """All that protobuf writes before the data."""
    inner = (_OFFSET_TAG + _varint(offset) if offset else b"") + _DATA_TAG + _varint(size)
    tag = _varint(kind.DESCRIPTOR.fields_by_name["chunk"].number << 3 | 2)
    return tag + _varint(len(inner) + size) + inner


def serializer(kind: type[Message]) -> Callable[[Message | Bulk], bytes]:
    def serialize(message: Message | Bulk) -> bytes:
        if isinstance(message, Bulk):
            return _prefix(kind, message.offset_bytes, len(message.data)) + message.data
        return message.SerializeToString()

    return serialize


def parse(kind: type[_Message], data: bytes) -> _Message | Bulk:
    """A Bulk only if `data` is, byte for byte, what protobuf writes for one."""
    if len(data) >= _LEAST_BYTES:
        offset, (_, position) = 0, _read_varint(data, 1)
        if data[position : position + 1] == _OFFSET_TAG:
            offset, position = _read_varint(data, position + 1)
        _, start = _read_varint(data, position + 1)
        if data[:start] == _prefix(kind, offset, len(data) - start):
            return Bulk(offset, memoryview(data)[start:])
    return kind.FromString(data)


class Uploader:
    """Upload in two forms that are alike on the wire. For one message, `whole` is far cheaper."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        method = "/csacodes.v1.WorkerService/Upload"
        coders = serializer(worker_pb2.UploadRequest), worker_pb2.UploadResponse.FromString
        self.stream = channel.stream_unary(method, *coders)
        self.whole = channel.unary_unary(method, *coders)
        self.round_trip, self._channel = round_trip(channel), channel

    @property
    def connected(self) -> bool:
        """Until then, the data of `whole` could get ahead of the call that opens the heartbeat."""
        return self._channel.get_state() == grpc.ChannelConnectivity.READY


def worker_stub(channel: grpc.aio.Channel) -> Any:
    """A WorkerServiceStub whose Answer may give a Bulk, and which has a `round_trip`."""
    stub: Any = WorkerServiceStub(channel)
    stub.round_trip = round_trip(channel)
    stub.Answer = channel.unary_stream(
        "/csacodes.v1.WorkerService/Answer",
        worker_pb2.AnswerRequest.SerializeToString,
        lambda data: parse(worker_pb2.AnswerResponse, data),
    )
    return stub


def user_stub(channel: grpc.aio.Channel) -> Any:
    """A UserServiceStub whose RunJob may give a Bulk."""
    stub: Any = UserServiceStub(channel)
    stub.RunJob = channel.stream_stream(
        "/csacodes.v1.UserService/RunJob",
        user_pb2.RunJobRequest.SerializeToString,
        lambda data: parse(user_pb2.RunJobResponse, data),
    )
    return stub
