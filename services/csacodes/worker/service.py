"""The worker's handlers."""

import asyncio
import contextlib
import logging
import re
import socket
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path

from csacodes.codes import Challenge
from csacodes.errors import (
    Busy,
    InvalidInput,
    LimitExceeded,
    NotFound,
    PermissionDenied,
    Timeout,
)
from csacodes.field import Array, Field, kernel
from csacodes.jobs.stored import LABEL_SYMBOLS
from csacodes.tls.identity import caller
from csacodes.transport.bulk import Bulk
from csacodes.transport.server import Service
from csacodes.transport.status import Context, rpc
from csacodes.transport.tasks import Budget, offload
from csacodes.transport.telemetry import current_job
from csacodes.v1 import common_pb2
from csacodes.v1 import worker_pb2 as pb
from csacodes.wire.chunks import packed
from csacodes.worker.faults import Fault
from csacodes.worker.folder import Folder
from csacodes.worker.shares import DamagedShare
from csacodes.worker.task import Task
from csacodes.worker.vault import Vault

_HEARTBEAT_SECONDS = 0.5
# How long a task may wait for memory, and an upload for its task.
_ADMISSION_SECONDS = 30.0
_REMEMBERED_TASKS = 4096
_NAMES_IN_A_MESSAGE = 1000
_Key = tuple[str, int]

log = logging.getLogger(__name__)


async def _digest(seed: bytes, fields: list[Field], answer: list[Array]) -> list[Array]:
    challenge = Challenge(seed, fields, len(answer[0]))
    return list(await offload(lambda: challenge.digest(answer), len(answer) * len(answer[0])))


def _client_of(task: Task) -> str:
    """Whose turn at the memory a task counts as. Without TLS a worker knows only the job."""
    return task.message.client or task.message.job_id


