import pytest

from tests.compat.versions import ROOT, Version, unpack_release


@pytest.fixture(scope="session")
def versions(tmp_path_factory):
    """The release is "old", and this checkout is "new"."""
    roots = {"old": unpack_release(tmp_path_factory.mktemp("release")), "new": ROOT}
    return {age: Version(root, tmp_path_factory.mktemp(age)) for age, root in roots.items()}
