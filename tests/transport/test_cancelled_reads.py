"""A read that is cancelled must not keep its message, as gRPC's own does."""

import subprocess
import sys

import numpy as np

import csacodes

# It has a process of its own, so that nothing else changes the memory.
PROGRAM = """
import asyncio, sys, time
import psutil
from csacodes.v1.source_pb2 import ShareRequest
from csacodes.v1.source_pb2_grpc import SourceServiceStub
from csacodes.transport.channels import Channels
from csacodes.transport.streams import Call

async def cancel_a_read(stub):
    call = Call(stub.Share, "the source")
    call.post(ShareRequest(open={"data_set": "table", "summed_axis": -1}))
    assert (await call.read()).description.HasField("exponents")
    reading = asyncio.create_task(call.read())
    for _ in range(4):
        await asyncio.sleep(0)
    time.sleep(0.05)  # The first chunk arrives, and the loop does not notice.
    reading.cancel()
    await asyncio.wait([reading])
    call.cancel()

async def main():
    channels, sizes = Channels(None), []
    with channels.stub(SourceServiceStub, "source", sys.argv[1]) as stub:
        for _ in range(50):
            await cancel_a_read(stub)
            sizes.append(psutil.Process().memory_info().rss)
    await channels.close()
    print((sizes[-1] - sizes[9]) / 2**20)

asyncio.run(main())
"""


def test_forty_cancelled_reads_of_a_megabyte_keep_few_of_them(tmp_path, rng):
    np.save(tmp_path / "table", rng.normal(size=(1 << 18, 1)).astype(np.float32))
    with csacodes.LocalCluster(1, sources=[tmp_path]) as cluster:
        command = [sys.executable, "-c", PROGRAM, cluster.sources[0].address]
        done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "")
    assert float(done.stdout) < 10
