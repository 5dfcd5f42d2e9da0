"""Workers beside those of a running Dask cluster.

Dask carries only control: flags, public keys, certificates and addresses. Shares and answers go
over the workers' own ports, and every private key stays on the host that made it.
"""

import asyncio
import atexit
import contextlib
import ipaddress
import itertools
import logging
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, cast

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from csacodes.clusters.local import await_workers
from csacodes.clusters.process import Process, stop_all
from csacodes.codes import whole_number
from csacodes.errors import Error, InvalidInput, Unavailable
from csacodes.tls.certs import Authority, new_key, write_identity
from csacodes.transport.channels import join_address

_LOOK_SECONDS = 1.0
_VISIT_SECONDS = 15.0
# A worker that is not visited for this long has lost its caller, and stops.
_LEASE_SECONDS = 900.0
_CALL_SECONDS = 150.0
_CLOSE_SECONDS = 30.0
_CERTIFICATE_DAYS = 365

# The manual gives this name, and programs configure it.
log = logging.getLogger("csacodes.client.dask")


class _Sidecar:
    """The plugin inside each Dask worker. It owns one child process."""

    def __init__(
        self, flags: Sequence[str], domain: Callable[[Any], str] | None, lease: float
    ) -> None:
        self._flags, self._domain, self._lease = list(flags), domain, lease
        self._process: Process | None = None
        self._expiry: asyncio.TimerHandle | None = None

    def setup(self, worker: Any) -> None:
        self._worker, self._key = worker, new_key()
        self._folder = Path(tempfile.mkdtemp(prefix="csacodes-", dir=worker.local_directory))

    def teardown(self, worker: Any) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            stop_all([process])

    async def visit(self) -> tuple[str, bytes]:
        """Renew the lease. Returns the child's address, empty if none runs, and the public key."""
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(self._lease, self._stop)
        key = self._key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        if self._process and self._process.running:
            return self._process.address, key
        return "", key

    def _listen(self, secured: bool) -> str:
        """The address on which the child listens: on the interface that Dask itself uses."""
        host = "127.0.0.1" if self._worker.address.startswith("inproc:") else self._worker.ip
        found = ipaddress.ip_address(socket.getaddrinfo(host, None)[0][4][0])
        if not (found.is_loopback or secured or "--insecure" in self._flags):
            raise InvalidInput(
                f"a Dask worker is at {host}, off loopback, where one eavesdropper could read "
                "every share; pass tls=True, or insecure=True on a network that you trust"
            )
        return join_address(str(found), 0)

    async def start(self, id: str, certificates: tuple[bytes, bytes] | None) -> str:
        """Start the child, and return its address. `certificates` are the authority's and its."""
        flags = [f"--id={id}", f"--listen={self._listen(bool(certificates))}"]
        if self._domain:
            domain = self._domain(self._worker)
            if not isinstance(domain, str) or not domain:
                raise InvalidInput(f"domain must return a name, not {domain!r:.80}")
            flags.append(f"--domain={domain}")
        self._stop()
        # The key is on disk only until the child has read it.
        with tempfile.TemporaryDirectory(dir=self._folder) as identity:
            if certificates:
                write_identity(Path(identity), *certificates, self._key)
                flags.append(f"--tls={identity}")
            process = Process("worker", id, [*flags, *self._flags], self._folder / "worker.log")
            self._process = process
            await asyncio.to_thread(process._await_address)
        return process.address


async def _on_sidecar(plugin: str, method: str, *arguments: Any, dask_worker: Any) -> Any:
    """Call a method of the plugin, on a Dask worker.

    Errors are returned, or Dask would log each with a traceback.
    """
    try:
        return await getattr(dask_worker.plugins[plugin], method)(*arguments)
    except Exception as error:
        if plugin not in dask_worker.plugins:
            return LookupError("the Dask worker is still joining, or is leaving")
        if isinstance(error, Error):
            return error
        return Unavailable(f"a worker did not start beside {dask_worker.address}: {error!r}")


