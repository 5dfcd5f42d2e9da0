"""From a request and the workers that there are to a plan."""

import dataclasses
import math
import secrets
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from csacodes.codes import PREFERENCES, Code, Demands, Estimate, rank
from csacodes.errors import InvalidInput, LimitExceeded, NotEnoughWorkers, PermissionDenied
from csacodes.jobs import (
    Layout,
    Member,
    Plan,
    Stored,
    accepts_worker,
    assign_points,
    footprint,
    size_rounds,
)
from csacodes.jobs.plan import MAX_WORKERS
from csacodes.numbers import BYTE_LANES, WIDE_LANES, Lane
from csacodes.numbers.lanes import MAX_PRIMES
from csacodes.user.registry import Worker
from csacodes.v1 import user_pb2
from csacodes.wire import messages

#: A round's weight in the service's budget is its share of the scarcest memory, in these parts.
BUDGET_PARTS = 1 << 20
_LEAST_WORKER_BYTES = 1 << 16


@dataclass(frozen=True)
class Limits:
    memory: int
    max_entries: int
    max_dimension: int
    max_degree: int
    max_jobs: int
    max_queue: int


@dataclass(frozen=True)
class Planned:
    plan: Plan
    #: Workers that were left out for being down, or for lacking the stored data.
    absent: tuple[str, ...]
    weight: int
    #: It can plan the same job again, on other workers.
    planner: "Planner"


def _check_limits(layout: Layout, limits: Limits) -> None:
    shapes = (*layout.shapes, layout.result)
    items = sum(max(math.prod(item), 1) for item in (*layout.items, layout.analysis.shape))
    for what, value, limit, flag in (
        ("dimension", max(max(s, default=0) for s in shapes), limits.max_dimension, "dimension"),
        ("count of entries", layout.count * items, limits.max_entries, "entries"),
        ("degree", layout.analysis.degree, limits.max_degree, "degree"),
    ):
        if value > limit:
            raise LimitExceeded(
                f"the job's {what}, {value}, is past the limit of {limit}; raise --max-{flag} on "
                "the user service"
            )
    if 0 in (*layout.result, *(layout.matrices or ())):
        raise InvalidInput("the job is empty")


def _lanes(request: user_pb2.CreateJobRequest) -> tuple[Lane, ...]:
    if request.HasField("field"):
        return messages.lanes_from([request.field])
    if not 1 <= request.prime_count <= MAX_PRIMES:
        raise InvalidInput(f"a job needs a field, or 1 to {MAX_PRIMES} primes")
    return WIDE_LANES.lanes(request.prime_count, request.complex)


def _largest_tile(layout: Layout, earlier: Sequence[int]) -> tuple[int, ...]:
    whole = layout.matrices or ()
    if not earlier:
        return whole
    if len(earlier) != len(whole) or not all(
        1 <= part <= size for part, size in zip(earlier, whole, strict=True)
    ):
        raise InvalidInput("earlier_tile must be the tile of a plan for the same matrix product")
    return tuple(earlier)


def _stored_code(layout: Layout, stored: Mapping[int, Stored], asked: Code | None) -> Code:
    codes = {data.manifest.code for data in stored.values()}
    code = codes.pop()
    if codes or (asked and vars(asked) != vars(code)):
        raise InvalidInput(
            f"stored data fixes the code, here to {code!r}; store all operands alike and drop code="
        )
    for position, data in stored.items():
        shape = data.manifest.shape
        if position >= len(layout.shapes) or layout.shapes[position] != shape:
            raise InvalidInput(f"the stored data {data.manifest.name!r} has shape {shape}")
        if code.group_size > 1 and (layout.batch, layout.views[position]) != (shape[:1], shape):
            raise InvalidInput(
                f"{data.manifest.name!r} is stored in groups along axis 0, so that axis must be "
                "the job's whole batch; store it without code="
            )
    return code


def _held_points(stored: Collection[Stored]) -> dict[str, int]:
    """The workers that hold all the stored operands, each at one point."""
    pairs = [{(member.id, member.point) for member in data.holders} for data in stored]
    return dict(set.intersection(*pairs))


