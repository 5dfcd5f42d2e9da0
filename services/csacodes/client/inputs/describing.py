"""What a lazy array needs to know of an input. No entry of anyone else's data is read."""

import contextlib
import weakref
from collections.abc import Awaitable, Callable, Hashable
from typing import Any

import numpy as np

from csacodes.arrays.leaves import Data, Held, Pooling
from csacodes.client.inputs.given import Handle, Input, Remote, split_peer
from csacodes.client.inputs.session import Intent, Session
from csacodes.client.inputs.source_calls import call_source
from csacodes.errors import InvalidInput
from csacodes.jobs.work import fingerprint
from csacodes.numbers import Scaling
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.labels import labels_from

_DTYPES = {np.dtype(code).name: np.dtype(code) for code in "?bhiqBHIQefdFDO"}


async def outline_of(session: Session, remote: Remote) -> pb.ShareResponse.Description:
    """A source that is too old for lazy arrays gives a description with no outline."""
    with (
        session.calling(remote.address),
        call_source(session.channels, remote.address, remote.name) as source_call,
    ):
        return await source_call.outline(remote.name)


async def _of_remote(session: Session, input: Input, remote: Remote) -> Data:
    told = await outline_of(session, remote)
    shape, outline = tuple(told.shape.sizes), told.outline
    labels, dtype = labels_from(told.labels, shape), outline.dtype
    if not told.HasField("outline"):
        dtype = told.profile.dtype.replace("integer", "int64")
    title = f"{remote.name!r} at {split_peer(remote.address)[0]}"
    if dtype not in _DTYPES or outline.pooling not in [each.value for each in Pooling]:
        raise InvalidInput(f"{title} is of a kind that this client does not know; upgrade it")
    return Data(
        input,
        title,
        shape,
        _DTYPES[dtype],
        labels,
        fingerprint=fingerprint(shape, dtype if _DTYPES[dtype].kind in "fc" else "integer", labels),
        takes_work=outline.takes_work,
        pooling=Pooling(outline.pooling),
    )


async def _of_handle(session: Session, input: Input, handle: Handle) -> Data:
    with contextlib.ExitStack() as stack:
        job_input = await session.open(stack, input, Scaling(), Intent(), None)
    assert job_input.stored
    manifest = job_input.stored.manifest
    return Data(
        input,
        f"the stored {handle.name!r}",
        job_input.shape,
        np.dtype(manifest.dtype.replace("integer", "int64")),
        job_input.labels,
        fingerprint=fingerprint(job_input.shape, manifest.dtype, job_input.labels),
        stored=True,
        in_field=manifest.in_field,
        grouped=manifest.group_size > 1,
    )


def _of_own(input: Input, array: Any) -> Data:
    return Data(
        input,
        input.file or "an array of the client's",
        array.shape,
        array.dtype,
        input.labels,
        array,
        in_field=input.galois is not None,
        faults=input.faults,
        from_file=input.from_file,
        matrix=input.matrix,
    )


class Inputs:
    """One client's leaves. An input that is wrapped twice is one leaf, and so is shared once."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._leaves: weakref.WeakValueDictionary[Hashable, Held] = weakref.WeakValueDictionary()

    def leaf(self, input: Input, wait: Callable[[Callable[[], Awaitable[Data]]], Data]) -> Held:
        value: Any = input.value
        key: Hashable
        if isinstance(value, Remote):
            data = wait(lambda: _of_remote(self._session, input, value))
            key = (value, data.fingerprint, data.dtype, data.takes_work, data.pooling)
        elif isinstance(value, Handle):
            data = wait(lambda: _of_handle(self._session, input, value))
            key = (value.name, data.fingerprint, data.dtype, data.in_field, data.grouped)
        else:
            data = _of_own(input, value)
            key = (id(value), value.shape, input.galois, *map(id, input.labels.values()))
        return self._leaves.setdefault(key, Held(data))
