"""The packed bytes of one stored share, in memory or in a file. Any method may run on a thread."""

import contextlib
import errno
import os
import sys
import tempfile
import threading
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csacodes.errors import LimitExceeded, Unavailable
from csacodes.field import checkpoint

#: In a file, each run of this many bytes has a checksum.
BLOCK_BYTES = 1 << 14
_CHECKSUM_BYTES = 4
_PIECE_BYTES = 1 << 20


class DamagedShare(Unavailable):
    """A share that cannot be read back as it was written."""

    def __init__(self, share: "Share", reason: str, for_good: bool) -> None:
        super().__init__(f"this worker's share of the stored data is damaged: {reason}")
        self.share, self.reason = share, reason
        #: Whether the bytes are wrong, as opposed to out of reach for now.
        self.for_good = for_good


@contextlib.contextmanager
def writing(place: object) -> Iterator[None]:
    """Turns a failure to write under `place` into an error for the caller."""
    try:
        yield
    except FileNotFoundError:
        raise LimitExceeded(
            f"the worker cannot write to {place}, as the folder has been removed; put it back, or "
            "restart the worker and store the data again"
        ) from None
    except OSError as error:
        cure = "check that folder and its rights"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = "its disk is full, so release stored data or give it more room"
        raise LimitExceeded(
            f"the worker cannot write to {place} ({error.strerror}); {cure}"
        ) from None


if sys.platform == "win32":
    # Windows reads and writes only at a file's position, which all its descriptors share.
    _position = threading.Lock()

    def _pread(descriptor: int, size: int, offset: int) -> bytes:
        with _position:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.read(descriptor, size)

    def _pwrite(descriptor: int, data: memoryview, offset: int) -> int:
        with _position:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.write(descriptor, data)

else:

    def _pread(descriptor: int, size: int, offset: int) -> bytes:
        return os.pread(descriptor, size, offset)

    def _pwrite(descriptor: int, data: memoryview, offset: int) -> int:
        return os.pwrite(descriptor, data, offset)


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = _pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written


def file_bytes(size: int) -> int:
    """The bytes that a share of `size` takes with its checksums."""
    return size + _CHECKSUM_BYTES * len(range(0, size, BLOCK_BYTES))


class Share(ABC):
    """The bytes of one stored share. It is written from start to end, and only then read."""

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def write(self, offset: int, data: bytes | memoryview) -> None: ...

    @abstractmethod
    def read(self, offset: int, size: int) -> memoryview: ...

    def pieces(self) -> Iterator[tuple[int, memoryview]]:
        """All its bytes, each piece with its offset."""
        for offset in range(0, self.size, _PIECE_BYTES):
            checkpoint()
            yield offset, self.read(offset, min(_PIECE_BYTES, self.size - offset))


class MemoryShare(Share):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._bytes = np.empty(size, np.uint8).data

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._bytes[offset : offset + len(data)] = data

    def read(self, offset: int, size: int) -> memoryview:
        return self._bytes[offset : offset + size]

    @classmethod
    def copy_of(cls, share: Share) -> "MemoryShare":
        copy = cls(share.size)
        for offset, data in share.pieces():
            copy.write(offset, data)
        return copy


class FileShare(Share):
    """From `start` in a file: the bytes, and then the CRC-32 of each block.

    A checksum starts from `seed` plus the block's number, so a block fits in one place only.
    """

    def __init__(self, path: Path, start: int, size: int, seed: int) -> None:
        super().__init__(size)
        self.path, self._start, self._seed = path, start, seed
        self._running_checksum = 0

    def _open(self, flags: int) -> int:
        return os.open(self.path, flags)

    def _checksum_offset(self, block: int) -> int:
        return self._start + self.size + _CHECKSUM_BYTES * block

    def write(self, offset: int, data: bytes | memoryview) -> None:
        checksums, view, position = bytearray(), memoryview(data), offset
        while view:
            block, used = divmod(position, BLOCK_BYTES)
            part, view = view[: BLOCK_BYTES - used], view[BLOCK_BYTES - used :]
            before = self._running_checksum if used else self._seed + block
            self._running_checksum = zlib.crc32(part, before)
            position += len(part)
            if position % BLOCK_BYTES == 0 or position == self.size:
                checksums += self._running_checksum.to_bytes(_CHECKSUM_BYTES, "little")
        with writing(self.path.parent):
            descriptor = self._open(os.O_WRONLY)
            try:
                write_at(descriptor, data, self._start + offset)
                write_at(descriptor, bytes(checksums), self._checksum_offset(offset // BLOCK_BYTES))
            finally:
                os.close(descriptor)

    def read(self, offset: int, size: int) -> memoryview:
        blocks = range(offset // BLOCK_BYTES, (offset + size - 1) // BLOCK_BYTES + 1)
        first, end = blocks.start * BLOCK_BYTES, min(blocks.stop * BLOCK_BYTES, self.size)
        try:
            descriptor = self._open(os.O_RDONLY)
            try:
                data = memoryview(_pread(descriptor, end - first, self._start + first))
                expected = _pread(
                    descriptor, _CHECKSUM_BYTES * len(blocks), self._checksum_offset(blocks.start)
                )
            finally:
                os.close(descriptor)
        except OSError as error:
            raise DamagedShare(self, str(error.strerror), for_good=False) from None
        checksums = [
            zlib.crc32(data[start : start + BLOCK_BYTES], self._seed + block)
            for block, start in zip(blocks, range(0, end - first, BLOCK_BYTES), strict=True)
        ]
        if np.array(checksums, "<u4").tobytes() != expected:
            raise DamagedShare(self, "a checksum does not match", for_good=True)
        return data[offset - first :][:size]


class TemporaryShare(FileShare):
    """A share in a file with no name, which goes when the share does."""

    def __init__(self, size: int) -> None:
        with writing("its temporary folder"):
            super().__init__(Path(tempfile.gettempdir(), "share"), 0, size, 0)
            with tempfile.TemporaryFile() as file:
                self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def _open(self, flags: int) -> int:
        return os.dup(self._descriptor)
