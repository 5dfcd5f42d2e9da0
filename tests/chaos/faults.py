"""Harm done to a container from outside. Each lands on entering its block, and heals on leaving."""

import contextlib

from docker.errors import APIError


@contextlib.contextmanager
def killed(cluster, container):
    container.kill()
    try:
        yield
    finally:
        container.wait()
        container.start()


@contextlib.contextmanager
def restarted(cluster, container):
    """It comes back at once, and has forgotten its tasks."""
    container.restart(timeout=0)
    yield


def _pause(container):
    """With cgroup v1, runc gives up on a process that waits for its turn on a core."""
    for tries_left in reversed(range(20)):
        try:
            return container.pause()
        except APIError as error:
            if "unable to freeze" not in str(error) or not tries_left:
                raise


@contextlib.contextmanager
def paused(cluster, container):
    _pause(container)
    try:
        yield
    finally:
        container.reload()
        if container.status == "paused":  # Unless it has been killed since.
            container.unpause()


@contextlib.contextmanager
def cut(cluster, container):
    """Its connections go silent, and it may come back at another address."""
    cluster.network.disconnect(container)
    try:
        yield
    finally:
        service = container.labels["com.docker.compose.service"]
        cluster.network.connect(container, aliases=[service])


@contextlib.contextmanager
def throttled(cluster, container, percent=1):
    """To that part of one core."""
    container.update(cpu_period=100_000, cpu_quota=1000 * percent)
    try:
        yield
    finally:
        container.update(cpu_quota=-1)


FAULTS = {fault.__name__: fault for fault in (killed, paused, cut, throttled, restarted)}
