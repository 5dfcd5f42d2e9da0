"""One run: a cluster, its clients, the faults, and the summary that is written as it goes."""

import contextlib
import dataclasses
import json
import os
import queue
import secrets
import shutil
import subprocess
import sys
import threading
import time
import traceback
from collections import Counter
from pathlib import Path

import psutil

from tests.chaos.cluster import ROOT
from tests.link import ORDINARY, Link
from tests.soak import verdict
from tests.soak.containers import Containers
from tests.soak.data import SOURCES, write_data_sets
from tests.soak.faults import Saboteur
from tests.soak.processes import Processes
from tests.soak.records import HANG_SECONDS, Demands, Outcome
from tests.soak.watch import USERS, Gauges, Health

BACK_ENDS = {"processes": Processes, "containers": Containers}
#: So little memory cuts a small job into many rounds. A liar is soon asked again.
_USER_SETTINGS = {"memory": "2MiB", "quarantine": 1}
#: The far client has links that can be slowed, and the user service that is restarted.
_CLIENTS = {
    "near": {"user": "steady-user", "threads": 2, "long_threads": 0},
    "far": {"user": "user", "threads": 2, "long_threads": 1},
}
_WARM_UP_JOBS = 40
_PROGRESS_SECONDS = 30


@dataclasses.dataclass
class Settings:
    on: str = "processes"
    #: The run ends when it has had this many jobs within their budget, and this many faults.
    jobs: int = 1000
    faults: int = 30
    #: It also goes on until it has had a job with each of these tags.
    tags: tuple = ()
    seed: int = dataclasses.field(default_factory=lambda: secrets.randbits(31))
    tls: bool = False
    workers: int = 5
    #: The most seconds for which a wave of faults is held.
    longest: float = 16
    #: The run makes a folder of its own in this one, for its logs and its summary.
    out: Path = ROOT / ".cache/soak"


class ClientProcess:
    """It runs client.py, and puts each outcome into `inbox`."""

    def __init__(self, settings, log, inbox):
        with log.open("w") as errors:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "tests.soak.client", json.dumps(settings, default=str)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd=ROOT,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self.pid, self._name, self._heard = self._process.pid, settings["name"], time.monotonic()
        self._listener = threading.Thread(target=self._listen, args=(inbox,), daemon=True)
        self._listener.start()

    def _listen(self, inbox):
        for told in map(json.loads, self._process.stdout):
            self._heard = time.monotonic()
            inbox.put(Outcome(**told | {"demands": Demands(**told["demands"])}))

    def check(self):
        if self._process.poll():
            raise RuntimeError(f"the client {self._name} has died")
        if time.monotonic() > self._heard + 2 * HANG_SECONDS:
            raise RuntimeError(f"the client {self._name} has hung")

    def order(self, word):
        os.write(self._process.stdin.fileno(), f"{word}\n".encode())

    def finish(self):
        """Let it end its jobs and release its stored data. Returns whether it has."""
        self._process.stdin.close()
        self._listener.join(0.1)
        return not self._listener.is_alive() and self._process.poll() == 0

    def close(self):
        with self._process:
            self._process.kill()
            self._listener.join()


