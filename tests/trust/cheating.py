"""A user service that cheats."""

import concurrent.futures
import contextlib

import grpc

import csacodes
from csacodes.v1 import user_pb2_grpc
from tests.support import stub


@contextlib.contextmanager
def man_in_the_middle(
    cluster, on_plan=None, on_news=lambda news: [news], seen=None, on_request=None, **options
):
    """A client of a user service that is the real one, but for the changes made on the way."""
    seen = [] if seen is None else seen

    def noted(request):
        seen.append(request.SerializeToString())
        return request

    class Relay(user_pb2_grpc.UserServiceServicer):
        def CreateJob(self, request, context):
            on_request(request) if on_request else None
            reply = real.CreateJob(noted(request))
            on_plan(reply.plan) if on_plan else None
            return reply

        def ListStored(self, request, context):
            return real.ListStored(request)

        def RunJob(self, requests, context):
            call = real.RunJob(map(noted, requests))
            context.add_callback(call.cancel)
            with contextlib.suppress(grpc.RpcError):
                for news in call:
                    yield from on_news(news)

    with (
        stub(user_pb2_grpc.UserServiceStub, cluster.address) as real,
        concurrent.futures.ThreadPoolExecutor(4) as pool,
    ):
        server = grpc.server(pool)
        user_pb2_grpc.add_UserServiceServicer_to_server(Relay(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            with csacodes.Client(f"127.0.0.1:{port}", **options) as client:
                yield client
        finally:
            server.stop(0.1).wait()


def eager_for_bytes(cluster):
    """A client whose small jobs get byte lanes, as the other kind is made to look dear."""

    def ask_for_many_primes(request):
        request.prime_count = 500

    return man_in_the_middle(cluster, on_request=ask_for_many_primes)
