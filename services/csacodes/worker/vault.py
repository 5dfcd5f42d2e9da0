"""The stored shares that a worker keeps in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from csacodes.errors import InvalidInput, NotFound, PermissionDenied
from csacodes.field import Array
from csacodes.jobs import Deposit, take
from csacodes.numbers import Lane
from csacodes.ops import Det, Matmul, Operation, Shape
from csacodes.v1 import worker_pb2
from csacodes.wire.tasks import Budget


@dataclass(frozen=True, eq=False)
class Holding:
    deposit: Deposit
    point: int
    label: tuple[int, ...]
    axis_labels: tuple[int, ...]
    #: (lanes, *deposit.share_shape)
    shares: Array


def _honest_view(operation: Operation, position: int, shape: Shape, view: Shape, axes: int) -> bool:
    """Whether items are cut as the operation cuts them, so that a policy on it has force."""
    if isinstance(operation, Matmul) and len(shape) == 1:
        shape = (1, *shape) if position == 0 else (*shape, 1)
    if isinstance(operation, Matmul | Det):
        return view == (1,) * (axes + 2 - len(shape)) + shape
    return axes == 1 and view == (shape or (1,))


class Vault:
    def __init__(self, memory: Budget) -> None:
        self._memory = memory
        self._holdings: dict[str, Holding] = {}

    @property
    def bytes(self) -> int:
        return sum(holding.deposit.share_bytes for holding in list(self._holdings.values()))

    def check_new(self, deposit: Deposit) -> None:
        for version, holding in self._holdings.items():
            if version == deposit.version:
                raise PermissionDenied("a stored share cannot be overwritten; use a new version")
            if holding.deposit.name == deposit.name and holding.deposit.owner != deposit.owner:
                raise PermissionDenied(
                    f"the name {deposit.name!r} is another client's; pick another"
                )

    def keep(self, holding: Holding) -> None:
        """Takes over the memory that the caller reserved for it."""
        self.check_new(holding.deposit)
        self._holdings[holding.deposit.version] = holding

    def readable(self, client: str, name: str) -> Iterator[Holding]:
        for holding in self._holdings.values():
            if name in ("", holding.deposit.name) and holding.deposit.readable_by(client):
                yield holding

    def drop(self, request: worker_pb2.DropDepositRequest) -> int:
        client, name = request.client, request.name
        doomed = [
            holding.deposit
            for holding in self.readable(client, name)
            if holding.deposit.name == name
            and holding.deposit.version != request.keep_version
            and request.only_version in ("", holding.deposit.version)
        ]
        if any(deposit.owner != client for deposit in doomed):
            raise PermissionDenied(f"only its owner may release {name!r}")
        for deposit in doomed:
            del self._holdings[deposit.version]
            self._memory.release(deposit.share_bytes)
        return len(doomed)

    def slices(
        self, task: worker_pb2.Task, position: int, operation: Operation, lanes: Sequence[Lane]
    ) -> list[Array]:
        """For each lane, the stored items that a task may use as an operand."""
        wanted = task.operands[position].stored
        holding = self._holdings.get(wanted.version)
        if not holding or not holding.deposit.readable_by(task.client):
            raise NotFound("this worker does not hold the stored data; store it again")
        deposit = holding.deposit
        deposit.check_operation(operation, position, tuple(task.operands[position].block.sizes))
        view, batch = tuple(wanted.view.sizes), tuple(wanted.batch.sizes)
        window = [range(span.start, span.stop) for span in wanted.window]
        # Real data has the same share in both lanes of a prime.
        rows = {lane: row for row, lane in enumerate(deposit.lanes)}
        chosen = [rows.get(lane, rows.get(Lane(lane.field), -1)) for lane in lanes]
        if (
            (task.point, wanted.group_size) != (holding.point, deposit.group_size)
            or len(task.weights) != len(lanes)
            or -1 in chosen
            or len(window) != 2 * isinstance(operation, Matmul)
            or not _honest_view(operation, position, deposit.share_shape, view, len(batch))
        ):
            raise InvalidInput("the task does not fit the way in which the data was stored")
        stop, shape = (
            wanted.first + task.stripes,
            (task.stripes, *task.operands[position].block.sizes),
        )
        try:
            items = [
                take(holding.shares[row].reshape(view), batch, wanted.first, stop, window)
                for row in chosen
            ]
        except (ValueError, OverflowError):
            items = []
        if not items or items[0].shape != shape:
            raise InvalidInput("the task asks for a part that the stored data does not have")
        return items
