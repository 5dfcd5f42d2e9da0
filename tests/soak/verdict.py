"""What each outcome amounts to, given the faults that were in force. No I/O.

A job is within its budget if the manual promises that it succeeds. docs/testing.md lists the rules.
"""

import math
import statistics
from collections import Counter

#: The errors that too many faults may cause. Any other is a failure, whatever the faults.
REFUSALS = ("NotEnoughWorkers", "DecodingFailed", "Unavailable")
FAILURES = ("wrong", "hung", "failed")
#: The default of `recovery`, before a job has finished a round and afterwards.
_RECOVERY_SECONDS = (10, 60)
#: The services may drop the calls of a client that is silent for this long.
_SILENCE_SECONDS = 9
_ABSENT = ("silent", "unlisted")

MAX_GROWTH_MIB = 64
MAX_DRIFT_MIB = 8
#: A process is still warming up for much of a shorter run.
DRIFT_JOBS = 2000


def in_force(faults, start, end):
    return [fault for fault in faults if fault.start <= end and fault.end >= start]


def _most_at_once(faults, effects, start):
    """The most workers that had one of `effects` at the same time."""
    chosen = [fault for fault in faults if fault.effect in effects]
    moments = [max(fault.start, start) for fault in chosen]
    return max((len({f.target for f in in_force(chosen, t, t)}) for t in moments), default=0)


def _outage(outcome, faults):
    """Why a service or the client itself was away for too long, or None."""
    demands = outcome.demands
    for fault in faults:
        seconds = fault.end - max(fault.start, outcome.start)
        if fault.effect == "down" and fault.target in demands.services:
            resumable = (demands.resumable_from or math.inf) < fault.start
            allowed = _RECOVERY_SECONDS[resumable] if demands.recovery is None else demands.recovery
            if seconds >= allowed:
                return "a service was down for longer than the call waits"
        suspended = (fault.effect, fault.target) == ("suspended", outcome.client)
        if suspended and demands.recovery == 0 and seconds >= _SILENCE_SECONDS:
            return "the client was suspended in a call that is not repeated"
    return None


def _holders_left(outcome, faults):
    """`faults` are all that there have been, as a holder may have been replaced long ago."""
    gone = {fault.target for fault in faults if fault.for_good and fault.start <= outcome.end}
    return set(outcome.demands.holders) - gone


def _is_lost(outcome, faults, workers):
    """Whether most workers are so new that they have never heard of the job's stored data."""
    stored = outcome.demands.holders is not None
    return stored and len(_holders_left(outcome, faults)) <= workers // 2


def _too_few_holders(outcome, faults, workers, spares_for_liar):
    demands = outcome.demands
    met = in_force(faults, outcome.start, outcome.end)
    lost = {fault.target for fault in met if fault.effect in (*_ABSENT, "stale")}
    usable = workers - len(lost)
    if demands.holders is not None:
        usable = min(usable, len(_holders_left(outcome, faults) - lost))
    quorum = math.ceil(workers / 2) + 1 if demands.changes else workers // 2 + 1
    return usable < max(quorum, demands.need + spares_for_liar)


def excuse(outcome, faults, workers):
    """Why the job was outside its budget, or None if it had to succeed."""
    demands, start = outcome.demands, outcome.start
    met = in_force(faults, start, outcome.end)
    if reason := _outage(outcome, met):
        return reason
    spares, spares_for_liar = demands.stragglers, 0
    if spares is None:
        fifth = math.ceil(workers / 5)
        spares = min(fifth if demands.byzantine else max(fifth, 2), workers - demands.need)
    lying = any(fault.effect == "lying" for fault in met)
    if lying and not demands.byzantine and not demands.changes:
        spares_for_liar = 1 if demands.holds_inputs else 2
        # A liar takes another worker's place, so its own coming and going cost no further spare.
        others = [fault for fault in met if not (fault.for_good and fault.minor)]
        if _most_at_once(others, _ABSENT, start) + spares_for_liar > spares:
            return "too few spares were left to outvote a liar"
    stored = demands.holders is not None or demands.changes
    if stored and _too_few_holders(outcome, faults, workers, spares_for_liar):
        return "too few holders of the stored data were left"
    # Once a round is finished, a job waits for workers for longer than any fault lasts.
    early = in_force(met, start, demands.resumable_from or outcome.end)
    if _most_at_once(early, _ABSENT, start) > spares:
        return "more workers were lost than its stragglers"
    listed = workers - _most_at_once(early, ("unlisted",), start)
    if demands.need + (demands.stragglers or 0) > listed:
        return "the cluster was too small for its guarantees"
    return None


def judge(outcome, faults, workers):
    """The verdict, and any excuse. Nothing excuses a wrong result, a hang or a strange error."""
    reason = excuse(outcome, faults, workers)
    if outcome.result != "error":
        return outcome.result, reason
    lost = outcome.error == "NotFound" and _is_lost(outcome, faults, workers)
    return "refused" if reason and (outcome.error in REFUSALS or lost) else "failed", reason


class Ledger:
    """The counts of a run."""

    def __init__(self):
        #: Verdicts, for jobs within their budget and outside it.
        self.within, self.outside = Counter(), Counter()
        self.excuses, self.tags, self.checks, self.met = Counter(), Counter(), Counter(), Counter()
        self.by_client = Counter()
        self.under_faults, self.slowest, self.most_rounds = 0, 0.0, 0
        #: For each worker that was named as a liar, where that was first seen.
        self.named = {}

    def add(self, outcome, verdict, reason, met):
        (self.outside if reason else self.within)[verdict] += 1
        self.by_client[outcome.client] += 1
        self.slowest = max(self.slowest, outcome.end - outcome.start)
        self.most_rounds = max(self.most_rounds, outcome.rounds)
        for liar in outcome.liars:
            self.named.setdefault(liar, f"job {outcome.label} ({outcome.job_id})")
        if reason:
            self.excuses[reason] += 1
            return
        self.tags.update(outcome.tags)
        self.checks.update(filter(None, [outcome.checked]))
        self.met.update({fault.kind for fault in met})
        self.under_faults += bool(met)

    def total(self, verdict):
        return self.within[verdict] + self.outside[verdict]


def memory_trend(samples):
    """From pairs of the jobs so far and a process's MiB: its first, last, and late drift.

    The drift is from the second quarter of the run to the last, by their medians.
    """
    (_, first), (jobs, last) = samples[0], samples[-1]
    quarters = [[mib for at, mib in samples if q <= 4 * at / jobs <= q + 1] for q in (1, 3)]
    drift = None
    if jobs >= DRIFT_JOBS and all(quarters):
        drift = round(statistics.median(quarters[1]) - statistics.median(quarters[0]), 1)
    flat = last - first < MAX_GROWTH_MIB and (drift or 0) < MAX_DRIFT_MIB
    return {"first": round(first, 1), "last": round(last, 1), "drift": drift, "flat": flat}
