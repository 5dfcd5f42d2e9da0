"""Integers to and from little-endian symbols of one to eight bytes."""

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field.base import Array


def _word_bytes(width: int) -> int:
    """The size of the narrowest machine integer that holds a symbol."""
    return 1 << (width - 1).bit_length()


def _every(buffer: Array, dtype: str, offset: int, stride: int, count: int) -> Array:
    """A view of `count` integers that lie `stride` bytes apart, aligned or not."""
    return np.ndarray(count, dtype, buffer, offset, (stride,))


def pack_symbols(values: Array, width: int) -> bytes:
    """The low `width` bytes of each entry, in C order."""
    size = _word_bytes(width)
    words = values.astype(f"<i{size}", order="C", copy=False).reshape(-1)
    if size == width or not words.size:
        return words.tobytes()
    packed = np.empty(words.size * width, np.uint8)
    offset = 0
    for piece in (4, 2, 1):
        if width & piece:
            # A narrowing cast keeps the low bytes, and is far faster than an unaligned copy.
            if piece == 1:
                source = words.view(np.uint8)[offset::size]
            else:
                source = words >> 8 * offset if offset else words
            _every(packed, f"<u{piece}", offset, width, words.size)[:] = source
            offset += piece
    return packed.tobytes()


def unpack_symbols(data: bytes | memoryview, width: int, *, signed: bool) -> Array:
    """The symbols of `data` as machine integers. The result may be a view of `data`."""
    if isinstance(data, memoryview) and not data.c_contiguous:
        data = data.tobytes()
    raw = np.frombuffer(data, np.uint8)
    count, extra = divmod(raw.size, width)
    if extra:
        raise InvalidInput(f"{raw.size} bytes are not a whole number of {width}-byte symbols")
    size = _word_bytes(width)
    dtype = f"<{'i' if signed else 'u'}{size}"
    if size == width or not count:
        return np.frombuffer(data, dtype)
    # Read the word that ends where each symbol ends, and shift out the bytes of the symbol
    # before it, which also extends the sign. The first symbol has none before it.
    spare = size - width
    words = np.empty(count, dtype)
    words[1:] = _every(raw, dtype, width - spare, width, count - 1)
    words >>= 8 * spare
    words[0] = int.from_bytes(raw[:width].tobytes(), "little", signed=signed)
    return words
