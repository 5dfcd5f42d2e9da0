"""The pytest plugin of a trial. It writes what happened as JSON, to the file MUTANT_REPORT."""

import importlib
import json
import os
from pathlib import Path

_report = {"collected": [], "phases": []}


def pytest_sessionstart():
    # The changed module may be one that only a service imports.
    _report["module"] = importlib.import_module(os.environ["MUTANT_MODULE"]).__file__


def pytest_itemcollected(item):
    _report["collected"].append(item.nodeid)


def pytest_runtest_logreport(report):
    crash = getattr(report.longrepr, "reprcrash", None)
    _report["phases"].append(
        {
            "test": report.nodeid,
            "when": report.when,
            "outcome": report.outcome,
            "message": crash.message if crash else "",
        }
    )


def pytest_sessionfinish():
    Path(os.environ["MUTANT_REPORT"]).write_text(json.dumps(_report))
