"""One caller and one worker, while their certificates and lists change."""

import asyncio
import contextlib
import itertools
import shutil
import ssl
import subprocess
import sys

import grpc
import pytest

import csacodes
from csacodes.tls.certs import Authority
from csacodes.tls.identity import Tls
from csacodes.transport.channels import Channels, split_address
from csacodes.v1 import revocation_pb2, worker_pb2
from csacodes.v1.revocation_pb2_grpc import RevocationServiceStub
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub
from tests.support import command
from tests.trust.holders import Site, unchecking

ASK = worker_pb2.GetWorkerRequest()


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        site.admit("client", "laptop")
        yield site


@contextlib.asynccontextmanager
async def caller(site):
    """Gives a function that opens a stub, with the client's own channels."""
    channels = Channels(Tls.load(site.host("laptop"), "client"))
    try:
        yield lambda address, kind=WorkerServiceStub: channels.stub(kind, "worker", address, "w1")
    finally:
        await channels.close()


async def ask(stubs, address):
    with stubs(address) as stub:
        return (await stub.GetWorker(ASK, timeout=30)).id


def answer_to(site, name, worker):
    """The worker's id, or its refusal, on a new connection."""
    with unchecking(site.host(name), "client", WorkerServiceStub, worker.address) as stub:
        try:
            return stub.GetWorker(ASK, timeout=30).id
        except grpc.RpcError as error:
            return error.details()


@contextlib.asynccontextmanager
async def balancer(turns):
    """An address on loopback whose connections go to the given ones in turn."""
    writers = []

    async def copy(reader, writer):
        writers.append(writer)
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*split_address(next(turns)))
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        try:
            yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            for writer in writers:
                writer.close()


def test_calls_go_only_to_the_certificate_that_was_checked(site, tmp_path):
    """A revoked w1 runs beside its successor, and beside the w1 of another authority."""
    revoked = site.start("worker", "w1")
    site.revoke("w1", "laptop")
    site.certs("--worker", "w1")
    site.deliver("w1", to="successor")
    Authority(tmp_path / "other").issue("worker", "w1", site.host("foreign"))
    successor, foreign = (site.launch("worker", name) for name in ("successor", "foreign"))
    successor._await_address()
    foreign._await_address()

    async def run():
        async with caller(site) as stubs:
            assert await ask(stubs, successor.address) == "w1"
            with pytest.raises(csacodes.PermissionDenied, match="worker 'w1' was revoked"):
                await ask(stubs, revoked.address)
            for first, cause in ((successor, "was revoked"), (foreign, "verify failed")):
                turns = itertools.chain([first.address], itertools.repeat(revoked.address))
                async with balancer(turns) as address:
                    with pytest.raises(csacodes.Error, match=cause):
                        await ask(stubs, address)

    asyncio.run(run())
    assert not (site.host("w1") / "ca.crl").exists()  # The first call would have brought it.


def test_servers_with_different_certificates_share_an_address(site):
    first = site.start("worker", "w1")
    site.certs("--renew", "w1")
    site.deliver("w1", to="twin")
    second = site.launch("worker", "twin")
    second._await_address()

    async def run():
        turns = itertools.cycle([first.address, second.address])
        async with caller(site) as stubs, balancer(turns) as address:
            assert await ask(stubs, address) == "w1"

    asyncio.run(run())


@pytest.mark.parametrize(("revoked", "told"), [("w1", "laptop"), ("laptop", "w1")])
def test_a_call_under_way_ends_when_either_side_is_revoked(site, revoked, told):
    worker = site.start("worker", "w1")

    async def run():
        async with caller(site) as stubs, asyncio.timeout(20):
            with stubs(worker.address) as stub:
                call = stub.Upload()
                await call.write(worker_pb2.UploadRequest(for_task={"task": task}))
                await stub.GetWorker(ASK)
                site.revoke(revoked, told)
                await call

    task = {"job_id": "never opened", "client": "laptop", "worker_id": "w1"}
    with pytest.raises(csacodes.PermissionDenied, match=f"{revoked!r} was revoked"):
        asyncio.run(run())


def test_a_server_that_returns_with_a_renewal_is_called_at_once(site):
    worker = site.start("worker", "w1")

    async def run():
        async with caller(site) as stubs:
            assert await ask(stubs, worker.address) == "w1"
            site.admit("worker", "w1")
            await asyncio.to_thread(worker.restart)
            assert await ask(stubs, worker.address) == "w1"

    asyncio.run(run())


def test_a_server_that_starts_expired_is_refused_until_it_is_renewed(site):
    site.admit("worker", "w1", seconds=-60)
    worker = site.launch("worker", "w1")
    worker._await_address()
    assert "expired on" in site.log("w1")

    async def run():
        async with caller(site) as stubs:
            with pytest.raises(csacodes.PermissionDenied, match="'w1' expired on .* --renew w1"):
                await ask(stubs, worker.address)
            site.admit("worker", "w1")
            assert await ask(stubs, worker.address) == "w1"

    asyncio.run(run())


def test_an_open_connection_carries_no_call_to_a_revoked_server(site):
    worker = site.start("worker", "w1")

    async def run():
        async with caller(site) as stubs:
            assert await ask(stubs, worker.address) == "w1"
            site.revoke("w1", "laptop")
            with pytest.raises(csacodes.PermissionDenied, match="'w1' was revoked"):
                await ask(stubs, worker.address)

    asyncio.run(run())
    assert not (site.host("w1") / "ca.crl").exists()


def test_a_service_that_knows_itself_revoked_serves_nobody(site):
    worker = site.start("worker", "w1")
    site.revoke("w1", "w1")
    assert "worker 'w1' was revoked" in answer_to(site, "laptop", worker)


