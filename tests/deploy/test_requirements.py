"""The list from which the image's dependencies are installed."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/image/requirements.py"
PROJECT = """
[project]
dependencies = ["numpy>=2"]
optional-dependencies = {a = ["one"], b = ["two"], all = ["csacodes[a,b]", "three"]}
"""


@pytest.mark.parametrize(
    ("extras", "status", "expected"),
    [
        ("", 0, ["numpy>=2"]),
        ("b,a", 0, ["numpy>=2", "two", "one"]),
        ("all", 0, ["numpy>=2", "one", "two", "three"]),
        ("c", 1, []),
    ],
)
def test_extras(tmp_path, extras, status, expected):
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    done = subprocess.run(
        [sys.executable, SCRIPT, extras], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.split()) == (status, expected)
