"""What an encoder asks of a worker itself, before that worker is sent a share."""

import asyncio

from csacodes.errors import Error, PermissionDenied, Unavailable
from csacodes.jobs import Guarantees, Plan
from csacodes.transport.channels import Channels
from csacodes.v1 import worker_pb2
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub

_REPLY_SECONDS = 30.0
_GRACE_SECONDS = 0.5


class Admission:
    """Admits the workers of a plan one by one, so that a frozen one holds nobody up.

    At every moment, the guarantees hold for the failure domains of all that have been admitted.
    """

    def __init__(
        self, channels: Channels, plan: Plan, asked: Guarantees, needs_origins: bool = False
    ) -> None:
        """With `needs_origins`, a worker must be one that confirms where operands come from."""
        self._needs_origins = needs_origins
        self._channels, self._plan, self._asked = channels, plan, asked
        self._domains: dict[int, str] = {}

    async def _ask(self, worker: int) -> worker_pb2.GetWorkerResponse:
        member = self._plan.roster[worker]
        with self._channels.stub(WorkerServiceStub, "worker", member.address, member.id) as stub:
            info = await stub.GetWorker(worker_pb2.GetWorkerRequest(), timeout=_REPLY_SECONDS)
        if info.id != member.id:
            raise Unavailable(f"another worker than {member.id!r} is at {member.address}")
        if self._needs_origins and not info.confirms_origins:
            raise PermissionDenied(
                f"the policy of this source names suppliers, which worker {member.id!r} is too old "
                "to confirm; upgrade it"
            )
        return info

    async def admit(self, worker: int) -> Error | None:
        """Returns why the worker gets no share, or None. Raises if the plan itself is at fault."""
        if not (self._asked.needs_domains or self._needs_origins):
            return None
        if worker not in self._domains:
            try:
                info = await self._ask(worker)
            except Error as error:
                return error
            self._domains[worker] = info.domain or info.id
        if self._asked.needs_domains:
            self._asked.check_domains(self._plan, self._domains.values())
        return None

    async def survey(self) -> bool:
        """Check the plan with no upload to make. Returns whether enough workers could be asked."""
        pending = {asyncio.create_task(self.admit(w)) for w in range(len(self._plan.roster))}
        try:
            while pending:
                enough = len(self._domains) >= self._plan.threshold
                done, pending = await asyncio.wait(
                    pending,
                    timeout=_GRACE_SECONDS if enough else None,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                refusals = [task.exception() for task in done]
                for refusal in refusals:
                    if isinstance(refusal, PermissionDenied):
                        raise refusal
                if not done:
                    break
        finally:
            for task in pending:
                task.cancel()
        return len(self._domains) >= self._plan.threshold