class Planner:
    """Chooses the plan of one job. Making one checks all that does not depend on the workers."""

    def __init__(self, request: user_pb2.CreateJobRequest, client: str, limits: Limits) -> None:
        self._request, self._client, self._limits = request, client, limits
        self._layout = messages.layout_from(request.operation, request.shapes)
        _check_limits(self._layout, limits)
        self._lanes = _lanes(request)
        self._tile = _largest_tile(self._layout, request.earlier_tile)
        self._code = messages.code_from(request.code) if request.HasField("code") else None
        if request.prefer not in ("", *PREFERENCES):
            raise InvalidInput(f"prefer must be one of {', '.join(PREFERENCES)}")
        if request.HasField("latency_seconds") and not request.latency_seconds > 0:
            raise InvalidInput("latency must be a positive number of seconds")
        self._stored = {i: messages.stored_from(data) for i, data in request.stored.items()}
        if self._stored:
            self._code = _stored_code(self._layout, self._stored, self._code)

    def plan(self, workers: Sequence[Worker], quarantined: Collection[str]) -> Planned:
        """Plan the job on the workers that every source accepts."""
        lists = self._request.accepted
        accepted = []
        for worker in workers:
            if all(accepts_worker(each.patterns, worker.id, worker.address) for each in lists):
                accepted.append(worker)
        try:
            return self._plan_without_liars(accepted, quarantined)
        except NotEnoughWorkers as error:
            if len(accepted) == len(workers):
                raise
            # If all the workers together are too few as well, that is the error to raise.
            self._plan_without_liars(workers, quarantined)
            raise PermissionDenied(
                f"the job's sources do not accept {len(workers) - len(accepted)} of the workers "
                f"(see their --allow-workers), and without them {error}"
            ) from None

    def _plan_without_liars(
        self, workers: Sequence[Worker], quarantined: Collection[str]
    ) -> Planned:
        """Workers caught lying are left out, unless the guarantees cannot be had without them."""
        trusted = [worker for worker in workers if worker.id not in quarantined]
        if len(trusted) < len(workers):
            try:
                return self._plan_with_room(trusted)
            except NotEnoughWorkers:
                pass
        return self._plan_with_room(workers)

    def _plan_with_room(self, workers: Sequence[Worker]) -> Planned:
        """Spare workers for the check are given up if only a larger code fits the limits."""
        try:
            return self._plan(workers, checkers=2)
        except InvalidInput:
            return self._plan(workers, checkers=1)

    def _in_workers(self, count: int, workers: Sequence[Worker]) -> int:
        """The most workers that `count` failure domains hold, if the job counts in domains."""
        if not self._request.by_domain:
            return count
        sizes = Counter(worker.info.domain or worker.id for worker in workers).most_common(count)
        return sum(size for _, size in sizes) + count - len(sizes)

    def _secure(self, live: Sequence[Worker]) -> int:
        secure = self._in_workers(self._request.secure, live)
        for data in self._stored.values():
            if data.manifest.secure < secure:
                raise InvalidInput(
                    f"{data.manifest.name!r} was stored with secure={data.manifest.secure}, which "
                    f"a job cannot raise; store it again with secure={secure}"
                )
        return max([secure, *(data.manifest.secure for data in self._stored.values())])

    def _plan(self, workers: Sequence[Worker], checkers: int) -> Planned:
        request, layout, lanes = self._request, self._layout, self._lanes
        held = _held_points(self._stored.values()) if self._stored else None
        live = [w for w in workers if w.up and (held is None or w.id in held)][:MAX_WORKERS]
        absent = tuple(w.id for w in workers if not w.up or (held is not None and w.id not in held))
        byzantine = self._in_workers(request.byzantine, live)
        # A liar must not shrink the rounds by claiming to have no memory.
        rooms = sorted(w.info.memory_limit_bytes - w.info.stored_bytes for w in live) or [0]
        room = max(rooms[min(byzantine, len(rooms) - 1)], _LEAST_WORKER_BYTES)
        explicit = request.HasField("stragglers")
        demands = Demands(
            workers=len(live),
            secure=self._secure(live),
            byzantine=byzantine,
            stragglers=self._in_workers(request.stragglers, workers) if explicit else None,
            code=self._code,
            prefer=request.prefer or "time",
            latency=request.latency_seconds or None,
            down=len(absent),
            field_order=None if held is not None else lanes[-1].field.order,
            entries=None if layout.matrices else room // 64,
            checkers=checkers,
        )
        try:
            best = rank(layout.workload(len(lanes)), demands)[0]
        except NotEnoughWorkers as error:
            raise NotEnoughWorkers(f"{error}{self._why_short(workers, live)}") from None
        live = live[: best.workers]
        if in_bytes := self._in_bytes(demands, live, best):
            lanes, best = in_bytes
        ids = [worker.id for worker in live]
        points = (
            [held[id] for id in ids]
            if held
            else assign_points(ids, best.code, lanes[-1].field.order)
        )
        plan = Plan(
            job_id=secrets.token_hex(16),
            client=self._client,
            layout=layout,
            lanes=lanes,
            code=best.code,
            secure=demands.secure,
            byzantine=byzantine,
            private_result=request.private_result,
            roster=tuple(Member(w.id, w.address, p) for w, p in zip(live, points, strict=True)),
            stored=tuple(
                self._stored[i].manifest.version if i in self._stored else ""
                for i in range(len(layout.shapes))
            ),
            code_batches=1,
            tile=self._tile,
        )
        plan = size_rounds(plan, room, self._limits.memory, request.source_memory_bytes)
        offered = request.HasField("transposed_operand")
        if offered and plan.can_share_once and all(worker.info.kernel for worker in live):
            plan = dataclasses.replace(plan, transposed=request.transposed_operand)
        need = footprint(plan)
        load = max(need.worker / room, need.user / self._limits.memory)
        return Planned(plan, absent, min(math.ceil(load * BUDGET_PARTS), BUDGET_PARTS), self)

    def _in_bytes(
        self, demands: Demands, live: Sequence[Worker], best: Estimate
    ) -> tuple[tuple[Lane, ...], Estimate] | None:
        """The byte lanes on offer, with their code, if they take the cluster less CPU time."""
        request = self._request
        lanes = BYTE_LANES.lanes(request.byte_prime_count, request.complex)
        possible = self._layout.matrices and not self._stored and not request.HasField("field")
        if not (lanes and possible and all(worker.info.multiplies_bytes for worker in live)):
            return None
        work = dataclasses.replace(self._layout.workload(len(lanes)), in_bytes=True)
        try:
            [other] = rank(work, dataclasses.replace(demands, field_order=lanes[-1].field.order))
        except InvalidInput:  # The least of the primes has too few points.
            return None
        # A small field must cost the job no worker, and bring no systematic code.
        alike = other.workers == best.workers and other.code.systematic == best.code.systematic
        return (lanes, other) if alike and other.cpu_seconds < best.cpu_seconds else None

    def _why_short(self, workers: Sequence[Worker], live: Sequence[Worker]) -> str:
        if lost := sum(worker.up for worker in workers) - len(live):
            return f". {lost} running workers lack the stored data: store it again to refresh it"
        if self._request.by_domain:
            return ". With by_domain, each count is that of the workers in the largest domains"
        return ""
