"""What a job has done under all its plans, and what of it the next plan may keep."""

import asyncio
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

from csacodes.client.inputs.base import JobInput
from csacodes.client.run.finished import Ranges
from csacodes.client.run.results import Result
from csacodes.errors import NotEnoughWorkers
from csacodes.jobs import Backing, Plan
from csacodes.reporting.report import Report, joined
from csacodes.transport.tasks import offload

# So many plans in a row may do nothing but repeat rounds.
_MOST_REPEATS = 8


def versions_of(operands: Sequence[JobInput]) -> Hashable:
    """It is equal for two plans only if they read the same entries. None if that is unknown."""
    versions = []
    for each in operands:
        version: Hashable = "the caller's array, which must not change"
        if each.stored:
            version = each.stored.manifest.version
        elif not each.operand:
            version = each.source_call.version if each.source_call else None
        if not version:
            return None
        profile, exponents = each.profile, each.profile.exponents
        scale = (profile.dtype, profile.bits, profile.exact, exponents.shape, exponents.tobytes())
        versions.append((version, each.shape, scale, tuple(each.moves)))
    return tuple(versions)


class Progress:
    """One job's result so far, and the reports of the plans that gave it.

    Attributes:
        plan: The latest plan that was run.
        plans: How many plans were run.
        rounds_run: How many rounds ended well under them all, repeated ones too.
        recoveries: Why the job was planned again, each time.
    """

    def __init__(self, callback: Callable[[int, int], object] | None = None) -> None:
        """`callback` is the job's option `progress`."""
        self._callback = callback
        # Closing the last client waits for the loop's own threads, and the callback may close it.
        self._teller: ThreadPoolExecutor | None = None
        self.plan: Plan | None = None
        self.plans = self.rounds_run = 0
        self.recoveries: list[str] = []
        self._result: Result | None = None
        self._versions: Hashable = None
        self._reports: list[Report] = []
        self._last_gave_nothing = False
        self._warnings: list[str] = []
        #: For each plan whose kept rounds rest on the workers' word.
        self._backings: list[Backing] = []
        self._furthest, self._repeats = 0.0, 0

    @property
    def goes_in_circles(self) -> bool:
        return self._repeats >= _MOST_REPEATS

    @property
    def can_be_kept(self) -> bool:
        """Whether another plan could go on from here."""
        return self._versions is not None and not self.goes_in_circles

    async def tell(self, done: int, total: int) -> None:
        """Call the callback, once its last call has returned."""
        if self._callback:
            self._teller = self._teller or ThreadPoolExecutor(1, "csacodes-progress")
            await asyncio.wrap_future(self._teller.submit(self._callback, done, total))

    def close(self) -> None:
        if self._teller:
            self._teller.shutdown(wait=False)

    def require_spare(self, plan: Plan) -> None:
        """Refuse a plan without the spare worker that has checked the job so far."""
        earlier = self.plan
        unconfirmed = any(backing.has_unconfirmed_round for backing in self._backings)
        had_check = earlier and len(earlier.roster) > earlier.threshold and not unconfirmed
        if had_check and len(plan.roster) == plan.threshold and not plan.byzantine:
            raise NotEnoughWorkers(
                f"the {len(plan.roster)} workers that are left have no spare one to check the "
                "job's results; mend or add workers, or pass verify=False"
            )

    async def start(
        self, plan: Plan, versions: Hashable, new_result: Callable[[], Result]
    ) -> tuple[Result, Ranges]:
        """The result that `plan` is to fill, and the rounds of `plan` that it has already."""
        if self._result and (versions is None or versions != self._versions):
            if any(report.rounds_done for report in self._reports):
                self._warnings.append(_why_from_the_start(versions))
            await self.discard()
        resuming = self._result is not None
        result = self._result = self._result or new_result()
        self.plan, self._versions = plan, versions
        self.plans += 1
        if resuming:
            return result, await offload(lambda: result.follow(plan))
        return result, result.follow(plan)

    async def discard(self) -> None:
        """Drop the finished rounds."""
        if self._result:
            await offload(self._result.abandon)
        self._result, self._reports, self._backings = None, [], []
        self._last_gave_nothing = False

    def record(self, report: Report, rounds_run: int, backing: Backing | None) -> None:
        """Note what the latest plan has done, whether it ended well or not.

        It has no `backing` if the client checked the results itself, or wanted no check.
        """
        if self._last_gave_nothing:
            self._reports.pop()
        self._last_gave_nothing = not rounds_run
        self._reports.append(report)
        if backing and rounds_run:
            self._backings.append(backing)
        self.rounds_run += rounds_run
        reached = report.rounds_done / report.rounds
        if reached > self._furthest:
            self._furthest, self._repeats = reached, 0
        elif rounds_run:
            self._repeats += 1

    def check_liars(self) -> None:
        """The user service does this within one plan, and knows nothing of the others."""
        liars = {liar for report in self._reports for liar in report.liars}
        if len(self._reports) > 1:
            for backing in self._backings:
                backing.check(liars)

    def report(self) -> Report | None:
        """None if no plan has run."""
        if not self._reports:
            return None
        report = joined(self._reports)
        warnings = list(dict.fromkeys([*self._warnings, *report.warnings]))
        return dataclasses.replace(report, recoveries=list(self.recoveries), warnings=warnings)


def _why_from_the_start(versions: Hashable) -> str:
    if versions is None:
        return (
            "the job started again from its first round, because a source is too old to tell "
            "whether its data set has changed; upgrade it"
        )
    return (
        "an input changed while the job ran, so the job started again from its first round; the "
        "result is that of the new version"
    )
