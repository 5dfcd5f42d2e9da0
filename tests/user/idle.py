"""A client that starts jobs and then does nothing, as one does whose process is frozen."""

import contextlib
import json
import queue
import re
import urllib.request

import grpc
from prometheus_client.parser import text_string_to_metric_families

from csacodes.v1 import source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc
from tests.support import command, eventually

#: On workers of 16 MiB it has hundreds of rounds, each of nearly a quarter of their memory.
LONG = user_pb2.CreateJobRequest(
    operation={"matmul": {}},
    shapes=[{"sizes": [20000, 64, 64]}, {"sizes": [20000, 64, 1]}],
    prime_count=1,
)
TINY = user_pb2.CreateJobRequest(
    operation={"matmul": {}}, shapes=[{"sizes": [1, 1]}] * 2, prime_count=1
)


def _own_connection(address):
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return grpc.insecure_channel(address, options)


class IdleClient(contextlib.ExitStack):
    def __init__(self, address):
        super().__init__()
        channel = self.enter_context(_own_connection(address))
        self.stub = user_pb2_grpc.UserServiceStub(channel)
        self.calls = {}

    def run(self, id, **fields):
        requests = queue.Queue()
        requests.put(user_pb2.RunJobRequest(job_id=id, **fields))
        self.calls[id] = self.stub.RunJob(iter(requests.get, None), timeout=100)
        self.callback(requests.put, None)
        self.callback(self.calls[id].cancel)
        return self.calls[id]

    def start(self, request=LONG, **fields):
        """Returns the job's id once the service lists it."""
        id = self.stub.CreateJob(request).plan.job_id
        self.run(id, **fields)
        eventually(lambda: id in self.jobs())
        return id

    def jobs(self):
        return {job.id: job for job in self.stub.ListJobs(user_pb2.ListJobsRequest()).jobs}


class IdleReader(contextlib.ExitStack):
    """It opens a data set at a source, as a job does before it waits for its turn."""

    def __init__(self, address):
        super().__init__()
        self._stub = source_pb2_grpc.SourceServiceStub(self.enter_context(_own_connection(address)))

    def open(self, data_set):
        """Returns "open", or the kind of the refusal."""
        requests = queue.Queue()
        requests.put(source_pb2.ShareRequest(open={"data_set": data_set}))
        call = self._stub.Share(iter(requests.get, None), timeout=100)
        self.callback(requests.put, None)
        self.callback(call.cancel)
        return next(call).failure.kind or "open"


def listed(cluster, *flags):
    done = command("jobs", "--json", "--cluster", cluster.address, *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def scrape(process):
    """The samples that a service exports, as Prometheus reads them."""
    port = re.search(r"metrics on port (\d+)", process._log.read_text())[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=20) as page:
        families = text_string_to_metric_families(page.read().decode())
    return [sample for family in families for sample in family.samples]
