"""Containers that stand for separate hosts, on a network with no way out."""

import os
import secrets

from tests.chaos.cluster import IMAGE, START_SECONDS


class Hosts:
    def __init__(self, engine):
        self._engine, self._containers = engine, []

    def __enter__(self):
        name = f"csachaos{secrets.token_hex(4)}"
        self.network = self._engine.networks.create(name, internal=True)
        return self

    def __exit__(self, *exception):
        for container in self._containers:
            container.remove(force=True)
        self.network.reload()
        for guest in self.network.containers:
            self.network.disconnect(guest)
        self.network.remove()

    def start(self, host, folder, arguments):
        """Run `csacodes` in `folder`, as its owner. The host sees no other files."""
        endpoint = self._engine.api.create_endpoint_config(aliases=[host])
        container = self._engine.containers.create(
            IMAGE,
            arguments,
            hostname=host,
            user=f"{os.getuid()}:{os.getgid()}",
            volumes=[f"{folder}:/host"],
            working_dir="/host",
            network=self.network.name,
            networking_config={self.network.name: endpoint},
            dns=["127.0.0.1"],
            cap_drop=["ALL"],
            init=True,
        )
        self._containers.append(container)
        container.start()
        return container

    def run(self, host, folder, arguments):
        """The exit status and the output."""
        container = self.start(host, folder, arguments)
        return container.wait(timeout=START_SECONDS)["StatusCode"], container.logs().decode()
