"""The release's examples and manual, run on today's package."""

import subprocess
import sys

import pytest

from tests.test_docs import RUNNERS, script

pytestmark = pytest.mark.timeout(300)

BLOCKS = [
    ("README.md", "python"),
    ("README.md", "bash"),
    ("docs/codes.md", "python"),
    ("docs/codes.md", "bash"),
    ("docs/command.md", "bash"),
    ("docs/dask.md", "python"),
    ("docs/library.md", "python"),
    ("docs/security.md", "bash"),
]
CLAIMS = {
    "demo": "ok     all 40,960 entries equal NumPy's",
    "regression": "The coefficients match numpy.linalg.lstsq.",
    "gradient_descent": "The weights match the plain run.",
}


def test_nothing_of_the_release_is_left_out(versions):
    root = versions["old"].root
    pages = [root / "README.md", *root.glob("docs/*.md")]
    found = [(page, language) for page in pages for language in RUNNERS if script(page, language)]
    assert set(found) == {(root / page, language) for page, language in BLOCKS}
    assert {path.stem for path in root.glob("examples/*.py")} == {*CLAIMS, "stubs_only"}


def test_a_process_with_the_wrong_version_does_not_start(versions):
    line = 'PYTHONPATH="$1:$PYTHONPATH" exec "$0" -c pass'
    command = ["bash", "-c", line, sys.executable, versions["new"].package.parent]
    with versions["old"].start(*command, stderr=subprocess.PIPE) as process:
        assert f"not {versions['old'].package}" in process.stderr.read()
    assert process.returncode == 1


@pytest.mark.parametrize(("page", "language"), BLOCKS)
def test_the_released_manual_runs(versions, page, language, tmp_path):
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
