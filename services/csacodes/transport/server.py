"""Running a service: listening, health, reflection, and a clean stop."""

import asyncio
import contextlib
import functools
import gc
import ipaddress
import logging
import os
import signal
import socket
import sys
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass

import grpc
from google.protobuf import descriptor_pool, message_factory
from google.protobuf.message import DecodeError, Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from csacodes.errors import InvalidInput, Unavailable
from csacodes.tls.identity import Tls
from csacodes.transport import bulk
from csacodes.transport.binding import bind
from csacodes.transport.channels import join_address, split_address
from csacodes.transport.exchange import RevocationService
from csacodes.transport.heap import keep_while
from csacodes.transport.heartbeat import TRANSPORT_OPTIONS, HeartbeatService
from csacodes.transport.status import Guarded
from csacodes.transport.telemetry import Metrics
from csacodes.transport.watchdog import Watchdog
from csacodes.v1.worker_pb2 import UploadRequest

# Calls wait inside gRPC until the event loop takes them up. By default it cancels those past the
# first 1,000 and those that wait 30 s, so a burst would never hear the service's own `Busy`.
_MOST_WAITING_CALLS = 100_000
_LONGEST_WAIT_SECONDS = 600
_OPTIONS = [
    *TRANSPORT_OPTIONS,
    ("grpc.server.max_pending_requests", _MOST_WAITING_CALLS),
    ("grpc.server.max_pending_requests_hard_limit", _MOST_WAITING_CALLS),
    ("grpc.server_max_unrequested_time_in_server", _LONGEST_WAIT_SECONDS),
    ("grpc.so_reuseport", 0),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
]
_DRAIN_SECONDS = 5.0
_OPEN_FILES = 8192

log = logging.getLogger(__name__)


class Service(Guarded, ABC):
    """The base of the services.

    It has a method, decorated with `rpc`, for each of those in the contract.
    """

    #: The full name in the contract.
    name: str

    def __init__(self) -> None:
        self.metrics = Metrics()
        #: Once set, new work is refused.
        self.draining = False

    def start(self, port: int) -> None:
        """Called once the port is known, before the first call."""

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether work is under way that a stop should wait for."""

    @abstractmethod
    async def close(self) -> None: ...

    def refuse_if_draining(self) -> None:
        if self.draining:
            raise Unavailable("the service is stopping; try again when it is back")


@dataclass(frozen=True)
class Listener:
    address: str
    tls: Tls | None = None
    #: Allow plain text off loopback.
    insecure: bool = False
    #: A second port, in plain text, that answers only health checks.
    health_port: int | None = None
    metrics_port: int | None = None
    #: Stop when standard input closes, as it does when the parent process dies.
    watch_stdin: bool = False


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except OSError:
        raise InvalidInput(f"cannot listen on {host!r}: the name is unknown") from None
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def _bind(address: str, tls: Tls | None) -> tuple[grpc.aio.Server, int]:
    server = grpc.aio.server(options=_OPTIONS)
    return server, bind(server, address, tls)


def _allow_more_open_files() -> None:
    """The usual soft limit, 1,024, is too few for two connections to each of 512 workers."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _parse(kind: type[Message], streamed: bool, data: bytes) -> Message | bulk.Bulk | InvalidInput:
    """A stream is parsed inside its handler, a single request before: `rpc` raises that error."""
    try:
        return bulk.parse(kind, data) if kind is UploadRequest else kind.FromString(data)
    except DecodeError:
        error = InvalidInput(f"the request is no {kind.DESCRIPTOR.full_name}; check the protos")
        if streamed:
            raise error from None
        return error


def _handlers(service: Service | HeartbeatService | RevocationService) -> grpc.GenericRpcHandler:
    """What the generated code registers, except that bytes that do not parse get a status."""
    arity, handlers = ("unary", "stream"), {}
    for method in descriptor_pool.Default().FindServiceByName(service.name).methods:
        shape = f"{arity[method.client_streaming]}_{arity[method.server_streaming]}"
        request = message_factory.GetMessageClass(method.input_type)
        handlers[method.name] = getattr(grpc, f"{shape}_rpc_method_handler")(
            getattr(service, method.name),
            functools.partial(_parse, request, method.client_streaming),
            bulk.serializer(message_factory.GetMessageClass(method.output_type)),
        )
    return grpc.method_handlers_generic_handler(service.name, handlers)


def _stop_signal(watch_stdin: bool) -> asyncio.Event:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def closed() -> None:
        loop.remove_reader(sys.stdin.fileno())
        stop.set()

    try:
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
    except NotImplementedError:
        _stop_without_the_loop(loop, stop, watch_stdin)
        return stop
    if watch_stdin:
        loop.add_reader(sys.stdin.fileno(), closed)
    return stop


def _stop_without_the_loop(
    loop: asyncio.AbstractEventLoop, stop: asyncio.Event, watch_stdin: bool
) -> None:
    """On Windows, the event loop can watch neither signals nor standard input."""

    def request_stop(*_: object) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has ended already.
            loop.call_soon_threadsafe(stop.set)

    def read_stdin() -> None:
        with contextlib.suppress(OSError):
            os.read(sys.stdin.fileno(), 1)
        request_stop()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, request_stop)
    if watch_stdin:
        threading.Thread(target=read_stdin, name="csacodes-stdin", daemon=True).start()


async def serve(service: Service, listener: Listener) -> None:
    """Print "listening on ADDRESS", and serve until SIGTERM or SIGINT."""
    host, _ = split_address(listener.address)
    if not listener.tls and not listener.insecure and not _is_loopback(host):
        raise InvalidInput(
            f"refusing to listen on {listener.address} in plain text, where one eavesdropper could "
            "read every share; pass --tls FOLDER, or --insecure on a network that you trust"
        )
    stop = _stop_signal(listener.watch_stdin)
    _allow_more_open_files()
    heap = keep_while(lambda: service.busy)
    server, port = _bind(listener.address, listener.tls)
    servers = [server]
    if listener.health_port is not None:
        servers.append(_bind(join_address(host, listener.health_port), None)[0])
    if listener.metrics_port is not None:
        metrics_port = service.metrics.serve(join_address(host, listener.metrics_port))
        log.info("metrics on port %d", metrics_port)
    heartbeat = HeartbeatService()
    offered: list[Service | HeartbeatService | RevocationService] = [service, heartbeat]
    if tls := listener.tls:
        service.tls = heartbeat.tls = tls
        offered.append(RevocationService(tls))
        if refusal := tls.refusal(tls.pair().certificate):
            log.warning("nobody will call this service: %s", refusal)
    service.start(port)
    server.add_generic_rpc_handlers([_handlers(each) for each in offered])
    reflection.enable_server_reflection(
        [*(each.name for each in offered), health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    checks = health.aio.HealthServicer()
    await checks.set(service.name, health_pb2.HealthCheckResponse.SERVING)
    for each in servers:
        health_pb2_grpc.add_HealthServicer_to_server(checks, each)
        await each.start()
    gc.freeze()  # No collection need look at the imported modules again.
    print(f"listening on {join_address(host, port)}", flush=True)
    watchdog = Watchdog()  # It runs until the process ends, which gRPC could hold up.
    await stop.wait()
    service.draining = True
    await checks.enter_graceful_shutdown()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_DRAIN_SECONDS):
            while service.busy:
                await asyncio.sleep(0.02)
    watchdog.hurry()
    await asyncio.gather(*(each.stop(0.1) for each in servers))
    await service.close()
    heap.cancel()