class Soak:
    def __init__(self, settings):
        self._settings, self._ledger, self._inbox = settings, verdict.Ledger(), queue.SimpleQueue()
        self._name = f"{settings.on}{'-tls' * settings.tls}-{settings.seed}"
        self._folder = settings.out.absolute() / self._name
        self._clients, self._problems, self._blamed = {}, [], set()
        self._saboteur = self._gauges = None
        self._state, self._start, self._told = "running", time.monotonic(), time.monotonic()
        #: Set it to end the run after the present wave.
        self.stop = threading.Event()

    def _say(self, text):
        print(f"[{self._name} {time.monotonic() - self._start:4.0f} s] {text}", flush=True)

    def _problem(self, text):
        self._problems.append(text)
        self._say(f"PROBLEM: {text}\n    seed {self._settings.seed}; logs in {self._folder}")

    def _span(self, each):
        """In the time of day, as the logs have it."""
        start = time.localtime(time.time() - time.monotonic() + each.start)
        return f"at {time.strftime('%H:%M:%S', start)} for {each.end - each.start:.1f} s"

    def _record(self, outcome):
        faults = self._saboteur.faults
        judged, excuse = verdict.judge(outcome, faults, self._settings.workers)
        met = verdict.in_force(faults, outcome.start, outcome.end)
        self._ledger.add(outcome, judged, excuse, met)
        if judged == "exact":
            return
        text = (
            f"job {outcome.label} {judged}, {self._span(outcome)}: {outcome.error} {outcome.detail}"
            f"\n    {', '.join(outcome.tags)}; {outcome.options}"
            f"\n    job id {outcome.job_id or 'unknown'}; checked by {outcome.checked or 'unknown'}"
            f"\n    {excuse or 'within its budget'}; {outcome.demands}\n    faults: "
            + ("; ".join(f"{f.kind} {f.target} {self._span(f)}" for f in met) or "none")
        )
        with (self._folder / "errors.txt").open("a") as file:
            print(text, file=file)
        if judged in verdict.FAILURES:
            self._problem(text)

    def _judge(self):
        """Between waves, when it is known how long each fault lasted, and who may be blamed."""
        while not self._inbox.empty():
            self._record(self._inbox.get())
        named = dict.fromkeys(self._health.accused, "a user service's status") | self._ledger.named
        for id in named.keys() - self._saboteur.guilty - self._blamed:
            self._blamed.add(id)
            self._problem(f"the honest worker {id} was named as a liar in {named[id]}")

    def _look(self):
        cluster, pids = self._cluster, [os.getpid(), *(c.pid for c in self._clients.values())]
        for name in (*USERS, *SOURCES, *cluster.workers):
            with contextlib.suppress(psutil.NoSuchProcess):
                pids.append(cluster.pid(name))
        self._gauges.look(self._ledger.within.total() + self._ledger.outside.total(), pids)

    def _wait_until(self, condition):
        while True:
            self._judge()
            self._tell_progress()
            for client in self._clients.values():
                client.check()
            if condition():
                return
            time.sleep(0.1)

    def _set_up(self, stack):
        settings, folder = self._settings, self._folder

        def link_to(address):
            return stack.enter_context(Link(address, buffer=ORDINARY))

        arguments = (write_data_sets(folder), settings.workers, settings.tls, _USER_SETTINGS)
        cluster = stack.enter_context(BACK_ENDS[settings.on](folder, link_to, *arguments))
        self._cluster, self._health = cluster, Health(cluster)
        stack.callback(self._health.close)
        self._health.settle()
        direct = {name: cluster.address(name) for name in (*USERS, *SOURCES)}
        far = {name: link_to(direct[name]) for name in ("user", *SOURCES)}
        self._saboteur = Saboteur(
            cluster, far.values(), self._clients, self._health, settings.seed, settings.longest
        )
        for name, addresses in ("near", direct), ("far", {n: far[n].address for n in far}):
            told = _CLIENTS[name] | {"name": name, "seed": settings.seed, "addresses": addresses}
            told |= {"tls": cluster.tls, "workers": settings.workers}
            self._clients[name] = ClientProcess(told, folder / f"client-{name}.log", self._inbox)
            stack.callback(self._clients[name].close)
        self._clients["far"].order("long")
        self._wait_until(lambda: self._ledger.tags["long"])
        self._wait_until(
            lambda: all(self._ledger.by_client[name] >= _WARM_UP_JOBS / 2 for name in self._clients)
        )
        lasting = {name: cluster.pid(name) for name in ("steady-user", "source-b")}
        lasting["worker"] = cluster.pid(cluster.workers[0])
        self._gauges = Gauges(lasting | {f"client-{n}": c.pid for n, c in self._clients.items()})
        self._look()

    @contextlib.contextmanager
    def _paced(self):
        """Let the clients rest while their jobs are ahead of the faults, or many would not count.

        A restart needs processor time too, and would otherwise take most of the run.
        """
        settings, saboteur, done = self._settings, self._saboteur, threading.Event()

        def pace():
            last = "work"
            while not done.wait(0.25):
                jobs = self._ledger.within["exact"] + self._inbox.qsize()
                ahead = jobs * settings.faults > settings.jobs * (len(saboteur.counted()) + 1)
                crowded = len(saboteur.harmed_workers()) > 1
                if (word := "rest" if ahead or crowded else "work") != last:
                    self._order(last := word)
            self._order("work")

        thread = threading.Thread(target=pace, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _order(self, word):
        for client in self._clients.values():
            client.order(word)

    def _play(self):
        """The faults keep pace with the jobs, so that they are spread over the whole run."""
        settings, ledger, saboteur = self._settings, self._ledger, self._saboteur

        def is_due():
            share = len(saboteur.counted()) / settings.faults
            return ledger.within.total() >= settings.jobs * share or self.stop.is_set()

        def is_complete():
            every_kind = set(settings.tags) <= ledger.tags.keys()
            return (ledger.within.total() >= settings.jobs and every_kind) or self.stop.is_set()

        with self._paced():
            while len(saboteur.counted()) < settings.faults and not self.stop.is_set():
                self._wait_until(is_due)
                saboteur.wave()
                self._look()
        while saboteur.liar_is_at_large():
            time.sleep(0.2)
            self._health.settle()  # It reads the user services' status.
        saboteur.dismiss()
        self._wait_until(is_complete)
        self._look()
        self._wait_until(lambda: all([client.finish() for client in self._clients.values()]))  # noqa: C419
        self._health.await_freed()

    def _tell_progress(self):
        if self._gauges and time.monotonic() > self._told + _PROGRESS_SECONDS:
            self._told = time.monotonic()
            self._look()
            self._say(headline(self._write_summary()))

    def _write_summary(self):
        ledger, saboteur, gauges = self._ledger, self._saboteur, self._gauges
        faults, guilty = (saboteur.counted(), saboteur.guilty) if saboteur else ([], set())
        memory = gauges.memory if gauges else {}
        named = {*ledger.named, *self._health.accused} if saboteur else set()
        summary = {
            "settings": dataclasses.asdict(self._settings) | {"out": str(self._folder)},
            "state": self._state,
            "seconds": round(time.monotonic() - self._start),
            "jobs": ledger.within.total(),
            "jobs_under_faults": ledger.under_faults,
            "faults": len(faults),
            **{failure: ledger.total(failure) for failure in verdict.FAILURES},
            "honest_workers_blamed": len(self._blamed),
            "liars": sum(fault.effect == "lying" for fault in faults),
            "liars_named": len(named & guilty),
            "outside_budget": ledger.outside,
            "excuses": ledger.excuses,
            "slowest_seconds": round(ledger.slowest, 1),
            "most_rounds": ledger.most_rounds,
            "cpu_ms_per_job": gauges and gauges.cpu_ms_per_job(),
            "memory_mib": {name: verdict.memory_trend(each) for name, each in memory.items()},
            "jobs_by_tag": ledger.tags,
            "jobs_by_check": ledger.checks,
            "jobs_by_fault": ledger.met,
            "faults_by_kind": Counter(fault.kind for fault in faults),
            "problems": self._problems,
        }
        for name, content in ("summary.json", summary), ("memory.json", memory):
            (self._folder / "draft").write_text(json.dumps(content, indent=1))
            (self._folder / "draft").replace(self._folder / name)
        return summary

    def run(self):
        """Returns the summary. The run has passed if that lists no problems."""
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir(parents=True)
        self._say(f"the logs and summary.json are in {self._folder}")
        try:
            with contextlib.ExitStack() as stack:
                self._set_up(stack)
                self._play()
            self._state = "stopped" if self.stop.is_set() else "finished"
        except Exception:
            self._state = "broken off"
            self._problem(f"the run broke off:\n{traceback.format_exc()}")
            if self._saboteur:
                self._judge()
        for name, trend in self._write_summary()["memory_mib"].items():
            if not trend["flat"]:
                self._problem(f"the memory of {name} is not flat: {trend}")
        summary = self._write_summary()
        self._say(f"{self._state}: {headline(summary)}")
        return summary


def headline(summary):
    outside, memory = Counter(summary["outside_budget"]), summary["memory_mib"]
    return (
        f"{summary['jobs']} jobs within budget ({summary['jobs_under_faults']} met a fault), "
        f"{summary['faults']} faults; "
        + ", ".join(f"{summary[each]} {each}" for each in verdict.FAILURES)
        + f", {summary['honest_workers_blamed']} blamed, {len(summary['problems'])} problems; "
        f"{outside.total()} outside ({outside['refused']} refused); "
        f"{summary['cpu_ms_per_job']} ms of CPU a job; MiB: "
        + ", ".join(f"{name} {m['first']:.0f} to {m['last']:.0f}" for name, m in memory.items())
    )
