"""The places where gRPC's defaults are not what a user would expect."""

import asyncio
import os
import re
import signal
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import grpc
import pytest
from grpc._cython import cygrpc
from packaging.version import Version

import csacodes
from csacodes.client.loop import Loop
from csacodes.transport import channels, server, transfer
from csacodes.v1 import worker_pb2
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub
from tests.link import Link
from tests.support import closed_port, eventually

# gRPC's own resolver refuses this domain, and asks no server about it.
NAME = "cluster.onion"


@pytest.fixture
def known_addresses(monkeypatch):
    """What the system's resolver, and only it, says of NAME."""
    addresses, look_up = [], socket.getaddrinfo

    def getaddrinfo(host, *arguments, **options):
        if host != NAME:
            return look_up(host, *arguments, **options)
        if not addresses:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [entry for ip in addresses for entry in look_up(ip, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return addresses


def named(address):
    return address.replace("127.0.0.1", NAME)


def test_grpc_knows_the_name_of_every_option():
    """It ignores a misspelt one in silence."""
    library = Path(cygrpc.__file__).read_bytes()
    names = {name for name, _ in (*channels._OPTIONS, *server._OPTIONS)}
    assert [name for name in names if name.encode() + b"\0" not in library] == []


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_a_name_that_only_the_system_knows_is_found(known_addresses, data_folder, tls):
    with (
        csacodes.LocalCluster(1, sources=[data_folder], tls=tls) as cluster,
        csacodes.Client(
            named(cluster.address), source=named(cluster.sources[0].address), tls=cluster.tls
        ) as client,
    ):
        with pytest.raises(csacodes.Unavailable, match="its name is unknown"):
            client.status()
        known_addresses[:] = ["127.0.0.2"]
        with pytest.raises(csacodes.Unavailable, match="nothing listens"):
            client.status()
        known_addresses[:] = ["::1", "127.0.0.2", "127.0.0.1"]  # Only the last one answers.
        assert client.matmul([2], [3]) == 6


@pytest.mark.parametrize("port", ["any", "given"])
@pytest.mark.parametrize(("host", "over_ipv6"), [("0.0.0.0", False), ("[::]", True)])
def test_a_wildcard_address_means_what_it_does_for_other_servers(host, over_ipv6, port):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6")

    def accepts(ip, port):
        with socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET) as caller:
            return caller.connect_ex((ip, port)) == 0

    async def main():
        empty, bound = server._bind(f"{host}:{closed_port() if port == 'given' else 0}", None)
        await empty.start()
        try:
            with pytest.raises(csacodes.Unavailable, match="the port is taken"):
                server._bind(f"0.0.0.0:{bound}", None)
            return accepts("127.0.0.1", bound), accepts("::1", bound)
        finally:
            await empty.stop(0)

    assert run(main()) == (True, over_ipv6)


def run(coroutine):
    """On the loop that this process's clients use, as grpc.aio does not share well among loops."""
    loop = Loop.acquire()
    try:
        return loop.submit(coroutine).result()
    finally:
        loop.release()


def test_a_burst_of_calls_waits_for_the_service(cluster):
    """The worker is stopped while they are sent, so that they all arrive at once."""

    async def main(worker):
        own = channels.Channels(None)
        try:
            with own.stub(WorkerServiceStub, "worker", worker.address) as stub:
                await stub.GetWorker(worker_pb2.GetWorkerRequest())
                os.kill(worker.pid, signal.SIGSTOP)
                try:
                    calls = [stub.GetWorker(worker_pb2.GetWorkerRequest()) for _ in range(2500)]
                    await asyncio.sleep(0.5)
                finally:
                    os.kill(worker.pid, signal.SIGCONT)
                return await asyncio.gather(*calls, return_exceptions=True)
        finally:
            await own.close()

    replies = run(main(cluster.workers[0]))
    assert [reply.code() for reply in replies if isinstance(reply, grpc.RpcError)] == []


def test_an_idle_connection_is_closed_and_opened_again_when_needed(cluster, monkeypatch):
    monkeypatch.setattr(channels, "_IDLE_SECONDS", 0.2)
    with Link(cluster.address) as link, csacodes.Client(link.address) as client:
        client.status()
        eventually(lambda: all(flow.ended for flow in link.flows))
        assert client.matmul([2], [3]) == 6


def test_a_peer_that_makes_its_link_look_slow_for_ever_is_given_up(monkeypatch):
    monkeypatch.setattr(transfer, "SLOWEST_BYTES_PER_SECOND", 10e6)

    async def main():
        upload = transfer.Transfer(0.06, asyncio.Future)
        upload.size = 1 << 20
        start = asyncio.get_running_loop().time()
        with pytest.raises(TimeoutError):
            async with upload.step():
                await asyncio.sleep(30)
        return asyncio.get_running_loop().time() - start

    assert asyncio.run(main()) > 0.5


def test_the_oldest_libraries_that_are_allowed_accept_the_stubs():
    """Generated code refuses a library that is older than its generator."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    oldest = dict(each.split(">=") for each in project["dependencies"])
    stubs = "".join(path.read_text() for path in Path(worker_pb2.__file__).parent.glob("*.py"))
    for library, pattern in (
        ("grpcio", r"GRPC_GENERATED_VERSION = '(.*)'"),
        ("protobuf", r"Protobuf Python Version: (.*)"),
    ):
        assert max(map(Version, re.findall(pattern, stubs))) <= Version(oldest[library])


def test_a_service_starts_one_blas_thread_however_many_cores_there_are():
    """OpenBLAS ignores a container's CPU quota."""
    program = """if True:
        import threadpoolctl
        from csacodes.cli import main
        main(["worker", "--listen=nowhere"])
        print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
    """
    variables = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    command = [sys.executable, "-c", program]
    assert subprocess.run(command, env=variables, capture_output=True).stdout == b"{1}\n"
