"""Arrays as runs of raw bytes, in pieces far below gRPC's ceiling on a message."""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field
from csacodes.numbers import pieces, release_pages
from csacodes.transport.bulk import AnyChunk
from csacodes.v1 import common_pb2, source_pb2

CHUNK_BYTES = 1 << 20
#: Smaller pieces than this are joined before they are sent.
SMALL_BYTES = 1 << 18
_MAX_INTEGER_BYTES = 1 << 13
# NumPy refuses even an empty array whose other axes would span 2^63 bytes.
_MAX_EMPTY_ENTRIES = 1 << 58


def packed(parts: Iterable[tuple[Field, Array]]) -> Iterator[bytes]:
    """The symbols of each array in turn, in pieces fit for a Chunk."""
    pending: list[bytes] = []
    size = 0
    for field, array in parts:
        flat, step = array.reshape(-1), (CHUNK_BYTES - SMALL_BYTES) // field.symbol_bytes
        for start in range(0, len(flat), step):
            pending.append(field.pack(flat[start : start + step]))
            size += len(pending[-1])
            if size >= SMALL_BYTES:
                yield b"".join(pending)
                pending, size = [], 0
    if pending:
        yield b"".join(pending)


def next_data(chunk: AnyChunk, received: int, total: int) -> bytes | memoryview:
    """The chunk's bytes, if it is the one that follows `received` of `total`."""
    data = chunk.data
    if chunk.offset_bytes != received or not 0 < len(data) <= min(CHUNK_BYTES, total - received):
        raise InvalidInput(
            f"a chunk of {len(data)} bytes at offset {chunk.offset_bytes} does not follow "
            f"{received} of {total} bytes"
        )
    return data


class Receiver:
    """Fills contiguous arrays with symbols from chunks, and refuses all that does not fit."""

    def __init__(self, parts: Iterable[tuple[Field, Array]]) -> None:
        self._parts = deque((field, array.reshape(-1)) for field, array in parts if array.size)
        self.total = sum(field.symbol_bytes * len(array) for field, array in self._parts)
        self.received = 0
        self._rest = b""

    def write(self, chunk: AnyChunk) -> None:
        data = next_data(chunk, self.received, self.total)
        self.received += len(data)
        view = memoryview(self._rest + data if self._rest else data)
        while self._parts and len(view) >= self._parts[0][0].symbol_bytes:
            field, array = self._parts.popleft()
            count = min(len(view) // field.symbol_bytes, len(array))
            field.unpack(view[: count * field.symbol_bytes], out=array[:count])
            view = view[count * field.symbol_bytes :]
            if count < len(array):
                self._parts.appendleft((field, array[count:]))
        self._rest = bytes(view)

    @property
    def complete(self) -> bool:
        return self.received == self.total

    def finish(self) -> None:
        if not self.complete:
            raise InvalidInput(f"the stream ended after {self.received} of {self.total} bytes")


def array_header(array: Array) -> source_pb2.ArrayHeader:
    dtype = array.dtype.str[1:]
    if array.dtype == object:
        bits = max((value.bit_length() for value in array.flat), default=0)
        dtype = f"i{max(bits // 8 + 1, 9)}"
    return source_pb2.ArrayHeader(shape=common_pb2.Shape(sizes=array.shape), dtype=dtype)


def array_bytes(header: source_pb2.ArrayHeader) -> int:
    dtype = header.dtype
    known = re.fullmatch(r"b1|u[1248]|f[248]|c8|c16|i[1-9][0-9]{0,3}", dtype)
    if not known or int(dtype[1:]) > _MAX_INTEGER_BYTES or len(header.shape.sizes) > 32:
        raise InvalidInput(f"no array of dtype {dtype[:20]!r} with that many axes is accepted")
    sizes = header.shape.sizes
    if 0 in sizes and math.prod(size for size in sizes if size) > _MAX_EMPTY_ENTRIES:
        raise InvalidInput(f"an empty array cannot have axes as long as in {tuple(sizes)}")
    return math.prod(sizes) * int(dtype[1:])


def is_wide(header: source_pb2.ArrayHeader) -> bool:
    """Whether the entries are integers of a size that NumPy lacks."""
    return header.dtype[0] == "i" and header.dtype not in ("i1", "i2", "i4", "i8")


def array_chunks(array: Array, header: source_pb2.ArrayHeader) -> Iterator[common_pb2.Chunk]:
    width, offset = int(header.dtype[1:]), 0
    for piece in pieces(array.shape, CHUNK_BYTES // width):
        block = array[piece] if piece else array
        if is_wide(header):
            data = b"".join(value.to_bytes(width, "little", signed=True) for value in block.flat)
        else:
            data = block.astype("<" + header.dtype, copy=False).tobytes()
        yield common_pb2.Chunk(offset_bytes=offset, data=data)
        offset += len(data)
        release_pages(array)


def array_from(header: source_pb2.ArrayHeader, data: Array) -> Array:
    """The array in `data`, a flat array of bytes."""
    shape = tuple(header.shape.sizes)
    if is_wide(header):
        rows = data.reshape(-1, int(header.dtype[1:]))
        values = [int.from_bytes(row.tobytes(), "little", signed=True) for row in rows]
        return np.array(values, object).reshape(shape)
    return data.view("u1" if header.dtype == "b1" else "<" + header.dtype).reshape(shape)
