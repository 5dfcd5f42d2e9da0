"""Shares travel only to their own worker, and in plain text only where that was asked for."""

import asyncio

import grpc
import pytest

import csacodes
from csacodes.transport import server
from csacodes.v1 import source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc, worker_pb2_grpc
from tests.secrecy.test_vault import status_of, upload
from tests.support import DATA
from tests.trust.test_tls import acting_as


@pytest.fixture(scope="module")
def secured(data_folder):
    with csacodes.LocalCluster(2, sources=[data_folder], tls=True) as cluster:
        yield cluster


def test_an_upload_never_reaches_a_worker_with_another_name(secured):
    def store(address):
        manifest = {
            "name": "a",
            "version": address,
            "owner": "client",
            "shape": {"sizes": DATA["a"].shape},
            "dtype": "integer",
            "lanes": [{"order": 101}],
            "group_size": 1,
        }
        roster = [{"id": "worker-0", "address": address, "point": 1}]
        order = {"deposit": manifest, "roster": roster, "quorum": 1}
        steps = [{"open": {"data_set": "a"}}, {"store": order}]
        replies = source.Share((source_pb2.ShareRequest(**step) for step in steps), timeout=60)
        return next(reply for reply in replies if not reply.HasField("description"))

    kind, address = source_pb2_grpc.SourceServiceStub, secured.sources[0].address
    with acting_as(secured, "client", "client", kind, address) as source:
        assert store(secured.workers[0].address).stored.holder_ids == ["worker-0"]
        # Had the other worker itself refused the share, it would have seen it.
        assert "cannot be reached" in store(secured.workers[1].address).failure.message


def test_a_client_cannot_upload_in_anothers_name(secured):
    kind, address = worker_pb2_grpc.WorkerServiceStub, secured.workers[0].address
    with acting_as(secured, "client", "client", kind, address) as worker:
        upload(worker, owner="client", name="own")
        refusal = status_of(lambda: upload(worker, owner="alice", version="v2"))
    assert refusal == grpc.StatusCode.PERMISSION_DENIED


def test_a_caller_with_no_certificate_gets_no_connection(secured):
    credentials = grpc.ssl_channel_credentials((secured.tls / "ca.crt").read_bytes())
    options = [("grpc.ssl_target_name_override", "user.csacodes"), ("grpc.enable_http_proxy", 0)]
    with (
        grpc.secure_channel(secured.address, credentials, options) as channel,
        pytest.raises(grpc.RpcError) as refusal,
    ):
        user_pb2_grpc.UserServiceStub(channel).ListWorkers(
            user_pb2.ListWorkersRequest(), timeout=20
        )
    assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE


def test_plain_text_off_loopback_is_refused_before_a_port_opens(monkeypatch):
    monkeypatch.setattr(server, "_bind", lambda *_: pytest.fail("it went on to open the port"))
    with pytest.raises(csacodes.InvalidInput, match="--insecure"):
        asyncio.run(server.serve(None, server.Listener("0.0.0.0:0")))
