"""One round against made-up workers, in made-up time.

python -m tests.user.round.simulator FIRST COUNT runs the schedules of so many seeds.
"""

import heapq
import itertools
import random
import sys
import time
from collections import Counter
from dataclasses import dataclass, field

from csacodes.errors import DecodingFailed, Error, Unavailable
from csacodes.user.round import events
from csacodes.user.round.machine import Round
from csacodes.user.round.terms import Terms
from tests.user.round.answers import answers_for

START, PATIENCE, HEARTBEAT_SECONDS = 1000.0, 4.0, 0.5
#: No round may take longer than the patience for a task and for two downloads.
LONGEST_SECONDS = 10 * PATIENCE

#: What ends a worker's part in a round. One that hangs sends heartbeats for ever.
LOSSES = ("no upload", "dies", "dies in download", "freezes", "freezes in download", "hangs")
LIES = ("lies", "plots", "lies in digest", "lies in answer", "is malformed")


@dataclass(slots=True)
class Worker:
    fault: str = ""
    #: The seconds until its answer is ready, and those that a download takes.
    computes: float = 0.01
    sends: float = 0.001
    #: One of release 0.1.0 sends its whole answer when it is asked for a digest.
    knows_digests: bool = True
    stalled: bool = False
    lagging_until: float = 0.0


@dataclass(slots=True)
class Schedule:
    workers: list
    dimension: int = 2
    byzantine: int = 0
    systematic: bool = False
    check: bool = True
    by_digests: bool = False
    #: Whether the client holds the inputs, and so rejects a wrong result.
    verifies: bool = False
    #: The liars that the job knows of already.
    caught: set = field(default_factory=set)
    work_seconds: float = 0.0005


@dataclass(slots=True)
class Outcome:
    seconds: float
    #: The result that the client took, or the error.
    candidate: object
    error: object
    right: bool
    named: set
    #: Each download, as its worker and whether it was to be of a digest.
    fetched: list


def run(schedule):
    workers, least = schedule.workers, schedule.dimension
    answers = answers_for(len(workers), least, schedule.systematic)
    spare = len(workers) > least and not schedule.byzantine
    terms = Terms(
        ids=[f"w{place}" for place in range(len(workers))],
        dimension=least,
        byzantine=schedule.byzantine,
        plain=least if schedule.systematic and not schedule.byzantine else 0,
        check=schedule.check and spare,
        by_digests=schedule.by_digests,
        patience=PATIENCE,
        slowest_seconds=lambda: 1.0,
        honest_seconds=lambda: 0.1,
    )
    liars, fetched, dropped, busy = set(schedule.caught), [], set(), set()
    machine, queue, order = Round(terms, answers, workers, liars, START), [], itertools.count()

    def at(when, event, place=None):
        heapq.heappush(queue, (when, next(order), place, event))

    def beat_after(now, place):
        worker, beat = workers[place], now + HEARTBEAT_SECONDS
        done = START + worker.computes
        if beat < done or worker.fault == "hangs":
            at(beat, events.Heartbeat(place, beat - START, False), place)
        elif worker.fault == "dies":
            at(done, events.Failed(place, Unavailable("it died")), place)
        elif worker.fault == "no upload":
            at(done, events.UploadFailed(place, Unavailable("it refused")), place)
        elif worker.fault != "freezes":
            at(done, events.Heartbeat(place, worker.computes, True), place)

    def send(now, place, challenge):
        worker = workers[place]
        fault, digest = worker.fault, bool(challenge) and worker.knows_digests
        if fault == "freezes in download":
            at(now + PATIENCE, events.Failed(place, Unavailable("it fell silent")), place)
        elif fault in ("dies in download", "is malformed"):
            failure = events.Failed(place, DecodingFailed(fault), lied=fault == "is malformed")
            at(now + worker.sends, failure, place)
        else:
            lies = fault in ("lies", "lies in digest" if digest else "lies in answer")
            kind = answers.plotted if fault == "plots" else answers.false if lies else answers.true
            symbols = answers.digest(kind[place]) if digest else kind[place]
            at(now + worker.sends, events.Received(place, symbols, digest), place)

    at(START, events.Tick())
    at(START + 0.005, events.UploadsEnded())
    for place in range(len(workers)):
        if place not in liars:
            beat_after(START, place)
    while True:
        if not queue or machine.wake_at < queue[0][0]:
            now, place, event = machine.wake_at, None, events.Tick()
        else:
            now, _, place, event = heapq.heappop(queue)
        assert now - START <= LONGEST_SECONDS, "the round does not end"
        if place in dropped:
            continue
        if type(event) is events.Heartbeat and not event.ready:
            beat_after(now, place)
        busy.discard(place)
        for action in machine.step(event, now):
            kind = type(action)
            if kind is events.Fetch:
                assert action.worker not in busy | dropped, "a worker that cannot answer is asked"
                busy.add(action.worker)
                fetched.append((action.worker, bool(action.challenge)))
                send(now, *action)
            elif kind is events.Work:
                try:
                    result = action.function()
                except DecodingFailed as error:
                    result = error
                at(now + schedule.work_seconds, events.Worked(action, result))
            elif kind is events.Drop:
                dropped.add(action.worker)
            elif kind is events.GiveUp:
                if not isinstance(action.error, Error):
                    raise action.error
                return Outcome(now - START, None, action.error, False, liars, fetched)
            else:
                offered = action.candidate
                right = offered.rows[0].tolist() == answers.result
                if right or not schedule.verifies:
                    return Outcome(
                        now - START, offered, None, right, liars | offered.liars, fetched
                    )
                at(now + 0.001, events.Rejected())


