"""One round of one job on this worker: its shares, its computation and its answer."""

import asyncio
import math
import time

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded, PermissionDenied
from csacodes.field import Array
from csacodes.jobs import task_bytes
from csacodes.jobs.layout import MAX_AXES, MAX_ENTRIES
from csacodes.ops import Matmul, Operation, Shape
from csacodes.tls.identity import Identity
from csacodes.v1 import worker_pb2
from csacodes.wire.chunks import Receiver
from csacodes.wire.messages import lanes_from, operation_from
from csacodes.worker.operands import StoredOperand, apply_to_lanes
from csacodes.worker.origins import Origins
from csacodes.worker.vault import Vault


def _transposed_operands(
    message: worker_pb2.Task, operation: Operation, blocks: list[Shape]
) -> set[int]:
    """Stored data never stands for another operand, as its owner may allow it only one place."""
    positions = {i for i, operand in enumerate(message.operands) if operand.transposed}
    if positions and (
        len(positions) > 1
        or not isinstance(operation, Matmul)
        or blocks[0] != blocks[1][::-1]
        or any(operand.HasField("stored") for operand in message.operands)
    ):
        raise InvalidInput("only one factor of a product of uploads can be the other transposed")
    return positions


class Task:
    """A worker's part of one round: its shares, its work and its answer.

    Making one checks the message and allocates nothing.
    """

    def __init__(self, message: worker_pb2.Task, opener: str, max_degree: int) -> None:
        self.message, self.opener = message, opener
        self.operation = operation_from(message.operation)
        self.lanes = lanes_from(message.lanes)
        self.fields = [lane.field for lane in self.lanes]
        self.blocks = [tuple(operand.block.sizes) for operand in message.operands]
        self.groups, extra = divmod(len(message.weights), len(self.lanes))
        if (
            extra
            or not self.groups
            or not message.stripes
            or any(len(block) > MAX_AXES or max(block, default=0) >> 40 for block in self.blocks)
        ):
            raise InvalidInput("a task needs stripes, sane shapes, and weights for every lane")
        items = len(message.weights) * message.stripes
        if any(items * math.prod(max(n, 1) for n in block) > MAX_ENTRIES for block in self.blocks):
            raise LimitExceeded("the task has more than 2^56 entries; cut the job up")
        self.analysis = self.operation.analyse(self.blocks)
        if self.analysis.degree > max_degree:
            raise LimitExceeded(f"the degree is over {max_degree}; raise --max-degree on workers")
        self.bytes = task_bytes(
            self.fields, self.groups, message.stripes, self.blocks, self.analysis, message.masked
        )
        rows = np.array(message.weights, np.uint64).reshape(len(self.lanes), self.groups)
        self.weights = np.stack([f.from_ints(r) for f, r in zip(self.fields, rows, strict=True)])
        self.answer: list[Array] | None = None
        self.last_active = time.monotonic()
        #: Done once every share is here, with the time at which the last one came.
        self.complete: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        #: The handlers of its Upload and Answer calls, which end with it.
        self.calls: set[asyncio.Task[object]] = set()
        self._shares: dict[int, list[Array] | StoredOperand] = {}
        self._masks: list[Array] = []
        self._origins = Origins(message)
        self._transposed = _transposed_operands(message, self.operation, self.blocks)
        self._awaited = set(range(len(self.blocks))) - self._transposed

    @property
    def cost(self) -> float:
        """Roughly, in passes over one entry."""
        each = self.analysis.steps + self.analysis.scratch + self.analysis.products // 32
        if any(operand.HasField("stored") for operand in self.message.operands):
            return math.inf  # It may have to wait for a disk.
        return len(self.lanes) * (self.groups * self.message.stripes * each + 1000)

    def take_stored(self, vault: Vault) -> None:
        for position, operand in enumerate(self.message.operands):
            if operand.HasField("stored"):
                stored_share = vault.borrow(operand.stored.version, self.message)
                self._shares[position] = StoredOperand(
                    stored_share, self.message, position, self.operation, self.lanes
                )
                self.arrived(position)

    def receiver(self, upload: worker_pb2.UploadRequest.ForTask, sender: Identity) -> Receiver:
        position = upload.operand
        if position >= len(self.blocks):
            raise InvalidInput(f"the task has no operand {position}")
        if position in self._shares or position in self._transposed:
            raise PermissionDenied("this operand has a share already, and it cannot be replaced")
        self._origins.admit(upload, sender)
        code_batches, lanes, dtype = self.message.stripes, len(self.lanes), self.fields[0].dtype
        share = np.empty((lanes, self.groups * code_batches, *self.blocks[position]), dtype)
        self._shares[position] = list(share)
        parts = list(zip(self.fields, share, strict=True))
        if self.message.masked:
            self._masks.append(
                np.empty((lanes, code_batches * math.prod(self.analysis.shape)), dtype)
            )
            parts += zip(self.fields, self._masks[-1], strict=True)
        return Receiver(parts)

    def arrived(self, position: int) -> None:
        self._awaited.discard(position)
        if not self._awaited and not self.complete.done():
            self.complete.set_result(time.monotonic())

    def compute(self) -> list[Array]:
        """The flat answer in each lane."""
        for position in self._transposed:
            other = self._shares[1 - position]
            self._shares[position] = [other[lane].mT for lane in range(len(self.lanes))]
        shares, masks = [self._shares[i] for i in range(len(self.blocks))], self._masks
        answer = []
        for lane, results in enumerate(apply_to_lanes(self.operation, self.lanes, shares)):
            field = self.fields[lane]
            results = results.reshape(self.groups, -1)
            if self.groups > 1 or self.weights[lane, 0] != 1:
                results = field.matmul(self.weights[lane, None], results)
            total = results[0]
            for mask in masks:
                total = field.add(total, mask[lane])
            answer.append(total)
        return answer

    def forget_shares(self) -> None:
        self._shares, self._masks = {position: [] for position in self._shares}, []
