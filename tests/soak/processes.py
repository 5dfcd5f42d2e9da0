"""The back end of local processes. containers.py has the same methods."""

import contextlib
import itertools
import os
import signal
import threading
import time

from csacodes.clusters.process import Process, start_all, stop_all
from csacodes.tls.certs import Authority
from tests.chaos.cluster import free_ports
from tests.soak.data import SOURCES
from tests.support import paused

#: A relay costs processor time, so only the last few workers have one.
_RELAYED_WORKERS = 2


class Processes:
    """Services go by their names, and workers by their ids."""

    #: The faults during which the user service does not list a worker at all.
    unlisting = ()

    def __init__(self, folder, link_to, data, workers, tls, user_settings):
        self._folder, self._link_to, self._secured = folder, link_to, tls
        self._data, self._count = data, workers
        self._user_flags = [f"--{flag}={value}" for flag, value in user_settings.items()]
        self._processes, self._relays, self._numbers = {}, {}, itertools.count()
        self._listing = folder / "workers"

    def __enter__(self):
        self.tls = self._certify("client", "client") if self._secured else None
        self.workers = [self._prepare_worker("") for _ in range(self._count)]
        for name in ("user", "steady-user"):
            self._prepare("user", name, f"--workers-file={self._listing}", *self._user_flags)
        for name, data in zip(SOURCES, self._data, strict=True):
            self._prepare("source", name, f"--data={data}", *[f"--name={name}-1"] * (not self.tls))
        try:
            start_all(list(self._processes.values()))
            for process in self._processes.values():
                process._await_address()
            for id in self.workers[-_RELAYED_WORKERS:]:
                self._relays[id] = self._link_to(self.address(id))
            self._list_workers()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        stop_all(self._processes.values())

    def _certify(self, role, name):
        Authority(self._folder / "certs").issue(role, name, self._folder / "certs" / name)
        return self._folder / "certs" / name

    def _prepare(self, role, name, *flags):
        flags = [*flags, f"--listen=127.0.0.1:{free_ports(1)[0]}"]
        if self.tls:
            flags.append(f"--tls={self._certify(role, name + '-1' * (role == 'source'))}")
        log = self._folder / f"{name}.log"
        self._processes[name] = Process(role, name, flags, log, start=False)

    def _prepare_worker(self, fault):
        id = f"worker-{next(self._numbers)}"
        store = self._folder / "stores" / id
        self._prepare("worker", id, f"--id={id}", f"--store={store}", f"--fault={fault}")
        return id

    def _list_workers(self):
        draft = self._listing.with_suffix(".new")
        ends = [self._relays.get(id) or self._processes[id] for id in self.workers]
        draft.write_text("\n".join(end.address for end in ends))
        draft.replace(self._listing)

    def address(self, name):
        return self._processes[name].address

    def pid(self, name):
        return self._processes[name].pid

    def crashed(self):
        return [name for name, process in self._processes.items() if not process.running]

    def can(self, harm, id):
        return harm not in ("cut", "slow_link") or id in self._relays

    def replace(self, id, fault):
        """Kill a worker for good. Returns the id of the new one, which has another address."""
        new = self._prepare_worker(fault)
        self._processes[new]._start()
        self._processes[new]._await_address()
        old = self._processes.pop(id)
        os.kill(old.pid, signal.SIGKILL)
        stop_all([old])
        if id in self._relays:
            self._relays[new] = self._link_to(self.address(new))
            self._relays.pop(id).close()
        self.workers[self.workers.index(id)] = new
        self._list_workers()
        return new

    @contextlib.contextmanager
    def _ended(self, name, number):
        process = self._processes[name]
        os.kill(process.pid, number)
        yield
        process.restart()

    def killed(self, name):
        return self._ended(name, signal.SIGKILL)

    def terminated(self, name):
        return self._ended(name, signal.SIGTERM)

    def frozen(self, id):
        return paused([self.pid(id)])

    def cut(self, id):
        return self._relays[id].limited(0)

    def slow_link(self, id, rate):
        return self._relays[id].limited(rate)

    @contextlib.contextmanager
    def throttled(self, id):
        """It runs for a fiftieth of the time."""
        done = threading.Event()

        def stutter():
            while not done.is_set():
                with paused([self.pid(id)]):
                    done.wait(0.245)
                time.sleep(0.005)

        thread = threading.Thread(target=stutter, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
