"""Random faults under steady load, never more at once than the jobs allow for.

The seed fixes the jobs and the faults, but not how they interleave.
"""

import contextlib
import os
import random
import secrets
import time
from collections import Counter

import psutil
import pytest

from tests.chaos.cluster import resident_mib, running, worker_id
from tests.chaos.faults import FAULTS
from tests.chaos.traffic import Load, save_pair
from tests.chaos.verdict import Ledger
from tests.support import DATA

JOBS = int(os.environ.get("SOAK_JOBS", 100))
STRIKES = int(os.environ.get("SOAK_FAULTS", 10))
SEED = int(os.environ.get("SOAK_SEED") or secrets.randbits(32))
SECONDS = 300 + JOBS + 15 * STRIKES
BUDGET = {"byzantine": 1, "stragglers": 2}
LIES = ("corrupt", "corrupt-one", "collude", "malformed")
WARM_UP_JOBS = 40
MAX_GROWTH_MIB = 64


class Saboteur:
    """Keeps one liar in the cluster, and harms the other workers in waves."""

    def __init__(self, cluster, targets):
        self._cluster, self._targets, self._random = cluster, targets, random.Random(SEED)
        self.strikes, self.guilty = Counter(), set()
        self._hire()

    def _hire(self):
        kind = self._random.choice(LIES)
        self._liar = self._cluster.add_worker(kind)
        self.guilty.add(worker_id(self._liar))
        self.strikes[kind] += 1

    def wave(self, load):
        choose = self._random
        if choose.random() < 0.15:
            self._liar.remove(force=True)
            self._cluster.settle()
            load.turn_over()
            self._hire()
        else:
            with contextlib.ExitStack() as harm:
                for victim in choose.sample(self._targets, choose.randint(1, BUDGET["stragglers"])):
                    kind = choose.choice(list(FAULTS))
                    harm.enter_context(FAULTS[kind](self._cluster, victim))
                    self.strikes[kind] += 1
                time.sleep(choose.uniform(0, 2))
                load.turn_over()
        self._cluster.settle()
        load.turn_over()  # So that no job meets the faults of two waves.


@pytest.mark.timeout(SECONDS + 300)
def test_soak(engine, tmp_path, capsys):
    def say(line):
        with capsys.disabled():
            print(f"\n{line}", flush=True)

    def memory():
        sizes = {name: resident_mib(container) for name, container in watched.items()}
        return sizes | {"client": psutil.Process().memory_info().rss / 2**20}

    say(f"SOAK_SEED={SEED}")
    held, ledger = (DATA["a"], DATA["b"]), Ledger()
    with running(engine, 8, CSACODES_QUARANTINE=0, **save_pair(tmp_path, *held)) as cluster:
        # One worker is never restarted, so that a leak in it would show.
        spared, *targets = cluster.workers()
        watched = {name: cluster.service(name) for name in cluster.ports} | {"worker": spared}
        saboteur = Saboteur(cluster, targets)
        cluster.settle()
        start = time.monotonic()
        with Load(cluster, ledger.record, SEED, held, SECONDS, pause=0.05, **BUDGET) as load:
            load.turn_over(WARM_UP_JOBS)
            before = memory()
            while ledger.verdicts.total() < JOBS or saboteur.strikes.total() < STRIKES:
                assert time.monotonic() < start + SECONDS, f"out of time: {ledger.verdicts}"
                saboteur.wave(load)
        cluster.assert_freed()
        after = memory()
    counts = {kind: ledger.verdicts[kind] for kind in ("exact", "wrong", "hung", "failed")}
    say(
        f"{ledger.verdicts.total()} jobs in {time.monotonic() - start:.0f} s: {counts}; "
        f"the slowest took {ledger.slowest:.1f} s\n"
        f"{saboteur.strikes.total()} faults: {dict(saboteur.strikes)}\n"
        f"named {len(ledger.named & saboteur.guilty)} of {len(saboteur.guilty)} liars and "
        f"{len(ledger.named - saboteur.guilty)} honest workers\n"
        + ", ".join(f"{name} {before[name]:.0f} to {after[name]:.0f} MiB" for name in before)
    )
    ledger.assert_clean(saboteur.guilty)
    assert ledger.named
    assert max(after[name] - before[name] for name in before) < MAX_GROWTH_MIB
