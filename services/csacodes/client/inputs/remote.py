"""A data set that a source service holds."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from csacodes.arrays.leaves import Data, Pooling
from csacodes.client.inputs.base import Input, Intent, JobInput, Wait
from csacodes.client.inputs.given import Remote
from csacodes.client.inputs.source_calls import Description, SourceCall, call_source
from csacodes.client.session import Session, split_peer
from csacodes.errors import Error, InvalidInput, ParserRace
from csacodes.field import Field
from csacodes.jobs.work import fingerprint
from csacodes.numbers import ColumnBounds, Scaling
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.labels import labels_from

_OPEN_TRIES = 3
_DTYPES = {np.dtype(code).name: np.dtype(code) for code in "?bhiqBHIQefdFDO"}


async def outline_of(session: Session, remote: Remote) -> pb.ShareResponse.Description:
    """A source that is too old for lazy arrays gives a description with no outline."""
    with (
        session.calling(remote.address),
        call_source(session.channels, remote.address, remote.name) as source_call,
    ):
        return await source_call.outline(remote.name)


@dataclass(frozen=True)
class RemoteInput(Input):
    at_source: ClassVar[bool] = True

    value: Remote

    @property
    def owner(self) -> Hashable:
        return self.value

    def source(self, session: Session) -> str:
        return self.value.address

    def describe(self, session: Session, wait: Wait) -> tuple[Data, Hashable]:
        data = wait(lambda: self._outlined(session))
        return data, (self.value, data.fingerprint, data.dtype, data.takes_work, data.pooling)

    async def _outlined(self, session: Session) -> Data:
        remote = self.value
        told = await outline_of(session, remote)
        shape, outline = tuple(told.shape.sizes), told.outline
        labels, dtype = labels_from(told.labels, shape), outline.dtype
        if not told.HasField("outline"):
            dtype = told.profile.dtype.replace("integer", "int64")
        title = f"{remote.name!r} at {split_peer(remote.address)[0]}"
        if dtype not in _DTYPES or outline.pooling not in [each.value for each in Pooling]:
            raise InvalidInput(f"{title} is of a kind that this client does not know; upgrade it")
        kind = dtype if _DTYPES[dtype].kind in "fc" else "integer"
        return Data(
            self,
            title,
            shape,
            _DTYPES[dtype],
            labels,
            fingerprint=fingerprint(shape, kind, labels),
            takes_work=outline.takes_work,
            pooling=Pooling(outline.pooling),
        )

    async def open(
        self,
        session: Session,
        stack: contextlib.ExitStack,
        scaling: Scaling,
        intent: Intent,
        field: Field | None,
    ) -> JobInput:
        name = self.value.name
        source_call, told = await self._call(session, stack, scaling, intent)
        if field and told.profile.dtype != "integer":
            raise InvalidInput(f"{name!r} must hold integers to be in {field!r}")
        job_input = JobInput(self, scaling, intent, told.shape, told.profile, dict(told.labels))
        job_input.source_call, job_input.description = source_call, told
        job_input.warnings = list(told.warnings)
        if told.fixed_by_owner and scaling.rounds:
            job_input.warnings.append(
                f"the owner of {name!r} fixes its bound and precision, so yours do not apply to it"
            )
        return job_input

    async def _call(
        self, session: Session, stack: contextlib.ExitStack, scaling: Scaling, intent: Intent
    ) -> tuple[SourceCall, Description]:
        remote = self.value
        for attempt in range(1, _OPEN_TRIES + 1):
            call = call_source(session.channels, remote.address, remote.name)
            source_call = stack.enter_context(call)
            try:
                with session.calling(remote.address):
                    told = await source_call.open(remote, scaling, intent)
                break
            except ParserRace as error:
                if attempt == _OPEN_TRIES:
                    raise Error(str(error)) from None
        if told.revision == 0 and isinstance(scaling.bound, ColumnBounds):
            raise InvalidInput(
                f"the source at {remote.address} takes no bound for each column; upgrade it, or "
                "give one bound"
            )
        if told.revision == 0 and scaling.axis and not (told.profile.exact or scaling.rounds):
            source_call.cancel()  # It keeps every bit only if it is not told of the product.
            return await self._call(session, stack, Scaling(), intent)
        return source_call, told
