"""The back end of containers, from docker-compose.yml. processes.py has the same methods."""

import contextlib
import json
import os
import shutil
import subprocess

import docker
import psutil

from tests.chaos import faults
from tests.chaos.cluster import START_SECONDS, UNWATCHED, Cluster, free_ports, worker_id
from tests.support import eventually


def _run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Containers:
    """Services go by their names, and workers by their ids."""

    #: A container that is not running, or is off the network, leaves Docker's DNS.
    unlisting = ("killed", "terminated", "cut")

    def __init__(self, folder, link_to, data, workers, tls, user_settings):
        self._folder, self._count = folder, workers
        self.tls = folder / "client" if tls else None
        files = ["deploy/compose.tls.yml", "tests/chaos/compose.tls.yml"] if tls else []
        self._cluster = Cluster(
            docker.from_env(timeout=120),
            [*files, UNWATCHED, "tests/soak/compose.yml"],
            CSACODES_SOURCE_A_DATA=data[0],
            CSACODES_SOURCE_B_DATA=data[1],
            **{f"SOAK_{flag.upper()}": value for flag, value in user_settings.items()},
        )
        self._ports = self._cluster.ports | {"steady-user": free_ports(1)[0]}
        self._containers = {}
        self._shapes_links = os.geteuid() == 0 and all(map(shutil.which, ("tc", "ip", "nsenter")))

    def __enter__(self):
        cluster = self._cluster
        try:
            cluster.scale(self._count)
            self._containers = {name: cluster.service(name) for name in cluster.ports}
            self.workers = [self._enrol(container) for container in cluster.workers()]
            publish = f"--publish=127.0.0.1:{self._ports['steady-user']}:7700"
            self._containers["steady-user"] = cluster.add("user", publish)
            if self.tls:
                eventually(lambda: b"listening" in self._containers["user"].logs(), START_SECONDS)
                cluster.compose("cp", "authority:/authority/client", self._folder)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        with contextlib.closing(self._cluster.engine), self._cluster:
            for name in self._containers:
                self._save_log(name)

    def _enrol(self, container):
        """With TLS, a worker's id is the name on its certificate."""
        id = container.name.removeprefix(f"{self._cluster.project}-")
        id = id if self.tls else worker_id(container)
        self._containers[id] = container
        return id

    def _save_log(self, name):
        (self._folder / f"{name}.log").write_bytes(self._containers[name].logs())

    def address(self, name):
        return f"127.0.0.1:{self._ports[name]}"

    def pid(self, name):
        """That of the service, which is the child of the container's init."""
        state = self._cluster.engine.api.inspect_container(self._containers[name].id)["State"]
        children = psutil.Process(state["Pid"]).children() if state["Pid"] else []
        if not children:
            raise psutil.NoSuchProcess(state["Pid"])
        return children[0].pid

    def crashed(self):
        running = {each["Id"] for each in self._cluster.engine.api.containers(quiet=True)}
        return [name for name, each in self._containers.items() if each.id not in running]

    def can(self, harm, id):
        return harm != "slow_link" or self._shapes_links

    def replace(self, id, fault):
        """Remove a worker for good. Returns the id of the new one, which may get its address."""
        self._containers[id].kill()
        self._save_log(id)
        self._containers.pop(id).remove(force=True, v=True)
        new = self._enrol(self._cluster.add_worker(fault))
        self.workers[self.workers.index(id)] = new
        return new

    def killed(self, name):
        return faults.killed(self._cluster, self._containers[name])

    @contextlib.contextmanager
    def terminated(self, name):
        self._containers[name].stop()
        yield
        self._containers[name].start()

    def frozen(self, id):
        return faults.paused(self._cluster, self._containers[id])

    def cut(self, id):
        return faults.cut(self._cluster, self._containers[id])

    def throttled(self, id):
        return faults.throttled(self._cluster, self._containers[id], 2)

    @contextlib.contextmanager
    def slow_link(self, id, rate):
        """A token bucket on each end of the container's own virtual cable."""
        inside = ("nsenter", "--net", "--target", str(self.pid(id)))
        [own] = json.loads(_run(*inside, "ip", "-json", "link", "show", "type", "veth"))
        cables = json.loads(_run("ip", "-json", "link", "show", "type", "veth"))
        [peer] = [each for each in cables if each["ifindex"] == own["link_index"]]
        bucket = ("tbf", "rate", f"{rate}bps", "burst", "8kb", "latency", "300ms")
        with contextlib.ExitStack() as undo:
            for place, end in ((inside, own), ((), peer)):
                _run(*place, "tc", "qdisc", "add", "dev", end["ifname"], "root", *bucket)
                undo.callback(_run, *place, "tc", "qdisc", "del", "dev", end["ifname"], "root")
            yield
