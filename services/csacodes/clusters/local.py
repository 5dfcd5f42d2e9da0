"""A whole cluster on this machine."""

import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from csacodes.client.client import Client
from csacodes.clusters.process import Process, start_all, stop_all
from csacodes.codes import whole_number
from csacodes.errors import InvalidInput, Unavailable
from csacodes.worker import Fault

_MAX_WORKERS = 512
_DISCOVERY_SECONDS = 60


def _clean_up(processes: list[Process], folder: Path) -> None:
    stop_all(processes)
    shutil.rmtree(folder, ignore_errors=True)


def await_workers(address: str, tls: Path | None, count: int) -> None:
    """Wait until the user service at `address` sees `count` workers."""
    deadline = time.monotonic() + _DISCOVERY_SECONDS
    with Client(address, tls=tls) as client:
        while sum(worker["state"] != "down" for worker in client.status()) < count:
            if time.monotonic() > deadline:
                raise Unavailable(f"the user service did not find its {count} workers")
            time.sleep(0.02)


class LocalCluster:
    """A whole cluster on this machine: real processes, which listen on loopback.

    It is ready for jobs when it has been made. The processes stop with `close`, at the end of a
    `with` block, or when this process dies. They share one host, so `secure` hides nothing from
    whoever controls it. It runs on Linux and macOS; only Linux is tested.

    Args:
        workers: S, the number of workers, from 1 to 512.
        faults: By a worker's index, how it misbehaves, such as "slow", "hang", "crash" or
            "corrupt".
        sources: Folders of data sets. Each gets a source service.
        tls: Whether every link has mutual TLS. A client then passes `tls=cluster.tls`.
        flags: By role, which is "worker", "user" or "source", more flags for those services, as in
            `{"worker": ["--memory=8GiB"]}`.
        store: A folder under which each worker keeps its stored shares, and where a later cluster
            finds them. By default they are kept in memory.

    Attributes:
        address: That of the user service, for a `Client`.
        tls: The folder with a client's certificate, or None.
        user: The process of the user service. Like the others, it has `id`, `address`, `pid`,
            `running` and `restart()`.
        workers: The processes of the workers, by index.
        sources: The processes of the source services, in the order of their folders.

    Raises:
        InvalidInput: An argument is wrong.
        Unavailable: A service did not start, as when it refuses one of `flags`.

    Examples:
        >>> with (
        ...     csacodes.LocalCluster(5, faults={0: "corrupt"}) as drill,
        ...     csacodes.Client(drill.address) as mine,
        ... ):
        ...     print(drill)
        ...     mine.matmul([[1, 2]], [3, 4], byzantine=1)
        <LocalCluster at 127.0.0.1:..., workers=5, sources=0, tls=False>
        array([11])
    """

    def __init__(
        self,
        workers: int = 9,
        faults: Mapping[int, str] | None = None,
        *,
        sources: Sequence[str | os.PathLike[str]] = (),
        tls: bool = False,
        flags: Mapping[str, Sequence[str]] | None = None,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        faults, self._flags = faults or {}, flags or {}
        if whole_number("workers", workers, least=1) > _MAX_WORKERS:
            raise InvalidInput(f"a local cluster has at most {_MAX_WORKERS} workers")
        if set(faults) - set(range(workers)):
            raise InvalidInput(f"the keys of faults must be worker indices, 0 to {workers - 1}")
        if set(self._flags) - {"worker", "user", "source"} or isinstance(sources, str):
            raise InvalidInput("flags are by role (worker, user, source), and sources is a list")
        if store is not None and not (isinstance(store, str | os.PathLike) and os.fspath(store)):
            raise InvalidInput(f"store must be the path of a folder, not {store!r:.80}")
        self._store = None if store is None else Path(store).absolute()
        for fault in faults.values():
            Fault.parse(fault)
        self._folder = Path(tempfile.mkdtemp(prefix="csacodes-"))
        self._processes: list[Process] = []
        self.address = ""
        self.tls: Path | None = None
        self.workers: list[Process] = []
        self.sources: list[Process] = []
        self._close = weakref.finalize(self, _clean_up, self._processes, self._folder)
        try:
            if tls:
                self.tls = self._certify("client", "client")
            listing = self._folder / "workers"
            self.user = self._prepare("user", "user", f"--workers-file={listing}")
            for index in range(workers):
                id, fault = f"worker-{index}", faults.get(index, "")
                self.workers.append(self._prepare("worker", id, f"--id={id}", f"--fault={fault}"))
            for index, folder in enumerate(sources):
                data = f"--data={Path(folder).absolute()}"
                self.sources.append(self._prepare("source", f"source-{index}", data))
            start_all(self._processes)
            for process in self._processes:
                process._await_address()
            listing.write_text("\n".join(worker.address for worker in self.workers))
            self.address = self.user.address
            await_workers(self.address, self.tls, workers)
        except BaseException:
            self.close()
            raise

    def _certify(self, role: str, name: str) -> Path:
        from csacodes.tls.certs import Authority

        Authority(self._folder).issue(role, name, self._folder / name)
        return self._folder / name

    def _prepare(self, role: str, id: str, *flags: str) -> Process:
        secured = [f"--tls={self._certify(role, id)}"] if self.tls else []
        if role == "worker" and self._store:
            flags = (*flags, f"--store={self._store / id}")
        all_flags = ["--listen=127.0.0.1:0", *flags, *secured, *self._flags.get(role, ())]
        log = self._folder / f"{id}.log"
        self._processes.append(Process(role, id, all_flags, log, start=False))
        return self._processes[-1]

    def __repr__(self) -> str:
        place = f"at {self.address}" if self._close.alive else "closed"
        sizes = f"workers={len(self.workers)}, sources={len(self.sources)}"
        return f"<LocalCluster {place}, {sizes}, tls={self.tls is not None}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop every process, frozen ones too. Shares under `store` stay.

        Examples:
            >>> small = csacodes.LocalCluster(1)
            >>> small.close()
            >>> small
            <LocalCluster closed, workers=1, sources=0, tls=False>
        """
        self._close()
