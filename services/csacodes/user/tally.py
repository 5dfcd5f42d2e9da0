"""What happened in a job, gathered round by round for its report."""

import time
from collections import defaultdict

from csacodes.jobs import Backing
from csacodes.user.planning import Planned
from csacodes.user.round.algebra import Candidate
from csacodes.user.round.machine import Round
from csacodes.v1 import user_pb2

_MAX_SPANS = 5000


class Tally:
    def __init__(self, planned: Planned) -> None:
        self._plan, self._absent = planned.plan, planned.absent
        self._start = time.monotonic()
        self.used: set[int] = set()
        self.liars: set[int] = set()
        self.backing = Backing([member.id for member in self._plan.roster])
        #: Whether the job stopped before its last round, to be planned again.
        self.ended_early = False
        self._lost: set[int] = set()
        self._confirmations = len(self._plan.roster)
        self._spans: list[user_pb2.JobReport.Span] = []
        self.seconds: dict[str, float] = defaultdict(float)
        self.download_bytes = self._check_bytes = 0

    def confirmations(self, candidate: Candidate) -> int:
        """How many answers or digests beyond the bare minimum agree with a result."""
        agreeing = len(candidate.used | candidate.witnesses)
        return max(agreeing - self._plan.schemes[0].dimension, 0)

    def add(self, round: Round, accepted: Candidate, decoded_at: float) -> None:
        """The phases of a round end when its last used worker leaves them."""
        self.used |= accepted.used
        self.liars |= accepted.liars
        spare = self.confirmations(accepted)
        self.backing.add(accepted.used | accepted.witnesses, spare)
        self._confirmations = min(self._confirmations, spare)
        used = [round.attempts[worker] for worker in accepted.used]
        ends = [max(getattr(a, point) for a in used) for point in ("uploaded", "ready", "done")]
        starts = [round.opened, *ends]
        for phase, start, end in zip(("upload", "compute", "download"), starts, ends, strict=False):
            self.seconds[phase] += end - start
        self.seconds["decode"] += max(decoded_at - ends[-1] - accepted.check_seconds, 0)
        self.seconds["check"] += accepted.check_seconds
        now, room = time.monotonic(), len(self._spans) < _MAX_SPANS
        for worker, attempt in enumerate(round.attempts):
            witness = worker in accepted.witnesses
            self._check_bytes += attempt.digest_bytes
            if witness:
                self._check_bytes += attempt.answer_bytes
            else:
                self.download_bytes += attempt.answer_bytes
            if attempt.error:
                self._lost.add(worker)
            for phase, start, end in (
                ("upload", round.opened, attempt.uploaded),
                ("compute", attempt.uploaded, attempt.ready),
                ("check" if witness else "download", attempt.asked, attempt.done),
            ):
                if room and attempt.takes_part and start:
                    span = user_pb2.JobReport.Span(worker=self._plan.roster[worker].id, phase=phase)
                    span.start_seconds = start - self._start
                    span.end_seconds = (end or attempt.failed or now) - self._start
                    self._spans.append(span)

    def ids(self, workers: set[int]) -> list[str]:
        return [self._plan.roster[worker].id for worker in sorted(workers)]

    def report(self) -> user_pb2.JobReport:
        late = (set(range(len(self._plan.roster))) - self.used | self._lost) - self.liars
        return user_pb2.JobReport(
            used=self.ids(self.used - self.liars),
            stragglers=[*self.ids(late), *self._absent],
            liars=self.ids(self.liars),
            download_symbols=self.download_bytes // self._plan.lanes[0].field.symbol_bytes,
            download_bytes=self.download_bytes,
            check_bytes=self._check_bytes,
            seconds=self.seconds,
            confirmations=self._confirmations,
            timeline=self._spans,
            ended_early=self.ended_early,
        )
