import functools

import pytest

from tests.compat.versions import RELEASES, ROOT, Version, unpack_release


@pytest.fixture(scope="session")
def beside(tmp_path_factory):
    """Gives the two versions for a release: that release is "old", and this checkout is "new"."""

    @functools.cache
    def versions(release):
        roots = {"old": unpack_release(release, tmp_path_factory.mktemp("release")), "new": ROOT}
        return {age: Version(root, tmp_path_factory.mktemp(age)) for age, root in roots.items()}

    return versions


@pytest.fixture(params=RELEASES)
def release(request):
    """Each release in turn, unless the test names its own with `parametrize`."""
    return request.param


@pytest.fixture
def versions(beside, release):
    return beside(release)
