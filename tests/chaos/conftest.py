"""Without Docker or the image these tests fail. They never skip."""

import contextlib
from pathlib import Path

import docker
import pytest

from tests.chaos.cluster import COMPOSE, IMAGE


def pytest_collection_modifyitems(items):
    """Starting and removing a cluster counts towards the time of a test."""
    for item in items:
        if Path(__file__).parent in item.path.parents and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(400))


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=120)
        client.images.get(IMAGE)
        COMPOSE.stat()
    except (docker.errors.DockerException, OSError) as error:
        pytest.fail(f"these tests need Docker and `make chaos-setup`: {error}", pytrace=False)
    with contextlib.closing(client):
        yield client
