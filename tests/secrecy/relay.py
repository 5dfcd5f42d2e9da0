"""A relay in front of each worker, which records every call and passes its bytes on untouched."""

import concurrent.futures
import contextlib
import threading
from dataclasses import dataclass, field

import grpc

from csacodes.v1 import worker_pb2
from tests.support import eventually, stub


@dataclass
class Call:
    worker: str
    method: str
    requests: list = field(default_factory=list)
    responses: list = field(default_factory=list)
    #: Whether the worker ended it with OK.
    complete: bool = False
    #: For an upload to a task: the job and the round.
    round: tuple | None = None


class Recorder:
    """The calls to all workers of a cluster."""

    def __init__(self, workers):
        self._workers, self._calls, self._lock = workers, [], threading.Lock()

    def add(self, call):
        with self._lock:
            self._calls.append(call)

    def take(self):
        """The complete calls since the last time."""
        with self._lock:
            calls, self._calls = self._calls, []
        return [call for call in calls if call.complete]

    def await_uploads(self, task):
        """Until every worker has all its shares. A job would otherwise leave the slowest out."""
        expected = self._workers * sum(not each.HasField("stored") for each in task.operands)

        def arrived():
            with self._lock:
                return sum(c.complete and c.round == (task.job_id, task.round) for c in self._calls)

        eventually(lambda: arrived() >= expected)


class Relay(grpc.GenericRpcHandler):
    """On the wire every call is a stream each way, so one handler serves all methods."""

    def __init__(self, worker, channel, recorder):
        self._worker, self._channel, self._recorder = worker, channel, recorder

    def service(self, details):
        return grpc.stream_stream_rpc_method_handler(
            lambda requests, context: self._forward(details.method, requests, context)
        )

    def _forward(self, path, requests, context):
        call = Call(self._worker, path.rpartition("/")[2])
        self._recorder.add(call)

        def recorded():
            with contextlib.suppress(grpc.RpcError):  # The caller has gone.
                for data in requests:
                    if call.method == "Upload" and not call.requests:
                        task = worker_pb2.UploadRequest.FromString(data).for_task.task
                        call.round = (task.job_id, task.round)
                    call.requests.append(data)
                    yield data

        onward = self._channel.stream_stream(path)(recorded())
        if not context.add_callback(onward.cancel):
            onward.cancel()
        try:
            for data in onward:
                call.responses.append(data)
                if call.method == "Compute" and worker_pb2.ComputeResponse.FromString(data).ready:
                    request = worker_pb2.ComputeRequest.FromString(call.requests[0])
                    self._recorder.await_uploads(request.task)
                yield data
        except grpc.RpcError as error:
            context.set_trailing_metadata(error.trailing_metadata() or ())
            context.abort(error.code(), error.details())
        call.complete = True


@contextlib.contextmanager
def relay(worker, recorder):
    """The address of a relay to `worker`."""
    with (
        stub(lambda channel: channel, worker.address) as channel,
        concurrent.futures.ThreadPoolExecutor(32) as pool,
    ):
        options = [("grpc.so_reuseport", 0), ("grpc.http2.max_ping_strikes", 0)]
        server = grpc.server(pool, [Relay(worker.id, channel, recorder)], options=options)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(0).wait()
