"""Data whose shares the workers hold, and the one version of it that a job uses."""

import contextlib
import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from csacodes.arrays.leaves import Data
from csacodes.client.inputs.base import Input, Intent, JobInput, Wait
from csacodes.client.inputs.given import Handle
from csacodes.client.session import Session
from csacodes.field import Field
from csacodes.jobs import Stored
from csacodes.jobs.work import fingerprint
from csacodes.numbers import Labels, Scaling


@dataclass(frozen=True)
class StoredInput(Input):
    is_stored: ClassVar[bool] = True

    value: Handle

    @property
    def owner(self) -> Hashable:
        return self.value.name

    def source(self, session: Session) -> None:
        return None

    async def _look_up(self, session: Session) -> tuple[Stored, Labels]:
        """The client that stored a version knows its labels in full."""
        handle = self.value
        [stored] = await session.stored(handle.name)
        if handle._labels and handle._labels[0] == stored.manifest.version:
            return stored, dict(handle._labels[1])
        return stored, dict(stored.labels)

    def describe(self, session: Session, wait: Wait) -> tuple[Data, Hashable]:
        data = wait(lambda: self._described(session))
        return data, (self.value.name, data.fingerprint, data.dtype, data.in_field, data.grouped)

    async def _described(self, session: Session) -> Data:
        stored, labels = await self._look_up(session)
        manifest = stored.manifest
        return Data(
            self,
            f"the stored {self.value.name!r}",
            manifest.shape,
            np.dtype(manifest.dtype.replace("integer", "int64")),
            labels,
            fingerprint=fingerprint(manifest.shape, manifest.dtype, labels),
            stored=True,
            in_field=manifest.in_field,
            grouped=manifest.group_size > 1,
        )

    async def open(
        self,
        session: Session,
        stack: contextlib.ExitStack,
        scaling: Scaling,
        intent: Intent,
        field: Field | None,
    ) -> JobInput:
        stored, labels = await self._look_up(session)
        shape = stored.manifest.shape
        return JobInput(self, scaling, intent, shape, stored.profile, labels, stored=stored)


class StoredVersions:
    """The versions that one job uses, or all jobs of one computation."""

    def __init__(self) -> None:
        self._first: dict[str, JobInput] = {}

    def pin(self, job_input: JobInput) -> JobInput:
        """The operand, in the version that its name had when the job first looked it up."""
        if not job_input.stored:
            return job_input
        first = self._first.setdefault(
            job_input.stored.manifest.name, dataclasses.replace(job_input)
        )
        assert first.stored
        labels = dict(first.labels)
        if first.stored.manifest.version == job_input.stored.manifest.version:
            labels = job_input.labels
        return dataclasses.replace(
            job_input, stored=first.stored, shape=first.shape, profile=first.profile, labels=labels
        )

    async def outdated(self, session: Session) -> bool:
        """Whether a name has a new version, or holders that were slow to say so at first.

        Raises NotFound if one has been released.
        """
        for name, first in self._first.items():
            [latest] = await session.stored(name)
            assert first.stored
            replaced = latest.manifest.version != first.stored.manifest.version
            if replaced or len(latest.holders) > len(first.stored.holders):
                return True
        return False

    def forget(self) -> None:
        """Let the next look-up of each name decide its version."""
        self._first.clear()