class _Follower:
    """Keeps a listed worker beside each Dask worker. It runs on the Dask client's event loop."""

    def __init__(self, dask: Any, name: str, authority: Authority | None, listing: Path) -> None:
        self._dask, self._name, self._authority, self._listing = dask, name, authority, listing
        self._numbers = itertools.count()
        self._watcher: asyncio.Task[None] | None = None
        # All three are by the Dask worker's address.
        self._tenders: dict[str, asyncio.Task[None]] = {}
        self._addresses: dict[str, str] = {}
        self._failures: dict[str, Error] = {}

    @property
    def count(self) -> int:
        """The number of workers that are listed now."""
        return len(self._addresses)

    async def start(self) -> int:
        """Wait until every present Dask worker has a worker or has left, and count the workers."""
        await self._look()
        waiting = set(self._tenders)
        self._watcher = asyncio.create_task(self._watch())
        while waiting := (waiting & self._tenders.keys()) - self._addresses.keys():
            if self._failures:
                raise next(iter(self._failures.values()))
            await asyncio.sleep(0.02)
        return self.count

    async def stop(self) -> None:
        tasks = [task for task in (self._watcher, *self._tenders.values()) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._dask.unregister_worker_plugin(self._name)

    async def _watch(self) -> None:
        while self._dask.status != "closed":
            await asyncio.sleep(_LOOK_SECONDS)
            try:
                await self._look()
            except Exception as error:  # Jobs need no scheduler, so the list stays as it is.
                log.debug("the Dask scheduler does not answer: %r", error)

    async def _look(self) -> None:
        present = set(await self._dask.nthreads())
        for peer in self._tenders.keys() - present:
            self._tenders.pop(peer).cancel()
            self._failures.pop(peer, None)
            self._list(peer, "")
        for peer in sorted(present - self._tenders.keys()):
            id = f"{self._name}-{next(self._numbers)}"
            self._tenders[peer] = asyncio.create_task(self._tend(peer, id))

    def _list(self, peer: str, address: str) -> None:
        if self._addresses.get(peer, "") != address:
            self._addresses.pop(peer, None)
            if address:
                self._addresses[peer] = address
            draft = self._listing.with_suffix(".new")
            draft.write_text("\n".join(self._addresses.values()))
            draft.replace(self._listing)

    async def _tend(self, peer: str, id: str) -> None:
        """Keep visiting one Dask worker. Each has its own task, so a frozen one delays no other."""
        while self._dask.status != "closed":
            pause = _VISIT_SECONDS
            try:
                self._list(peer, await self._visit(peer, id))
                self._failures.pop(peer, None)
            except Error as error:
                if peer not in self._failures:
                    log.warning("no worker beside the Dask worker at %s: %s", peer, error)
                self._failures[peer] = error
            except Exception as error:  # It is joining or leaving, or Dask cannot reach it.
                log.debug("the Dask worker at %s does not answer: %r", peer, error)
                pause = _LOOK_SECONDS
            await asyncio.sleep(pause)

    async def _visit(self, peer: str, id: str) -> str:
        address, pem = await self._call(peer, "visit")
        if not address:
            certificates = None
            if self._authority:
                # The role and the name are set here, so no Dask worker can pose as another party.
                key = cast(ec.EllipticCurvePublicKey, serialization.load_pem_public_key(pem))
                signed = self._authority.sign("worker", id, key, _CERTIFICATE_DAYS)
                certificates = (self._authority.certificate, signed)
            address = await self._call(peer, "start", id, certificates)
        return str(address)

    async def _call(self, peer: str, *arguments: Any) -> Any:
        async with asyncio.timeout(_CALL_SECONDS):
            replies = await self._dask.run(_on_sidecar, self._name, *arguments, workers=[peer])
        if isinstance(replies[peer], Exception):
            raise replies[peer]
        return replies[peer]


def _plugin_class(dask: Any) -> type[_Sidecar]:
    try:
        import distributed
    except ImportError:
        raise InvalidInput("DaskCluster needs Dask's distributed; install csacodes[dask]") from None
    if not isinstance(dask, distributed.Client) or dask.asynchronous or dask.status != "running":
        raise InvalidInput(
            f"DaskCluster takes a running, synchronous distributed.Client, not {dask!r:.80}"
        )
    return type("Sidecar", (_Sidecar, distributed.WorkerPlugin), {})


class DaskCluster:
    """A worker beside each worker of a running Dask cluster, and a user service on this host.

    It follows the Dask cluster as that scales. It needs `csacodes[dask]`, in the same version,
    here and wherever a Dask worker may start. Dask's scheduler, and all who can connect to it, are
    trusted: they can run any code on every worker.

    Args:
        dask: A running, synchronous `distributed.Client`.
        tls: True for mutual TLS under an authority made for this cluster alone, or a folder from
            `csacodes certs` to use that authority. Either way a client passes `tls=cluster.tls`.
        insecure: Allow plain text off loopback, which is otherwise refused.
        domain: A function that is called with each `distributed.Worker`, on its host, and names its
            failure domain. The default is the host's name. Nothing checks what it says.
        flags: By role, which is "worker" or "user", more flags for those services.

    Attributes:
        address: That of the user service, for a `Client`.
        tls: The folder with a client's certificate, or None.

    Raises:
        InvalidInput: An argument is wrong, or a Dask worker is off loopback with neither `tls` nor
            `insecure`.
        Unavailable: A service did not start.

    Examples:
        >>> import distributed
        >>> dask = distributed.Client(
        ...     n_workers=3, processes=False, protocol="inproc", dashboard_address=None
        ... )
        >>> with (
        ...     csacodes.DaskCluster(dask, tls=True) as beside,
        ...     csacodes.Client(beside.address, tls=beside.tls) as mine,
        ... ):
        ...     mine.matmul([[1, 2]], [3, 4], secure=1)
        array([11])
        >>> dask.close()
    """

    def __init__(
        self,
        dask: Any,
        *,
        tls: bool | str | os.PathLike[str] = False,
        insecure: bool = False,
        domain: Callable[[Any], str] | None = None,
        flags: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        plugin, flags = _plugin_class(dask), flags or {}
        if set(flags) - {"worker", "user"} or any(isinstance(f, str) for f in flags.values()):
            raise InvalidInput("flags maps a role (worker, user) to a list of flags")
        if domain is not None and not callable(domain):
            raise InvalidInput("domain must be a function from a Dask worker to a name")
        if insecure not in (True, False) or (tls and insecure):
            raise InvalidInput("pass tls or insecure=True, not both; insecure is True or False")
        if tls and tls is not True and not Path(tls, "ca.key").is_file():
            raise InvalidInput(f"tls={str(tls)!r} has no ca.key; make it with `csacodes certs`")
        name, plain = f"dask-{secrets.token_hex(4)}", ["--insecure"] if insecure else []
        self._stack = contextlib.ExitStack()
        #: Set while the cluster is open.
        self._follower: _Follower | None = None
        atexit.register(self.close)
        try:
            folder = Path(
                self._stack.enter_context(tempfile.TemporaryDirectory(prefix="csacodes-"))
            )
            authority = None
            if tls:
                authority = Authority(folder if tls is True else Path(tls))
            listing = folder / "workers"
            user_flags = ["--listen=127.0.0.1:0", f"--workers-file={listing}", *plain]
            if authority:
                for role in ("client", "user"):
                    authority.issue(role, name, folder / role, _CERTIFICATE_DAYS)
                user_flags.append(f"--tls={folder / 'user'}")
            self.tls = folder / "client" if authority else None
            user = Process("user", "user", [*user_flags, *flags.get("user", ())], folder / "log")
            self._stack.callback(stop_all, [user])
            sidecar = plugin([*plain, *flags.get("worker", ())], domain, _LEASE_SECONDS)
            follower = _Follower(dask, name, authority, listing)
            count = self._follow(dask, name, sidecar, follower)
            user._await_address()
            self.address = user.address
            await_workers(self.address, self.tls, count)
            self._follower = follower
        except BaseException:
            self.close()
            raise

    def _follow(self, dask: Any, name: str, sidecar: _Sidecar, follower: _Follower) -> int:
        def leave() -> None:
            try:
                if dask.status == "running":
                    dask.sync(follower.stop, callback_timeout=_CLOSE_SECONDS)
            except Exception as error:
                log.warning("some workers may run until their lease ends: %r", error)

        self._stack.callback(leave)
        try:
            dask.register_plugin(sidecar, name=name)
            return int(dask.sync(follower.start, callback_timeout=_CALL_SECONDS))
        except Error:
            raise
        except Exception as error:
            raise Unavailable(
                f"the workers did not start ({error!r:.300}); check that every Dask worker "
                "answers, and has this version of csacodes installed"
            ) from error

    def wait_for_workers(self, count: int) -> None:
        """Wait until enough workers can take jobs. Call it after Dask's method of the same name.

        Args:
            count: The number of workers to wait for.

        Raises:
            InvalidInput: `count` is no whole number.
            Unavailable: There are fewer after a minute.

        Examples:
            >>> import distributed
            >>> dask = distributed.Client(
            ...     n_workers=1, processes=False, protocol="inproc", dashboard_address=None
            ... )
            >>> with csacodes.DaskCluster(dask) as beside:
            ...     dask.cluster.scale(2)
            ...     dask.wait_for_workers(2)
            ...     beside.wait_for_workers(2)
            ...     print(beside)
            <DaskCluster at 127.0.0.1:..., workers=2, tls=False>
            >>> dask.close()
        """
        await_workers(self.address, self.tls, whole_number("count", count))

    def __repr__(self) -> str:
        if self._follower is None:
            return "<DaskCluster closed>"
        facts = f"workers={self._follower.count}, tls={self.tls is not None}"
        return f"<DaskCluster at {self.address}, {facts}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the workers and the user service. Dask runs on; close its client after this.

        Examples:
            >>> import distributed
            >>> dask = distributed.Client(
            ...     n_workers=1, processes=False, protocol="inproc", dashboard_address=None
            ... )
            >>> beside = csacodes.DaskCluster(dask)
            >>> beside.close()
            >>> beside
            <DaskCluster closed>
            >>> dask.close()
        """
        atexit.unregister(self.close)
        self._follower = None
        self._stack.close()
