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
    """Until the user service at `address` sees `count` workers."""
    deadline = time.monotonic() + _DISCOVERY_SECONDS
    with Client(address, tls=tls) as client:
        while sum(worker["state"] != "down" for worker in client.status()) < count:
            if time.monotonic() > deadline:
                raise Unavailable(f"the user service did not find its {count} workers")
            time.sleep(0.02)


class LocalCluster:
    """A user service and `workers` workers, each a real process on loopback.

    `faults` maps a worker's index to a fault such as "corrupt". `sources` starts a source service
    for each folder. With `tls=True` every link has mutual TLS, and a client passes `cluster.tls`.
    `flags` maps "worker", "user" or "source" to more command-line flags for that role. With
    `store`, each worker keeps its stored shares in a folder of its own under that one, where a
    later cluster finds them.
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
        self._close = weakref.finalize(self, _clean_up, self._processes, self._folder)
        try:
            #: The folder with a client's certificate, or None.
            self.tls = self._certify("client", "client") if tls else None
            listing = self._folder / "workers"
            self.user = self._prepare("user", "user", f"--workers-file={listing}")
            self.workers = [
                self._prepare(
                    "worker", f"worker-{i}", f"--id=worker-{i}", f"--fault={faults.get(i, '')}"
                )
                for i in range(workers)
            ]
            self.sources = [
                self._prepare("source", f"source-{i}", f"--data={Path(folder).absolute()}")
                for i, folder in enumerate(sources)
            ]
            start_all(self._processes)
            for process in self._processes:
                process._await_address()
            listing.write_text("\n".join(worker.address for worker in self.workers))
            #: That of the user service, for a `Client`.
            self.address = self.user.address
            await_workers(self.address, self.tls, workers)
        except BaseException:
            self.close()
            raise

    def _certify(self, role: str, name: str) -> Path:
        from csacodes.wire.certs import Authority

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop every process, frozen ones too."""
        self._close()