class WorkerService(Service):
    name = "csacodes.v1.WorkerService"

    def __init__(
        self,
        *,
        id: str,
        domain: str,
        memory: int,
        max_degree: int,
        share_seconds: float,
        fault: Fault,
        store: Path | None = None,
    ) -> None:
        super().__init__()
        self.id, self._domain = id, domain or socket.gethostname()
        self._max_degree, self._share_seconds, self._fault = max_degree, share_seconds, fault
        self._memory = Budget(memory)
        self._folder = Folder(store, id) if store else None
        self._vault = Vault(self._memory, share_seconds, self._folder)
        self._tasks: dict[_Key, Task] = {}
        self._expected: dict[_Key, asyncio.Event] = {}
        self._seen: OrderedDict[_Key, None] = OrderedDict()
        self._active: Counter[str] = Counter()
        metrics = self.metrics
        self._seconds = metrics.counter("phase_seconds", "Time spent in each phase.", "phase")
        self._bytes = metrics.counter("phase_bytes", "Bytes of symbols moved.", "phase")
        metrics.gauge("held_bytes", "Memory reserved for shares.", lambda: self._memory.held)
        metrics.gauge("stored_bytes", "The part of it in stored data.", lambda: self._vault.bytes)
        metrics.gauge("disk_bytes", "Stored shares in files.", lambda: self._vault.disk_bytes)
        metrics.gauge("damaged_files", "Found since the start.", lambda: self._vault.damaged)

    def start(self, port: int) -> None:
        self.id = self.id or f"{re.sub(r'[^A-Za-z0-9.-]', '-', socket.gethostname())[:50]}-{port}"
        if self._folder:
            self.id = self._folder.claim(self.id)
        self._vault.start()

    @property
    def busy(self) -> bool:
        return bool(self._tasks) or self._vault.busy

    @property
    def _stored_bytes(self) -> int:
        """The memory on which jobs cannot count, with that of shares which will move into it."""
        return max(self._vault.bytes, self._vault.lasting_bytes())

    async def close(self) -> None:
        self._tasks.clear()
        self._vault.stop()

    @contextlib.contextmanager
    def _phase(self, phase: str, task: Task | None = None) -> Iterator[None]:
        """Count a call as being in a phase, and end it when its task ends."""
        start, call = time.monotonic(), asyncio.current_task()
        calls = task.calls if task else set()
        assert call
        self._active[phase] += 1
        calls.add(call)
        try:
            yield
        finally:
            calls.discard(call)
            self._active[phase] -= 1
            self._seconds[phase] += time.monotonic() - start

    async def _reserve(self, size: int, client: str) -> None:
        if size + (stored := self._vault.lasting_bytes()) > self._memory.capacity:
            raise LimitExceeded(
                f"this needs {size} bytes on a worker that holds {stored} of stored "
                f"data and is limited to {self._memory.capacity}; raise its --memory"
            )
        await self._acquire(size, client)

    async def _acquire(self, size: int, client: str = "") -> None:
        try:
            async with asyncio.timeout(_ADMISSION_SECONDS):
                await self._memory.acquire(size, client)
        except TimeoutError:
            raise Busy("the worker is busy: other jobs hold its memory; try again later") from None

    def _check_addressee(self, worker_id: str) -> None:
        if worker_id != self.id:
            raise PermissionDenied(f"this is worker {self.id!r}, not the one that the plan names")

    async def _run(self, task: Task, key: _Key) -> None:
        """From admission to the answer. Once the task is listed, `Compute` frees its memory."""
        await self._reserve(task.bytes, _client_of(task))
        self._tasks[key] = task
        task.take_stored(self._vault)
        if opened := self._expected.pop(key, None):
            opened.set()
        await task.complete
        with self._phase("compute"):
            await self._fault.strike("compute")
            try:
                answer = await offload(task.compute, task.cost)
            except DamagedShare as damage:
                self._vault.lose(damage)
                raise
        task.forget_shares()
        self._fault.falsify(task.fields, answer, task.weights)
        task.answer, task.last_active = answer, time.monotonic()

    def _check_alive(self, task: Task) -> None:
        computing = task.complete.done() and task.answer is None
        if not computing and time.monotonic() - task.last_active > self._share_seconds:
            raise Timeout("the task was abandoned for longer than the worker's --share-seconds")

    @rpc("user")
    async def Compute(self, request: pb.ComputeRequest, context: Context) -> None:
        self.refuse_if_draining()
        key = (request.task.job_id[:64], request.task.round)
        current_job.set(key[0])
        self._check_addressee(request.task.worker_id)
        task = Task(request.task, caller(context).name, self._max_degree)
        if key in self._seen or key in self._tasks:
            raise PermissionDenied(
                "this round was opened before, and a worker takes one share only"
            )
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED_TASKS:
            self._seen.popitem(last=False)
        work = asyncio.create_task(self._run(task, key))
        try:
            while True:
                await asyncio.wait([work], timeout=_HEARTBEAT_SECONDS)
                if ready := work.done():
                    work.result()
                self._check_alive(task)
                seconds = time.monotonic() - task.complete.result() if task.complete.done() else 0
                if self._fault.kind != "hang":
                    await context.write(pb.ComputeResponse(ready=ready, compute_seconds=seconds))
                if ready:
                    break
            log.debug("round %d is ready after %.3f s", key[1], seconds)
            while True:
                await asyncio.sleep(_HEARTBEAT_SECONDS)
                self._check_alive(task)
        finally:
            for call in (work, *task.calls):
                call.cancel()
            if self._tasks.pop(key, None):
                self._memory.release(task.bytes, _client_of(task))
                self._vault.give_back(task.message)
            # gRPC's objects may keep the task in a cycle until the next collection.
            task.forget_shares()
            task.answer = None

    async def _await_task(self, key: _Key) -> Task:
        deadline = time.monotonic() + _ADMISSION_SECONDS
        while key not in self._tasks:
            if time.monotonic() > deadline:
                raise NotFound("the user service has not opened this round here, or has closed it")
            opened = self._expected.setdefault(key, asyncio.Event())
            try:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        await opened.wait()
            finally:
                # Another upload that waits for the same task is woken, and asks again.
                if self._expected.get(key) is opened:
                    self._expected.pop(key).set()
        return self._tasks[key]

    async def _receive(
        self,
        write: Callable[[common_pb2.Chunk], Awaitable[None]],
        message: pb.UploadRequest,
        rest: AsyncIterator[pb.UploadRequest],
        task: Task | None,
    ) -> None:
        with self._phase("upload", task):
            if message.HasField("chunk"):
                await write(message.chunk)
            await self._fault.strike("upload")
            try:
                async with asyncio.timeout(self._share_seconds) as idle:
                    async for message in rest:
                        if message.HasField("header"):
                            raise InvalidInput("only the first message of an upload has a header")
                        await write(message.chunk)
                        idle.reschedule(asyncio.get_running_loop().time() + self._share_seconds)
                        if task:
                            task.last_active = time.monotonic()
            except TimeoutError:
                raise Timeout("the upload stalled for longer than --share-seconds") from None

    @rpc("source", "client")
    async def Upload(
        self, requests: AsyncIterator[pb.UploadRequest], context: Context
    ) -> pb.UploadResponse:
        rest = aiter(requests)
        first = await anext(rest, None)
        if not first or not first.HasField("header"):
            raise InvalidInput("an upload starts with a header")
        storing, sender = first.HasField("for_store"), caller(context)
        client = first.for_store.deposit.owner if storing else first.for_task.task.client
        if sender.role == "client" and sender.name != client:
            raise PermissionDenied("a client may upload only its own shares")
        if storing:
            await self._store(first, rest)
            return pb.UploadResponse()
        header = first.for_task
        current_job.set(header.task.job_id)
        self._check_addressee(header.task.worker_id)
        task = await self._await_task((header.task.job_id[:64], header.task.round))
        if header.task != task.message:
            raise PermissionDenied("the share was made for another task than the one opened here")
        receiver = task.receiver(header, sender)

        async def write(chunk: common_pb2.Chunk) -> None:
            receiver.write(chunk)

        try:
            await self._receive(write, first, rest, task)
        finally:
            self._bytes["upload"] += receiver.received
        receiver.finish()
        task.arrived(header.operand)
        return pb.UploadResponse()

    async def _store(self, first: pb.UploadRequest, rest: AsyncIterator[pb.UploadRequest]) -> None:
        self.refuse_if_draining()
        header = first.for_store
        self._check_addressee(header.member.id)
        if len(header.label) != LABEL_SYMBOLS or header.ByteSize() > 1 << 17:
            raise InvalidInput("stored data needs its label, and a description of at most 128 KiB")
        async with self._vault.receiving(header, self._acquire) as arrival:
            try:
                await self._receive(arrival.write, first, rest, None)
            finally:
                self._bytes["upload"] += arrival.received

    @rpc("user")
    async def Answer(self, request: pb.AnswerRequest, context: Context) -> None:
        task = self._tasks.get((request.job_id, request.round))
        if not task or task.answer is None or task.opener != caller(context).name:
            raise NotFound("there is no answer for that round; wait until Compute says ready")
        with self._phase("download", task):
            await self._fault.strike("download")
            symbols, offset = task.answer, 0
            if request.challenge:
                symbols = await _digest(request.challenge, task.fields, symbols)
            for data in self._fault.garble(packed(zip(task.fields, symbols, strict=True))):
                if request.challenge:
                    chunk = common_pb2.Chunk(offset_bytes=offset, data=data)
                    await context.write(pb.AnswerResponse(chunk=chunk, digest=True))
                else:
                    await context.write(Bulk(offset, data))
                offset += len(data)
                self._bytes["download"] += len(data)
                task.last_active = time.monotonic()

    @rpc("user", "source", "client")
    async def GetWorker(
        self, request: pb.GetWorkerRequest, context: Context
    ) -> pb.GetWorkerResponse:
        return pb.GetWorkerResponse(
            id=self.id,
            domain=self._domain,
            draining=self.draining,
            memory_limit_bytes=self._memory.capacity,
            held_bytes=self._memory.held,
            stored_bytes=self._stored_bytes,
            uploading=self._active["upload"],
            computing=self._active["compute"],
            answering=self._active["download"],
            confirms_origins=True,
            stored_state=self._vault.state,
            kernel=kernel().name,
            multiplies_bytes=kernel().multiplies_bytes,
        )

    @rpc("user")
    async def ListDeposits(
        self, request: pb.ListDepositsRequest, context: Context
    ) -> pb.ListDepositsResponse:
        readable = self._vault.readable(request.client, request.name)
        return pb.ListDepositsResponse(
            holdings=[
                stored_share.message(with_axis_labels=bool(request.name))
                for stored_share in readable
            ]
        )

    @rpc("user")
    async def DropDeposit(
        self, request: pb.DropDepositRequest, context: Context
    ) -> pb.DropDepositResponse:
        if self._fault.keeps_first_version:
            return pb.DropDepositResponse()
        return pb.DropDepositResponse(dropped=await asyncio.shield(self._vault.drop(request)))

    @rpc("user")
    async def ListNames(self, request: pb.ListNamesRequest, context: Context) -> None:
        self._check_addressee(request.worker_id)
        names = self._vault.names(request.after)
        for start in range(0, len(names), _NAMES_IN_A_MESSAGE):
            await context.write(pb.ListNamesResponse(names=names[start:][:_NAMES_IN_A_MESSAGE]))

    @rpc("user")
    async def ReadVersions(self, request: pb.ReadVersionsRequest, context: Context) -> None:
        self._check_addressee(request.worker_id)
        for name in request.names:
            if state := self._vault.describe(name, request):
                self._fault.misreport(state)
                await context.write(state)

    @rpc("user")
    async def WriteVersion(
        self, request: pb.WriteVersionRequest, context: Context
    ) -> pb.WriteVersionResponse:
        self._check_addressee(request.worker_id)
        if not (self._fault.keeps_first_version and self._vault.has_record(request.record.name)):
            await asyncio.shield(self._vault.write(request.record, request.settled))
        return pb.WriteVersionResponse(stored_bytes=self._stored_bytes)