def foreign_list(site, name):
    """It names a certificate of this site, but another authority signed it."""
    other = Authority(site.folder / "other")
    other.revoke(Authority(site.admin).certificates_of(name))
    return (site.folder / "other/ca.crl").read_bytes()


def test_no_bad_or_older_list_takes_a_revocation_back_or_stops_a_service(site):
    worker, path = site.start("worker", "w1"), site.host("w1") / "ca.crl"
    for name in ("first", "second"):
        site.admit("client", name)
    site.revoke("first", "w1")
    older = path.read_bytes()
    site.revoke("second", "w1")
    newer = path.read_bytes()
    assert "was revoked" in answer_to(site, "second", worker)
    for contents in (b"", newer[:200], b"\xff" * 99, foreign_list(site, "laptop"), older, None):
        if contents is None:
            path.unlink()
        else:
            path.write_bytes(contents)
        assert "was revoked" in answer_to(site, "second", worker)
        assert answer_to(site, "laptop", worker) == "w1"
        assert path.read_bytes() == (newer if contents in (older, None) else contents)
    assert "ca.crl' is damaged" in site.log("w1")
    worker.restart()
    assert "was revoked" in answer_to(site, "second", worker)

    path.write_bytes(newer[:200])
    refused = command("worker", "--listen=127.0.0.1:0", f"--tls={site.host('w1')}")
    assert refused.returncode == 2
    assert "ca.crl' is damaged" in refused.stderr


def test_a_later_list_from_a_backup_of_the_authority_takes_nothing_back(site):
    worker = site.start("worker", "w1")
    site.admit("client", "guest")
    backup = Authority(shutil.copytree(site.admin, site.folder / "backup"))
    site.revoke("laptop", "w1")
    assert "was revoked" in answer_to(site, "laptop", worker)
    backup.revoke(backup.certificates_of("guest"))
    shutil.copy(site.folder / "backup/ca.crl", site.host("w1"))
    for name in ("guest", "laptop"):
        assert "was revoked" in answer_to(site, name, worker)


def test_a_caller_goes_on_while_half_of_its_renewal_has_arrived(site):
    worker = site.start("worker", "w1")

    async def run():
        async with caller(site) as stubs:
            site.certs("--renew", "laptop")
            site.deliver("laptop", "tls.crt")
            assert await ask(stubs, worker.address) == "w1"
            site.deliver("laptop", "tls.key")
            site.revoke(first, "w1")
            assert await ask(stubs, worker.address) == "w1"

    first = shutil.copy(site.host("laptop") / "tls.crt", site.folder)
    asyncio.run(run())


def test_a_peer_cannot_pass_on_a_list_that_the_authority_did_not_sign(site):
    worker = site.start("worker", "w1")

    async def offer(crl):
        async with caller(site) as stubs:
            with stubs(worker.address, RevocationServiceStub) as stub:
                return await stub.ExchangeLists(revocation_pb2.ExchangeListsRequest(crl=crl))

    for crl in (b"no list", foreign_list(site, "laptop")):
        assert asyncio.run(offer(crl)).crl == b""
    assert answer_to(site, "laptop", worker) == "w1"


def served_certificate(site, worker):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    context.load_cert_chain(site.host("laptop") / "tls.crt", site.host("laptop") / "tls.key")
    with context.wrap_socket(ssl.create_connection(split_address(worker.address), 30)) as link:
        return ssl.DER_cert_to_PEM_cert(link.getpeercert(binary_form=True))


def test_only_a_whole_renewal_of_the_same_holder_is_taken_up(site):
    worker, folder = site.start("worker", "w1"), site.host("w1")
    first = (folder / "tls.crt").read_text()
    authority, other = Authority(site.admin), Authority(site.folder / "other")
    authority.issue("worker", "w2", site.folder / "renamed")
    authority.issue("worker", "w1", site.folder / "expired", days=-0.01)
    other.issue("worker", "w1", site.folder / "foreign")
    for bad in ("renamed", "expired", "foreign"):
        shutil.copytree(site.folder / bad, folder, dirs_exist_ok=True)
        assert served_certificate(site, worker) == first
    site.certs("--renew", "w1")
    second = (site.admin / "w1/tls.crt").read_text()
    for text in ("", second[:300], second):  # The key is still another's.
        (folder / "tls.crt").write_text(text)
        assert served_certificate(site, worker) == first
    assert "are not a valid pair" in site.log("w1")
    site.deliver("w1")
    assert served_certificate(site, worker) == second
    shutil.rmtree(folder)
    assert answer_to(site, "laptop", worker) == "w1"


HOOKED = """
import sys
from csacodes.cli import main
from csacodes.worker import WorkerService
WorkerService.refused = lambda self, name, error: print(name, error, flush=True)
main(["worker", "--listen=127.0.0.1:0", "--watch-stdin", "--tls", sys.argv[1]])
"""


def test_a_service_hears_of_each_refusal(site):
    arguments = [sys.executable, "-c", HOOKED, site.admit("worker", "w1")]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        address = worker.stdout.readline().split()[-1].decode()
        with unchecking(site.host("laptop"), "client", WorkerServiceStub, address) as stub:
            stub.GetWorker(ASK)
            with pytest.raises(grpc.RpcError):
                stub.ListDeposits(worker_pb2.ListDepositsRequest())
            site.revoke("laptop", "w1")
            with pytest.raises(grpc.RpcError):
                stub.GetWorker(ASK)
        role, revoked = worker.communicate()[0].decode().splitlines()
    assert role == "laptop only a user may make this call, not a client"
    assert revoked.startswith("laptop the certificate of client 'laptop' was revoked")
