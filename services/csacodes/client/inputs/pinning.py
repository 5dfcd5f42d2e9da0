"""One version of each stored operand for a whole job, though the name may be stored again."""

import dataclasses

from csacodes.client.inputs.session import JobInput, Session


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
