"""One stored share with its description: on its way in, and once it is held."""

import time

from csacodes.errors import InvalidInput
from csacodes.jobs import Manifest
from csacodes.transport.tasks import offload
from csacodes.v1 import common_pb2
from csacodes.v1 import worker_pb2 as pb
from csacodes.wire.chunks import next_data
from csacodes.wire.messages import manifest_from, manifest_to
from csacodes.worker.shares import FileShare, Share

#: A record's place among those of its name: its sequence, and its version.
Rank = tuple[int, str]

# A share that is replaced stays for this long after a job last showed an interest in it.
_LEASE_SECONDS = 2.0


class StoredShare:
    def __init__(self, upload: pb.UploadRequest.ForStore, share: Share) -> None:
        self.manifest, self.point = manifest_from(upload.deposit), upload.member.point
        self._label, self._axis_labels = tuple(upload.label), tuple(upload.axis_labels)
        #: The packed symbols of (lanes, *manifest.share_shape).
        self.share = share
        #: That of the record that named this version, if one has come.
        self.rank: Rank | None = None
        #: When it began to wait for its record.
        self.waiting_since = time.monotonic()
        #: A later version has taken its place, so it serves only jobs that began before that.
        self.replaced = False
        #: The job and the round of each open task that uses it.
        self.tasks: set[tuple[str, int]] = set()
        # By job, when its lease ends. The empty id stands for jobs that have looked the name up.
        self._leases: dict[str, float] = {}

    def message(self, with_axis_labels: bool) -> pb.ListDepositsResponse.Holding:
        return pb.ListDepositsResponse.Holding(
            deposit=manifest_to(self.manifest),
            point=self.point,
            label=self._label,
            axis_labels=self._axis_labels if with_axis_labels else (),
        )

    def lease(self, job_id: str = "") -> None:
        now = time.monotonic()
        self._leases = {job: end for job, end in self._leases.items() if end > now}
        self._leases[job_id] = now + _LEASE_SECONDS

    def serves(self, job_id: str) -> bool:
        end = max(self._leases.get(job_id, 0), self._leases.get("", 0))
        running = any(job == job_id for job, _ in self.tasks)
        return not self.replaced or running or end > time.monotonic()

    @property
    def in_use(self) -> bool:
        return bool(self.tasks) or max(self._leases.values(), default=0) > time.monotonic()


class Arrival:
    """Writes the chunks of an upload to a share, and refuses all that does not fit."""

    def __init__(self, manifest: Manifest, share: Share) -> None:
        self._share, self.received = share, 0
        entries = share.size // sum(lane.field.symbol_bytes for lane in manifest.lanes)
        # Last lane first: each field, and how many of its bytes are yet to be checked.
        self._lanes = [(field, entries * field.symbol_bytes) for field, _ in manifest.lanes[::-1]]
        self._rest = b""

    async def write(self, chunk: common_pb2.Chunk) -> None:
        data = next_data(chunk, self.received, self._share.size)
        on_disk = isinstance(self._share, FileShare)
        await offload(lambda: self._write(data), float("inf") if on_disk else 0)
        self.received += len(data)

    def _write(self, data: bytes | memoryview) -> None:
        view = memoryview(self._rest + data if self._rest else data)
        while self._lanes and len(view) >= self._lanes[-1][0].symbol_bytes:
            field, left = self._lanes.pop()
            size = min(len(view) - len(view) % field.symbol_bytes, left)
            field.unpack(view[:size])  # It refuses a symbol that is no element.
            view = view[size:]
            if size < left:
                self._lanes.append((field, left - size))
        self._rest = bytes(view)
        self._share.write(self.received, data)

    def finish(self) -> None:
        if self.received != self._share.size:
            raise InvalidInput(
                f"the stream ended after {self.received} of {self._share.size} bytes"
            )
