"""A real user service, which each verdict reaches just after its round was cancelled."""

import asyncio
import sys

from csacodes.cli import main
from csacodes.user.job import RunningJob

listen = RunningJob._listen


async def held_back(job, requests):
    async for request in requests:
        if request.HasField("verdict"):
            await asyncio.wait([job._verdicts[request.verdict.round]])
        yield request


RunningJob._listen = lambda job, requests: listen(job, held_back(job, requests))
sys.exit(main())
