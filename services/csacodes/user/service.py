"""The user service's handlers."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from csacodes.errors import (
    Cancelled,
    Error,
    InvalidInput,
    NotEnoughWorkers,
    NotFound,
    PermissionDenied,
)
from csacodes.jobs import Plan
from csacodes.jobs.stored import is_name
from csacodes.tls.identity import Tls, caller, caller_address, client_of
from csacodes.transport.bulk import Bulk
from csacodes.transport.channels import Channels
from csacodes.transport.server import Service
from csacodes.transport.status import Context, rpc
from csacodes.transport.streams import Outbox, responses
from csacodes.transport.tasks import Budget, offload
from csacodes.transport.telemetry import current_job
from csacodes.user.collect import Fleet
from csacodes.user.job import RunningJob
from csacodes.user.metrics import JobMetrics, export_load, export_workers
from csacodes.user.planning import BUDGET_PARTS, Limits, Planned, Planner
from csacodes.user.plans import Plans
from csacodes.user.registry import Registry
from csacodes.user.slots import Slots
from csacodes.user.storage.catalog import find_stored, list_stored, spare_holders
from csacodes.user.storage.upkeep import Upkeep
from csacodes.user.storage.versions import Versions
from csacodes.v1 import common_pb2
from csacodes.v1 import user_pb2 as pb
from csacodes.wire.messages import plan_to, stored_to

# The start of a call may be seen this much later than its end.
_SLACK_SECONDS = 0.5
_TELLING_SECONDS = 60.0

log = logging.getLogger(__name__)


def _outcome(error: BaseException, first: pb.RunJobRequest, seconds: float) -> str:
    """The name of the error that the client has. It cancels the call when its time is up."""
    if isinstance(error, Error):
        return type(error).__name__
    timed = first.HasField("timeout_seconds")
    return "Timeout" if timed and seconds > first.timeout_seconds - _SLACK_SECONDS else "Cancelled"


async def _tell_of_cancellation(outbox: Outbox[pb.RunJobResponse | Bulk], error: Cancelled) -> None:
    """Keep the call open until the client has read of it and hangs up, which cancels this.

    A client that is behind would otherwise write to a call that has ended. gRPC would then show it
    a broken connection in place of the error, and it would start the job again.
    """
    outbox.discard()
    outbox.post(pb.RunJobResponse(failure=common_pb2.Failure(kind="Cancelled", message=str(error))))
    await asyncio.sleep(_TELLING_SECONDS)


class UserService(Service):
    name = "csacodes.v1.UserService"

    def __init__(
        self,
        *,
        workers: Sequence[str],
        workers_file: Path | None,
        tls: Tls | None,
        limits: Limits,
        patience: float,
        quarantine: float,
    ) -> None:
        super().__init__()
        if not workers and not workers_file:
            raise InvalidInput("name the workers with --workers HOST:PORT,... or --workers-file")
        channels = Channels(tls)
        self._registry = Registry(channels, workers, workers_file, quarantine)
        self._fleet = Fleet(channels, self._registry, patience)
        self._versions = Versions(self._fleet)
        self._upkeep = Upkeep(self._versions)
        self._watching: asyncio.Task[None] | None = None
        self._limits, self._plans = limits, Plans(limits)
        self._slots = Slots(limits.max_jobs, limits.max_queue)
        self._budget = Budget(BUDGET_PARTS, reserve=True)
        #: By id, oldest first.
        self._jobs: dict[str, RunningJob] = {}
        self._counts = JobMetrics(self.metrics)
        export_load(self.metrics, self._slots, self._budget, self._upkeep)
        export_workers(self.metrics, self._registry)

    def start(self, port: int) -> None:
        self._registry.start()
        self._watching = asyncio.create_task(self._upkeep.run())

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    async def close(self) -> None:
        self._registry.stop()
        if self._watching:
            self._watching.cancel()
        await self._fleet.channels.close()

    async def _plan(self, planner: Planner) -> Planned:
        workers = self._registry.workers()
        liars = self._registry.quarantined()
        return await offload(lambda: planner.plan(workers, liars), 32 * len(workers) ** 2)

    async def _confirm_versions(self, request: pb.CreateJobRequest, client: str) -> None:
        """A look-up of stored data allows for one liar, and this job for more."""
        for data in request.stored.values():
            name = data.deposit.name
            latest = await find_stored(self._versions, name, client, request.byzantine)
            if latest.manifest.version != data.deposit.version:
                raise NotFound(f"the stored data {name!r} has been replaced; run the job again")

    @rpc("client")
    async def CreateJob(
        self, request: pb.CreateJobRequest, context: Context
    ) -> pb.CreateJobResponse:
        self.refuse_if_draining()
        client = caller(context).name
        try:
            self._plans.make_room(client_of(context))
            planner = Planner(request, client, self._limits)
            await self._registry.started()
            if request.byzantine > 1:
                await self._confirm_versions(request, client)
            try:
                planned = await self._plan(planner)
            except (NotEnoughWorkers, PermissionDenied):
                await self._registry.refresh()
                planned = await self._plan(planner)
            self._plans.add(planned, client_of(context))
        except Error as error:
            self._refuse(error)
            raise
        return pb.CreateJobResponse(plan=plan_to(planned.plan), absent=len(planned.absent))

    @rpc("client", response=pb.RunJobResponse)
    async def RunJob(self, requests: AsyncIterator[pb.RunJobRequest], context: Context) -> None:
        self.refuse_if_draining()
        requests = aiter(requests)
        first = await anext(requests, None)
        if not first or not first.HasField("job_id"):
            raise InvalidInput("a call starts with the job's id")
        try:
            planned = self._plans.take(caller(context).name, first.job_id)
        except NotFound as error:
            self._refuse(error)
            raise
        current_job.set(planned.plan.job_id)
        async with responses(context) as outbox:
            try:
                report = await self._admit(planned, client_of(context), first, requests, outbox)
            except Cancelled as error:
                await _tell_of_cancellation(outbox, error)
                raise
            outbox.post(pb.RunJobResponse(report=report))

    async def _admit(
        self,
        planned: Planned,
        client: str,
        first: pb.RunJobRequest,
        requests: AsyncIterator[pb.RunJobRequest],
        outbox: Outbox[pb.RunJobResponse | Bulk],
    ) -> pb.JobReport:
        """Run a job in its turn, and record how it ends."""
        start, outcome, job = time.monotonic(), "Error", None
        try:
            with self._slots.ticket(client) as ticket:
                job = RunningJob(
                    self._fleet, self._slots, ticket, self._budget, planned, outbox, first
                )
                report = await self._run(planned.plan.job_id, job, requests)
            outcome = "replanned" if report.ended_early else "ok"
            return report
        except (Error, asyncio.CancelledError) as error:
            outcome = _outcome(error, first, time.monotonic() - start)
            raise
        finally:
            self._record_end(planned.plan, job, outcome, time.monotonic() - start)

    async def _run(
        self, id: str, job: RunningJob, requests: AsyncIterator[pb.RunJobRequest]
    ) -> pb.JobReport:
        self._jobs[id] = job
        try:
            await job.run(requests)
        finally:
            del self._jobs[id]
            for liar in job.tally.ids(job.tally.liars):
                self._registry.caught_lying(liar)
        report = job.tally.report()
        self._remember(report, job.missing)
        return report

    def _refuse(self, error: Error) -> None:
        self._counts.outcomes[type(error).__name__] += 1
        log.info("refused a job: %s: %.300s", type(error).__name__, error)

    def _record_end(self, plan: Plan, job: RunningJob | None, outcome: str, seconds: float) -> None:
        """There is no `job` if it was refused a place in the queue."""
        self._counts.outcomes[outcome] += 1
        if job:
            self._counts.job_seconds.observe(outcome, seconds)
            self._counts.wait_seconds.observe(outcome, job.waited_seconds)
        log.info(
            "%s with %r on %d workers: %s in %.3f s",
            *(plan.layout.operation.name, plan.code, len(plan.roster), outcome, seconds),
        )

    def _remember(self, report: pb.JobReport, missing: set[str]) -> None:
        for id in report.used:
            self._registry.records[id].used += 1
        for id in report.stragglers:
            record = self._registry.records[id]
            record.late += 1
            if id in missing:
                record.missing += 1
            else:
                record.pace.job_did_without()
        for phase, seconds in report.seconds.items():
            self._counts.phase_seconds[phase] += seconds
        self._counts.phase_bytes["download"] += report.download_bytes

    def _jobs_seen_by(self, context: Context) -> dict[str, RunningJob]:
        role, name = caller(context)
        if role != "client":
            return self._jobs
        return {id: job for id, job in self._jobs.items() if job.client == name}

    @rpc("client", "user")
    async def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        jobs = self._jobs_seen_by(context).values()
        return pb.ListJobsResponse(jobs=[job.describe() for job in jobs])

    @rpc("client", "user")
    async def CancelJob(
        self, request: pb.CancelJobRequest, context: Context
    ) -> pb.CancelJobResponse:
        job = self._jobs_seen_by(context).get(request.job_id)
        if not job:
            raise NotFound(
                f"no job {request.job_id[:64]!r} that you may cancel runs or waits; "
                "`csacodes jobs` lists those that do"
            )
        role, name = caller(context)
        who = f"{role} {name!r}" if role else "a caller"
        reason = f"the job was cancelled with `csacodes jobs` by {who} at {caller_address(context)}"
        current_job.set(request.job_id)
        log.info("%s", reason)
        job.cancel(Cancelled(reason))
        return pb.CancelJobResponse()

    @rpc("client", "user")
    async def ListWorkers(
        self, request: pb.ListWorkersRequest, context: Context
    ) -> pb.ListWorkersResponse:
        await (self._registry.refresh() if request.refresh else self._registry.started())
        response = pb.ListWorkersResponse()
        for worker in self._registry.workers():
            record = self._registry.records[worker.id]
            if not worker.up:
                state = "down"
            elif record.quarantined:
                state = "quarantined"
            else:
                state = "up"
            response.workers.add(
                id=worker.id,
                address=worker.address,
                domain=worker.info.domain,
                state=state,
                used=record.used,
                late=record.late,
                lies=record.lies,
                unneeded=record.pace.unneeded_jobs,
                slow=record.pace.slow_jobs,
                missing=record.missing,
                pace="slow" if record.pace.is_slow else "ok",
                held_bytes=worker.info.held_bytes,
                memory_limit_bytes=worker.info.memory_limit_bytes,
                kernel=worker.info.kernel[:32],
            )
        return response

    @rpc("client")
    async def ListStored(
        self, request: pb.ListStoredRequest, context: Context
    ) -> pb.ListStoredResponse:
        client = caller(context).name
        if request.name:
            found = await find_stored(self._versions, request.name, client)
            return pb.ListStoredResponse(stored=[stored_to(found)])
        page_token = request.page_token if request.HasField("page_token") else None
        return await list_stored(self._versions, client, page_token)

    @rpc("client")
    async def ReleaseStored(
        self, request: pb.ReleaseStoredRequest, context: Context
    ) -> pb.ReleaseStoredResponse:
        name, client, versions = request.name, caller(context).name, self._versions
        if not is_name(name):
            return pb.ReleaseStoredResponse()
        # A change runs to its end even if the caller leaves.
        if request.keep_version and not request.only_version:
            view = await asyncio.shield(versions.commit(name, request.keep_version, client))
            return pb.ReleaseStoredResponse(spare_holders=spare_holders(view))
        if not request.keep_version or request.keep_version != request.only_version:
            await asyncio.shield(
                versions.release(name, client, request.force, request.only_version)
            )
        return pb.ReleaseStoredResponse()
