"""Seeded fuzzing: every case ends in a result or a `csacodes.Error`, in bounded time and memory.

FUZZ_SEED picks the cases, FUZZ_SCALE multiplies their number, and FUZZ_CASE runs one of them alone.
"""

import contextlib
import gc
import os
import random
import resource
import signal
import time
import tracemalloc
from collections import Counter

import psutil

import csacodes

SEED = os.environ.get("FUZZ_SEED", "2019")
SCALE = float(os.environ.get("FUZZ_SCALE", "1"))
ONLY_CASE = os.environ.get("FUZZ_CASE")

#: The limits of one case. Time is that of the processor, so other load does not count. It
#: includes the tracing of memory, which makes Python code several times slower.
SECONDS = 5.0
MEGABYTES = 64

# An allocation this far past the limit fails at once, before it can harm the machine.
_HEADROOM_BYTES = 4 << 30


class OverBudget(BaseException):
    """A case took too much. It is no `Exception`, so the code under test cannot swallow it."""


@contextlib.contextmanager
def _metered():
    """Trace allocations, cap the address space, and spare the collector all older objects."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if soft == resource.RLIM_INFINITY:
        cap = psutil.Process().memory_info().vms + _HEADROOM_BYTES
        with contextlib.suppress(ValueError):  # macOS refuses it.
            resource.setrlimit(resource.RLIMIT_AS, (cap, hard))
    gc.freeze()
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()
        gc.unfreeze()
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


@contextlib.contextmanager
def _within(seconds, megabytes):
    """Raise OverBudget if the block takes more. One that never ends is interrupted."""
    start, held = time.thread_time(), tracemalloc.get_traced_memory()[0]

    def check_time(*_):
        if time.thread_time() - start > seconds:
            raise OverBudget(f"it took over {seconds} s of processor time")

    tracemalloc.reset_peak()
    previous = signal.signal(signal.SIGPROF, check_time)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds / 10)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    check_time()
    if (peak := tracemalloc.get_traced_memory()[1] - held) > megabytes << 20:
        raise OverBudget(f"it took {peak >> 20} MB, and the limit is {megabytes}")


def _outcome(check, case):
    try:
        check(case)
    except csacodes.Error:
        return "refused"
    return "accepted"


def fuzz(count, make, check, *, seconds=SECONDS, megabytes=MEGABYTES):
    """Call `check(make(chance))` for `count` cases, each with a `random.Random` of its own.

    `check` may return or raise a `csacodes.Error`. Anything else fails the test, and so does a run
    whose cases are all accepted or all refused. Import late modules before, or the first case pays.
    """
    test = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
    numbers = [int(ONLY_CASE)] if ONLY_CASE else range(round(count * SCALE))
    outcomes = Counter()
    with _metered():
        for number in numbers:
            case = make(random.Random(f"{SEED} {number}"))
            try:
                with _within(seconds, megabytes):
                    outcomes[_outcome(check, case)] += 1
            except (Exception, OverBudget) as error:
                raise AssertionError(
                    f"{type(error).__name__}: {error!s:.500}\nin the case {case!r:.2000}\n"
                    f"replay: FUZZ_SEED={SEED} FUZZ_CASE={number} python -m pytest '{test}'"
                ) from error
    print(f"{test}: {outcomes['accepted']} accepted, {outcomes['refused']} refused")
    assert ONLY_CASE or len(outcomes) == 2, f"every case ended alike: {dict(outcomes)}"
