"""gRPC reports on a call after the last client, and with it the event loop, has closed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import faulthandler; faulthandler.dump_traceback_later(30, exit=True)  # Says where it hangs.
import asyncio, socket, grpc, csacodes

closed_port = socket.socket()
closed_port.bind(("127.0.0.1", 0))
address = "127.0.0.1:%d" % closed_port.getsockname()[1]

async def leave_a_wait():
    '''gRPC ends this wait only when the state changes, though its task is cancelled before.'''
    channel = grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
    waiting = asyncio.create_task(channel.wait_for_state_change(channel.get_state()))
    await asyncio.sleep(0)
    waiting.cancel()
    return channel

with csacodes.Client(address) as client:
    channel = client._loop.submit(leave_a_wait()).result()
channel.get_state(try_to_connect=True)
with csacodes.Client(address) as client:
    try:
        client.matmul([[1]], [[1]])
    except csacodes.Unavailable:
        print("unavailable")
"""


@pytest.mark.parametrize("system", ["this", "windows"])
def test_the_next_client_works_and_nothing_is_printed(system):
    stand_in = [str(Path(__file__).with_name("windows"))] if system == "windows" else []
    ended = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", PROGRAM],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([*stand_in, *filter(None, sys.path)])},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "unavailable\n", "")
