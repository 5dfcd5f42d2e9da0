"""The version of the entries that a source shares, for jobs that go on under another plan.

A file's times cannot serve, because a write through a memory map need not change them. So the
version is a digest of the entries. It has a key, or a client could test its guesses of the entries.
"""

import hashlib
import secrets
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from google.protobuf.message import Message

from csacodes.errors import InvalidInput
from csacodes.jobs import Operand
from csacodes.jobs.exact import ExactOperand
from csacodes.numbers.profile import blocks_of
from csacodes.source.inputs import data_set_path
from csacodes.tls.identity import Tls


def version_key(tls: Tls | None, folder: Path | None, data_set: str) -> bytes:
    """Bytes that the client does not have, and that the source has again after a restart."""
    if tls:
        return tls.pair().key
    try:
        status = data_set_path(folder, data_set).stat()
    except (InvalidInput, OSError):  # The file has gone, so no later version is to match.
        return secrets.token_bytes(32)
    return repr((status.st_ino, status.st_ctime_ns, status.st_mtime_ns)).encode()


def version_of(operand: Operand, requests: Sequence[Message], key: bytes) -> bytes:
    """A digest of all that the operand's residues depend on.

    It covers the `requests` that made the operand too. Otherwise a client could learn, from equal
    versions, that two columns or the outcomes of two kinds of work are equal.
    """
    digest = hashlib.blake2b(key=hashlib.blake2b(key).digest(), digest_size=32)
    profile = operand.profile
    digest.update(repr([each.SerializeToString(deterministic=True) for each in requests]).encode())
    digest.update(repr((profile.dtype, profile.bits, profile.exact)).encode())
    arrays = [profile.exponents, operand.array]
    if isinstance(operand, ExactOperand) and operand.imaginary is not None:
        arrays.append(operand.imaginary)
    for array in arrays:
        digest.update(repr((array.shape, array.dtype.str)).encode())
        for _, block in blocks_of(np.atleast_1d(array)):
            if block.dtype.hasobject:
                digest.update("".join(map(_as_text, block.flat)).encode())
            else:
                digest.update(np.ascontiguousarray(block).data)
    return digest.digest()


def _as_text(number: object) -> str:
    """Python refuses to write a very long integer in decimal."""
    return f"{number:x}," if isinstance(number, int) else f"{number!r},"
