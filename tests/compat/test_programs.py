"""Each release's examples and manual, run on today's package."""

import shutil
import subprocess
import sys

import pytest

from tests.test_docs import RUNNERS, script

pytestmark = pytest.mark.timeout(300)

#: The pages that have blocks to run, by release and language.
PAGES = {
    "0.1.0": {"python": "README codes dask library", "bash": "README codes command security"},
    "0.2.0": {
        "python": "README arrays checks codes dask how-it-works library numbers recovery storage "
        "tutorial",
        "bash": "README certificates codes command kernels",
    },
}
BLOCKS = [
    (release, "README.md" if name == "README" else f"docs/{name}.md", language)
    for release, pages in PAGES.items()
    for language, names in pages.items()
    for name in names.split()
]
CLAIMS = {
    "demo": "ok     all 40,960 entries equal NumPy's",
    "regression": "The coefficients match numpy.linalg.lstsq.",
    "gradient_descent": "The weights match the plain run.",
}


def test_nothing_of_the_release_is_left_out(release, versions):
    root = versions["old"].root
    pages = [root / "README.md", *root.glob("docs/*.md")]
    found = [(page, language) for page in pages for language in RUNNERS if script(page, language)]
    listed = {(root / page, language) for each, page, language in BLOCKS if each == release}
    assert set(found) == listed
    assert {path.stem for path in root.glob("examples/*.py")} == {*CLAIMS, "stubs_only"}


def test_a_process_with_the_wrong_version_does_not_start(versions):
    line = 'PYTHONPATH="$1:$PYTHONPATH" exec "$0" -c pass'
    command = ["bash", "-c", line, sys.executable, versions["new"].package.parent]
    with versions["old"].start(*command, stderr=subprocess.PIPE) as process:
        assert f"not {versions['old'].package}" in process.stderr.read()
    assert process.returncode == 1


@pytest.mark.parametrize(("release", "page", "language"), BLOCKS)
def test_the_released_manual_runs(versions, page, language, tmp_path):
    if page == "docs/tutorial.md":  # It is run in a clone, and copies the sample tables.
        shutil.copytree(versions["old"].root / "deploy/data", tmp_path / "deploy/data")
    (tmp_path / "example").write_text(script(versions["old"].root / page, language), "utf-8")
    versions["new"].run(*RUNNERS[language], "example", cwd=tmp_path)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_released_example_gets_the_plain_result(versions, name, tmp_path):
    example = versions["old"].root / "examples" / f"{name}.py"
    assert CLAIMS[name] in versions["new"].run(sys.executable, example, cwd=tmp_path)


@pytest.mark.parametrize("stubs", ["old", "new"])
def test_the_released_stub_client_works_on_todays_services(versions, stubs, cluster, tmp_path):
    example = versions["old"].root / "examples" / "stubs_only.py"
    addresses = cluster.address, cluster.sources[0].address
    output = versions[stubs].run(sys.executable, example, *addresses, cwd=tmp_path)
    assert str(-1 * 7 + 5 * 8 + 9_000_000_000 * -8_000_000_000) in output
