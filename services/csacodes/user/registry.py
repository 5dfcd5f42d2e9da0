"""Which workers there are, whether they answer, and how each has behaved."""

import asyncio
import contextlib
import logging
import re
import socket
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from csacodes.errors import Error, InvalidInput
from csacodes.transport.channels import Channels, join_address, split_address
from csacodes.transport.names import resolve
from csacodes.transport.status import printable
from csacodes.user.pace import Pace
from csacodes.v1 import worker_pb2
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub

_POLL_SECONDS = 1.0
_PROBE_SECONDS = 3.0

log = logging.getLogger(__name__)


@dataclass
class Record:
    """Kept by id, as addresses swap when containers restart."""

    #: Jobs that used its answer, that did without it, and that caught it lying.
    used: int = 0
    late: int = 0
    lies: int = 0
    #: Of the late, those for which it was down, failed or lacked the stored data.
    missing: int = 0
    pace: Pace = field(default_factory=Pace)
    last_listed: float = field(default_factory=time.monotonic)
    quarantined_until: float = 0.0
    #: Its last download stalled, so no job counts on its next.
    stalled: bool = False
    #: A check waited for it in vain, so until then no check waits for it again.
    lagging_until: float = 0.0

    @property
    def quarantined(self) -> bool:
        return time.monotonic() < self.quarantined_until


@dataclass
class Worker:
    address: str
    #: Its address, until it first answers.
    id: str
    info: worker_pb2.GetWorkerResponse
    up: bool = False
    probe: asyncio.Task[None] | None = None


class Registry:
    """The cluster's workers, and what is known of each.

    Every address of every name is one worker. Names are resolved again each second.
    """

    def __init__(
        self, channels: Channels, names: Sequence[str], file: Path | None, quarantine: float
    ) -> None:
        """For `quarantine` seconds a liar is left out, and a worker that has gone is remembered."""
        self._quarantine = quarantine
        for name in names:
            split_address(name)
        self._channels, self._names, self._file = channels, list(names), file
        self._listed: list[str] = []
        self._resolved: dict[str, list[str]] = {}
        self._workers: dict[str, Worker] = {}
        self._lookup: asyncio.Task[None] | None = None
        self._watcher: asyncio.Task[None] | None = None
        self._looked = asyncio.Event()
        self._first_probes: list[asyncio.Task[None]] = []
        self.records: defaultdict[str, Record] = defaultdict(Record)

    def start(self) -> None:
        async def watch() -> None:
            while True:
                await asyncio.wait([self._look_up()], timeout=_POLL_SECONDS)
                if probes := self._probe_all():
                    await asyncio.wait(probes, timeout=_POLL_SECONDS / 2)
                self._forget_the_departed()
                self._looked.set()
                await asyncio.sleep(_POLL_SECONDS)

        self._watcher = asyncio.create_task(watch())

    async def started(self) -> None:
        """Wait until each of the first workers has answered or failed to.

        A new service would otherwise plan on the quickest few, with no spare one to check them.
        """
        await self._looked.wait()
        if unfinished := [probe for probe in self._first_probes if not probe.done()]:
            await asyncio.wait(unfinished)

    def stop(self) -> None:
        for task in (self._watcher, self._lookup, *(w.probe for w in self._workers.values())):
            if task:
                task.cancel()

    async def refresh(self) -> None:
        """Look at every worker now. It takes a few seconds if one is frozen."""
        await asyncio.wait([self._look_up()], timeout=_PROBE_SECONDS)
        if probes := self._probe_all():
            await asyncio.wait(probes)

    def workers(self) -> list[Worker]:
        """The workers in the order listed, once for each id, however many addresses lead to it."""
        distinct: dict[str, Worker] = {}
        for worker in list(self._workers.values()):
            if worker.id not in distinct or (worker.up and not distinct[worker.id].up):
                distinct[worker.id] = worker
        return list(distinct.values())

    def caught_lying(self, id: str) -> None:
        record = self.records[id]
        record.lies += 1
        record.quarantined_until = time.monotonic() + self._quarantine
        log.warning("worker %s lied", id)

    def _forget_the_departed(self) -> None:
        now, listed = time.monotonic(), {worker.id for worker in self._workers.values()}
        for id, record in list(self.records.items()):
            if id in listed:
                record.last_listed = now
            elif now - record.last_listed > self._quarantine and not record.quarantined:
                del self.records[id]

    def quarantined(self) -> set[str]:
        """The ids of the workers that plans leave out for a recent lie."""
        return {id for id, record in self.records.items() if record.quarantined}

    def recheck(self, address: str) -> None:
        if worker := self._workers.get(address):
            self._start_probe(worker)

    def _look_up(self) -> asyncio.Task[None]:
        if not self._lookup or self._lookup.done():
            self._lookup = asyncio.create_task(self._resolve_all())
        return self._lookup

    async def _resolve_all(self) -> None:
        if self._file:
            with contextlib.suppress(OSError, UnicodeError):
                self._listed = re.sub("#.*", "", self._file.read_text("utf-8-sig")).split()
        names = [*self._names, *self._listed]
        found = await asyncio.gather(*map(self._resolve, names))
        self._resolved = dict(zip(names, found, strict=True))
        workers = {}
        for addresses in found:
            for address in addresses:
                known = self._workers.get(address)
                workers[address] = known or Worker(address, address, worker_pb2.GetWorkerResponse())
        self._workers = workers

    async def _resolve(self, name: str) -> list[str]:
        try:
            host, port = split_address(name)
            ips = await resolve(host)
        except (OSError, UnicodeError, InvalidInput) as error:
            if name not in self._resolved:
                log.warning("no worker at %r: %s", name, error)
            passing = getattr(error, "errno", None) == socket.EAI_AGAIN
            return self._resolved.get(name, []) if passing else []
        # A host with both kinds of address is still one worker.
        ips = [ip for ip in ips if ":" not in ip] or ips
        return sorted(join_address(ip, port) for ip in ips)

    def _start_probe(self, worker: Worker) -> asyncio.Task[None]:
        if not worker.probe or worker.probe.done():
            worker.probe = asyncio.create_task(self._probe(worker))
        return worker.probe

    def _probe_all(self) -> list[asyncio.Task[None]]:
        probes = [self._start_probe(worker) for worker in self._workers.values()]
        self._first_probes = self._first_probes or probes
        return probes

    async def _ask(self, address: str, name: str) -> worker_pb2.GetWorkerResponse:
        with self._channels.stub(WorkerServiceStub, "worker", address, name) as stub:
            return await stub.GetWorker(worker_pb2.GetWorkerRequest(), timeout=_PROBE_SECONDS)

    async def _probe(self, worker: Worker) -> None:
        was_up, known = worker.up, worker.id if worker.up else ""
        try:
            info = await self._ask(worker.address, known)
            if not re.fullmatch(r"[\w.-]{1,64}", info.id, re.ASCII):
                raise InvalidInput("its id is not a plain name")
            if self._channels.tls and info.id != known:
                await self._ask(worker.address, info.id)  # The handshake proves the id it claims.
            info.domain = printable(info.domain, 64)
            worker.id, worker.info, worker.up = info.id, info, not info.draining
            reason = "it is stopping"
        except Error as error:
            worker.up, reason = False, str(error)
        if worker.up and not was_up:
            self.records[worker.id].lagging_until = 0.0
            log.info("worker %s is up at %s", worker.id, worker.address)
        elif was_up and not worker.up:
            log.warning("worker %s is down: %s", worker.id, reason)
