"""A client made of nothing but gRPC and the stubs, as a model for one in another language.

    mkdir stubs
    python -m grpc_tools.protoc -I proto --python_out=stubs --grpc_python_out=stubs \
        proto/csacodes/v1/*.proto
    PYTHONPATH=stubs python examples/stubs_only.py USER_ADDRESS SOURCE_ADDRESS

Use an environment with grpcio-tools and without csacodes, which would hide the generated stubs.
The source service encodes both matrices, so it sees them. The cluster needs four workers, and no
TLS. docs/protocol.md describes each step.
"""

import math
import queue
import struct
import sys
import threading

import grpc

from csacodes.v1 import common_pb2, source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc

CHUNK_BYTES, SYMBOL_BYTES, SECONDS = 1 << 20, 3, 60
OPTIONS = [("grpc.enable_http_proxy", 0)]


class Call:
    """A two-way call. `replies` yields what the service sends."""

    def __init__(self, method, request_type):
        self._request_type, self._requests = request_type, queue.SimpleQueue()
        self.replies = method(iter(self._requests.get, None), timeout=SECONDS)

    def send(self, **step):
        self._requests.put(self._request_type(**step))

    def read(self):
        reply = next(self.replies)
        if reply.HasField("failure"):
            raise RuntimeError(f"{reply.failure.kind}: {reply.failure.message}")
        return reply

    def close(self):
        self._requests.put(None)


def open_input(source, matrix):
    """Send a matrix of 64-bit integers. Returns the call, and the source's description of it."""
    call = Call(source.Share, source_pb2.ShareRequest)
    call.send(open={"array": {"shape": {"sizes": [len(matrix), len(matrix[0])]}, "dtype": "i8"}})
    data = b"".join(struct.pack(f"<{len(row)}q", *row) for row in matrix)
    for start in range(0, len(data), CHUNK_BYTES):
        call.send(chunk={"offset_bytes": start, "data": data[start : start + CHUNK_BYTES]})
    return call, call.read().description


def relay(share, job, ended, errors):
    """Pass a source's news on. A round's uploads have ended once both sources say so."""
    try:
        while not (news := share.read()).HasField("totals"):
            if news.HasField("upload_failed"):
                job.send(upload_failed=news.upload_failed)
            elif ended.setdefault(news.uploads_ended_round, share) is not share:
                job.send(uploads_ended_round=news.uploads_ended_round)
    except (RuntimeError, grpc.RpcError) as error:
        errors.append(error)
        job.replies.cancel()


def integers(data, primes):
    """The integers nearest to zero that have these residues, which come lane after lane."""
    symbols = [
        int.from_bytes(data[i : i + SYMBOL_BYTES], "little", signed=True)
        for i in range(0, len(data), SYMBOL_BYTES)
    ]
    count, product = len(symbols) // len(primes), math.prod(primes)
    basis = [product // p * pow(product // p, -1, p) for p in primes]
    for entry in range(count):
        value = sum(r * e for r, e in zip(symbols[entry::count], basis, strict=True)) % product
        yield value - product if 2 * value > product else value


def follow(job, shares, primes, c):
    """Have each round pushed, and add its result to `c`. Returns the report."""
    while not (news := job.read()).HasField("report"):
        if news.HasField("opened_round"):
            for share in shares:
                share.send(push_round=news.opened_round)
            continue
        result, data = news.result, bytearray()
        while len(data) < result.size_bytes:
            while (news := job.read()).HasField("opened_round"):  # It may come between chunks.
                for share in shares:
                    share.send(push_round=news.opened_round)
            data += news.chunk.data
        rows, _, columns = (range(span.start, span.stop) for span in result.tile)
        places = [(i, j) for i in rows for j in columns]
        for (i, j), value in zip(places, integers(data, primes), strict=True):
            c[i][j] += value
        job.send(verdict={"round": result.round, "accepted": True})
        for share in shares:
            share.send(stop_round=result.round)
    return news.report


def matmul(user, source, a, b):
    shares, described = zip(open_input(source, a), open_input(source, b), strict=True)
    bound = len(b) << sum(each.profile.bits for each in described)
    request = user_pb2.CreateJobRequest(
        operation=common_pb2.Operation(matmul={}),
        shapes=[each.shape for each in described],
        prime_count=(2 * bound).bit_length() // 21 + 1,
        secure=1,
        stragglers=1,
    )
    plan = user.CreateJob(request, timeout=SECONDS).plan
    primes = [lane.order for lane in plan.lanes]
    same_job = (plan.operation, plan.shapes) == (request.operation, request.shapes)
    if not same_job or plan.secure < request.secure or math.prod(primes) <= 2 * bound:
        raise RuntimeError("the plan is not the one that was asked for")
    for operand, share in enumerate(shares):
        share.send(assign={"plan": plan, "operand": operand})

    job, ended, errors = Call(user.RunJob, user_pb2.RunJobRequest), {}, []
    job.send(job_id=plan.job_id)
    relays = [threading.Thread(target=relay, args=(s, job, ended, errors)) for s in shares]
    for thread in relays:
        thread.start()
    c = [[0] * len(b[0]) for _ in a]
    try:
        return c, follow(job, shares, primes, c)
    except grpc.RpcError as error:
        raise (errors[0] if errors else error) from None
    finally:
        for call in (job, *shares):
            call.close()
        for thread in relays:
            thread.join()


def main(user_address, source_address):
    a = [[3, -1, 4], [-1, 5, 9_000_000_000]]
    b = [[2, 7], [-1, 8], [2, -8_000_000_000]]
    with (
        grpc.insecure_channel(user_address, OPTIONS) as user,
        grpc.insecure_channel(source_address, OPTIONS) as source,
    ):
        stubs = user_pb2_grpc.UserServiceStub(user), source_pb2_grpc.SourceServiceStub(source)
        c, report = matmul(*stubs, a, b)
    print(f"{c}, from {', '.join(report.used)}")
    assert c == [[sum(row[k] * b[k][j] for k in range(3)) for j in range(2)] for row in a]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: stubs_only.py USER_ADDRESS SOURCE_ADDRESS")
    main(*sys.argv[1:])