def draw(seed):
    rng = random.Random(seed)
    dimension, byzantine = rng.choice([(1, 0), (2, 0), (3, 0), (2, 0), (1, 1), (2, 1), (2, 2)])
    count = min(dimension + 2 * byzantine + rng.choice([0, 1, 2, 2, 3]), 7)

    def seconds(usual):
        return usual * (1 + rng.random()) if rng.random() < 0.9 else 3 * rng.random() ** 3

    workers = [Worker("", seconds(0.01), seconds(0.001), rng.random() < 0.9) for _ in range(count)]
    for worker in workers:
        if rng.random() < 0.03:
            worker.stalled, worker.lagging_until = True, START + rng.choice([-1, 60])
    lying = rng.choice([0, 1, 1, byzantine, byzantine + 1])
    faults = [rng.choice(LIES) for _ in range(lying)]
    faults += [rng.choice(LOSSES) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
    for worker, fault in zip(rng.sample(workers, count), faults, strict=False):
        worker.fault = fault
        if fault in LIES and rng.random() < 0.5:
            worker.computes = 0.001  # A liar need not work.
    caught = {
        place for place, each in enumerate(workers) if each.fault in LIES and rng.random() < 0.1
    }
    return Schedule(
        workers,
        dimension,
        byzantine,
        systematic=dimension > 1 and rng.random() < 0.15,
        check=rng.random() < 0.9,
        by_digests=rng.random() < 0.5,
        verifies=rng.random() < 0.3,
        caught=caught,
        work_seconds=seconds(0.0005),
    )


def judge(schedule, outcome):
    """Hold an outcome to the promises of docs/checks.md, and say what kind it was."""
    faults = [worker.fault for worker in schedule.workers]
    lying = {place for place, fault in enumerate(faults) if fault in LIES}
    lost, byzantine = sum(fault in LOSSES for fault in faults), schedule.byzantine
    spare = len(faults) - schedule.dimension - 2 * byzantine - lost
    result = outcome.candidate
    confirmations = len(result.used | result.witnesses) - schedule.dimension if result else 0
    if len(lying) <= max(byzantine, 1):
        assert outcome.named <= lying, "an honest worker is named"
        assert outcome.right or confirmations <= 0, "a wrong result is confirmed"
    if len(lying) <= byzantine:
        assert outcome.right or not result, "a wrong result is accepted"
        assert result or spare < 0, "a round within its budget fails"
    elif not byzantine and len(lying) == 1 and schedule.check:
        patient = all(
            each.lagging_until < START and max(each.computes, each.sends) < 1
            for each in schedule.workers
        )
        if patient and spare >= 1 and not (spare == 1 and "is malformed" in faults):
            assert outcome.right or not result, "a lie passes though a spare worker was there"
        if patient and spare >= 2:
            assert outcome.right, "one liar is not corrected by two spare workers"
    if not result:
        return "failed"
    return (
        "wrong, past the budget" if not outcome.right else "corrected" if outcome.named else "right"
    )


def explore(seeds):
    kinds = Counter()
    for seed in seeds:
        try:
            kinds[judge(draw(seed), run(draw(seed)))] += 1
        except Exception as error:
            error.add_note(f"seed {seed}: {draw(seed)}")
            raise
    return kinds


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    start = time.perf_counter()
    print(dict(explore(range(first, first + count))), f"in {time.perf_counter() - start:.0f} s")
