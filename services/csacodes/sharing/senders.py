"""One input on its way to the workers: round by round for a job, or once to be stored."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

from csacodes.errors import Error, InvalidInput, PermissionDenied
from csacodes.field import ByteField, SmallPrimeField
from csacodes.jobs import Manifest, Member, Operand, Plan, label_shares
from csacodes.jobs.stored import share_symbols
from csacodes.numbers import Labels, Lane
from csacodes.sharing.admission import Admission
from csacodes.sharing.encode import round_shares, stored_shares
from csacodes.sharing.push import GRACE_SECONDS, Patience, Push, Totals
from csacodes.transport.channels import Channels
from csacodes.transport.status import shortfall
from csacodes.transport.tasks import offload, task_group
from csacodes.v1.worker_pb2 import UploadRequest
from csacodes.wire.labels import labels_to_symbols
from csacodes.wire.messages import manifest_to, members_to, tasks_of


def _check_lanes(operand: Operand, lanes: Sequence[Lane]) -> None:
    if operand.profile.dtype != "integer" and not all(
        isinstance(field, SmallPrimeField | ByteField) and field.order > 2 for field, _ in lanes
    ):
        raise InvalidInput("floats have no place in a chosen field; drop field=, or pass integers")
    if operand.profile.complex and any((root**2 + 1) % field.order for field, root in lanes):
        raise InvalidInput("complex numbers need a square root of -1 in each lane")


class Sharing:
    """One operand of a planned job, with the party that holds it."""

    def __init__(
        self,
        channels: Channels,
        plan: Plan,
        position: int,
        operand: Operand,
        admission: Admission,
        tags: UploadRequest.ForTask | None = None,
        holds_both: bool = False,
    ) -> None:
        """`tags` holds what each upload says of origins.

        Only a party that `holds_both` factors of a product lets its share stand for the other's.
        """
        if plan.transposed is not None and not holds_both:
            raise PermissionDenied("a source's share may not stand for another operand as well")
        shapes = plan.layout.shapes
        if (
            position >= len(shapes)
            or shapes[position] != operand.array.shape
            or plan.stored[position]
        ):
            raise InvalidInput(f"the plan has no operand {position} of shape {operand.array.shape}")
        _check_lanes(operand, plan.lanes)
        self._channels, self._position, self._operand = channels, position, operand
        self._admission, self._tags = admission, tags or UploadRequest.ForTask()
        self.plan, self.totals = plan, Totals()

    async def push(self, round: int, failed: Callable[[int, Error], None]) -> None:
        """Returns when every upload has ended; `failed` hears at once of each that breaks."""
        plan, position = self.plan, self._position
        workers, region = len(plan.roster), plan.region(round)
        tasks = await offload(lambda: tasks_of(plan, round), workers * workers * len(plan.lanes))
        headers = [
            UploadRequest(for_task=UploadRequest.ForTask(task=task, operand=position))
            for task in tasks
        ]
        for header in headers:
            header.for_task.MergeFrom(self._tags)
        share = (
            plan.code.groups
            * plan.code_batches_of(region)
            * math.prod(plan.block(position, region))
        )
        masks = plan.private_result * plan.answer_size(region)
        push = Push(
            self._channels,
            plan.roster,
            plan.lanes[0].field.symbol_bytes,
            self.totals,
            lambda worker, error: failed(worker, error) if error else None,
            self._admission.admit,
        )
        pieces = round_shares(plan, position, self._operand, round)
        await push.run(headers, pieces, len(plan.lanes) * workers * (share + masks), plan.threshold)


async def store(
    channels: Channels,
    manifest: Manifest,
    roster: tuple[Member, ...],
    quorum: int,
    operand: Operand,
    labels: Labels,
) -> list[str]:
    """Returns the ids of the workers that hold a share: `quorum` of them at least."""
    if (manifest.shape, manifest.dtype) != (operand.array.shape, operand.profile.dtype):
        raise InvalidInput("the description to store does not match the data")
    if operand.profile.exponents.ndim or not 1 <= quorum <= len(roster):
        raise InvalidInput("stored data has one scale, and a quorum within its roster")
    _check_lanes(operand, manifest.lanes)
    schemes = await offload(lambda: manifest.schemes(roster))
    profiles = label_shares(operand.profile, manifest.secure, roster)
    symbols = await offload(lambda: labels_to_symbols(labels, manifest.shape), len(labels) << 20)
    axis_labels = share_symbols(symbols, manifest.secure, roster)
    headers = []
    for member, profile, own in zip(members_to(roster), profiles, axis_labels, strict=True):
        for_store = UploadRequest.ForStore(
            deposit=manifest_to(manifest), member=member, label=profile, axis_labels=own
        )
        headers.append(UploadRequest(for_store=for_store))
    holders: list[str] = []
    failures: dict[str, Error] = {}
    settled, start = asyncio.Event(), time.monotonic()

    def ended(worker: int, error: Error | None) -> None:
        if error:
            failures[roster[worker].id] = error
        else:
            holders.append(roster[worker].id)
        if len(holders) >= quorum or len(roster) - len(failures) < quorum:
            settled.set()

    push = Push(channels, roster, manifest.lanes[0].field.symbol_bytes, Totals(), ended)
    pieces, size = stored_shares(manifest, schemes, operand), manifest.share_bytes
    async with task_group() as group:
        uploads = group.create_task(push.run(headers, pieces, size, quorum, Patience(size)))
        await settled.wait()
        if len(holders) < quorum:
            raise shortfall(f"storing needs {quorum} of {len(roster)} workers", failures)
        await asyncio.wait([uploads], timeout=max(GRACE_SECONDS, time.monotonic() - start))
        uploads.cancel()
    return holders
