"""The rounds that a job has left to run under one plan."""

import itertools
from collections.abc import Iterator

from csacodes.errors import Error, InvalidInput
from csacodes.transport.tasks import offload
from csacodes.user.planning import Planned
from csacodes.user.registry import Registry
from csacodes.v1 import user_pb2


class RemainingRounds:
    """All rounds but those that the client has from an earlier plan, in order."""

    def __init__(self, planned: Planned, registry: Registry, start: user_pb2.RunJobRequest) -> None:
        self._planned, self._registry = planned, registry
        self._may_end_early = start.may_end_early
        self._last_seen: set[tuple[str, str]] | None = None
        self._gaps: list[range] = []
        first, total = 0, planned.plan.rounds
        for skipped in start.skipped_rounds:
            if not first <= skipped.start < skipped.stop <= total:
                raise InvalidInput(f"skipped_rounds must rise, and be among the job's {total}")
            self._gaps.append(range(first, skipped.start))
            first = skipped.stop
        self._gaps.append(range(first, total))
        self.count = sum(len(gap) for gap in self._gaps)

    def __iter__(self) -> Iterator[int]:
        return itertools.chain.from_iterable(self._gaps)

    async def need_another_plan(self) -> bool:
        """Whether workers of the plan have gone, and a new plan would have more to spare.

        Without this a long job would use up its spare workers, and so lose its check.
        """
        if not self._may_end_early:
            return False
        plan, workers = self._planned.plan, self._registry.workers()
        up = {(worker.id, worker.address) for worker in workers if worker.up}
        left = sum((member.id, member.address) in up for member in plan.roster)
        if left == len(plan.roster) or up == self._last_seen:
            return False
        self._last_seen = up
        liars = self._registry.quarantined()
        try:
            other = await offload(lambda: self._planned.planner.plan(workers, liars).plan)
        except Error:
            return False
        return len(other.roster) - other.threshold > left - plan.threshold
