"""Sharing data once, for many jobs."""

import contextlib
import dataclasses
import math
import secrets
from collections.abc import Sequence
from typing import Any

from csacodes import sharing
from csacodes.client.inputs.base import Input, Intent, JobInput
from csacodes.client.inputs.fields import choose_field
from csacodes.client.inputs.given import Handle
from csacodes.client.inputs.own import hand_over
from csacodes.client.inputs.stored import StoredVersions
from csacodes.client.options import Options
from csacodes.client.run.progress import Progress
from csacodes.client.run.recovery import Recovery
from csacodes.client.session import Session, with_source_hint
from csacodes.codes import LCC, Demands, Workload, rank, whole_number
from csacodes.errors import Error, InvalidInput, NotEnoughWorkers, PermissionDenied
from csacodes.field import ceil_div
from csacodes.jobs import Manifest, Member, Stored, accepts_worker, assign_points
from csacodes.jobs.stored import FLOAT_BITS, STAGED
from csacodes.numbers import WIDE_LANES, Lane, primes_for
from csacodes.ops import Shape

_FEW_COLUMNS = 16


def handle_of(stored: Stored, galois: Any = None) -> Handle:
    manifest, holders = stored.manifest, tuple(member.id for member in stored.holders)
    spare = stored.spare_holders
    if spare is None:
        spare = len(holders) - manifest.holders_needed
    described = manifest.name, manifest.shape, manifest.dtype, manifest.secure
    return Handle(*described, holders, galois, spare_holders=spare)


def default_result_bits(bits: int, shape: Shape) -> int:
    """Enough for a cubic in data of `bits`, as a gradient is, with room for its sums.

    Data of a few columns, such as labels, meets tables whose numbers are wider than its own. It
    takes little room, so it gets as much as a table of float64 would.
    """
    if math.prod(shape) <= _FEW_COLUMNS * max(shape, default=1):
        bits = max(bits, FLOAT_BITS)
    return 2 * bits + max(bits, FLOAT_BITS) + 48


class Storing:
    """One call of `Client.store`. Making one checks the arguments, on the caller's thread."""

    def __init__(
        self,
        session: Session,
        input: Input,
        name: str | None,
        readers: Sequence[str],
        result_bits: int | None,
        options: Options,
    ) -> None:
        code = options.code or LCC(1)
        if code.groups > 1 or code.partitioned or code.systematic:
            raise InvalidInput(
                f"stored data must serve any operation, so it takes LCC, not {code!r}"
            )
        if input.is_stored:
            raise InvalidInput("shares cannot be read back to store them again; pass the data")
        if isinstance(readers, str):
            readers = [readers]
        if not all(isinstance(text, str) and text.isprintable() for text in (name or "", *readers)):
            raise InvalidInput("name and share_with must be text")
        self._session, self._input, self._options, self._code = session, input, options, code
        self._name = f"data-{secrets.token_hex(8)}" if name is None else name
        self._readers, self._progress = tuple(readers), Progress()
        self._bits = None if result_bits is None else whole_number("result_bits", result_bits, 1)
        self._field, self._galois = choose_field(options.field, [input])
        [self._scaling] = options.scalings(1, product=False)

    def _manifest(self, job_input: JobInput) -> Manifest:
        profile = job_input.profile
        bits = self._bits or default_result_bits(profile.bits, job_input.shape)
        lanes = (
            (Lane(self._field),)
            if self._field
            else WIDE_LANES.lanes(primes_for(1 << min(bits, 1 << 20)), profile.complex)
        )
        return Manifest(
            name=self._name,
            version=STAGED + secrets.token_hex(16),
            owner=self._session.name,
            readers=self._readers,
            operations=(),
            shape=job_input.shape,
            dtype=profile.dtype,
            lanes=lanes,
            in_field=self._field is not None,
            group_size=self._code.group_size,
            secure=self._options.secure,
        )

    async def _roster(
        self, manifest: Manifest, accepted: Sequence[str]
    ) -> tuple[tuple[Member, ...], int]:
        """The workers, and how many must take a share: enough for a product at the least."""
        workers = await self._session.workers(refresh=False)
        known = [w for w in workers if accepts_worker(accepted, w.id, w.address)]
        live, stragglers = [w for w in known if w.state != "down"], self._options.stragglers
        down = len(known) - len(live)
        demands = Demands(
            len(live), manifest.secure, stragglers=stragglers, code=self._code, down=down
        )
        try:
            least = rank(Workload.matmul(1, 1, 1, 1), demands)[0].threshold
        except NotEnoughWorkers as error:
            if len(known) == len(workers):
                raise
            raise PermissionDenied(
                f"the source does not accept {len(workers) - len(known)} of the workers (see its "
                f"--allow-workers), and without them {error}"
            ) from None
        points = assign_points([w.id for w in live], self._code, manifest.lanes[-1].field.order)
        roster = tuple(Member(w.id, w.address, p) for w, p in zip(live, points, strict=True))
        if stragglers is None:
            stragglers = ceil_div(len(live), 5)
        return roster, max(least, len(live) - stragglers)

    async def _upload(self) -> tuple[JobInput, Manifest, tuple[Member, ...]]:
        """Send a new version's shares. Returns the input, that version and its holders."""
        session, intent = self._session, Intent(secure=self._options.secure)
        with contextlib.ExitStack() as stack:
            job_input = await self._input.open(session, stack, self._scaling, intent, self._field)
            manifest = self._manifest(job_input)
            await hand_over(session, stack, job_input)
            accepted = job_input.description.accepted_workers if job_input.description else ()
            roster, quorum = await self._roster(manifest, accepted)
            self._progress.plans += 1
            try:
                holders = await self._send(job_input, manifest, roster, quorum)
            except BaseException:
                with contextlib.suppress(Error):
                    await session.release(manifest.name, only_version=manifest.version)
                raise
        return job_input, manifest, tuple(member for member in roster if member.id in holders)

    async def run(self) -> tuple[Handle, list[str]]:
        """Returns warnings too. What the name held stays until the new shares are in place.

        The commit is never repeated: a second one could undo a later store of another client.
        """
        session = self._session
        recovery = Recovery(session, [self._input], StoredVersions(), self._progress, None)
        job_input, manifest, members = await recovery.run(self._upload)
        spare = await session.commit(manifest.name, manifest.version)
        handle = handle_of(Stored(manifest, job_input.profile, members, {}, spare), self._galois)
        if job_input.labels:
            handle = dataclasses.replace(handle, _labels=(manifest.version, job_input.labels))
        return handle, job_input.warnings

    async def _send(
        self, job_input: JobInput, manifest: Manifest, roster: tuple[Member, ...], quorum: int
    ) -> list[str]:
        if job_input.source_call:
            return await job_input.source_call.store(
                manifest, roster, quorum, job_input.input.labels
            )
        assert job_input.operand
        try:
            return await sharing.store(
                self._session.channels,
                manifest,
                roster,
                quorum,
                job_input.operand,
                job_input.labels,
            )
        except NotEnoughWorkers as error:
            raise with_source_hint(error) from None
