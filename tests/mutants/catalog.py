"""The list of faults: one TOML file in `faults/` for each topic, and one table for each fault."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "services" / "csacodes"


@dataclass(frozen=True)
class Mutant:
    #: "topic/fault".
    name: str
    #: What no longer holds once the fault is in.
    promise: str
    #: Within the package.
    file: str
    old: str
    new: str
    #: A node id. Without its parameters, it is enough that one of them fails.
    test: str

    @property
    def module(self):
        """For a file in C, it is the module that calls it."""
        return ".".join(("csacodes", *Path(self.file).with_suffix("").parts))

    def why_stale(self, collected):
        """Why the entry no longer applies, or None. `collected` are the ids of existing tests."""
        path = PACKAGE / self.file
        if not path.is_file() or not path.resolve().is_relative_to(PACKAGE.resolve()):
            return f"the package has no file {self.file}"
        if (count := path.read_text("utf-8").count(self.old)) != 1:
            return f"its text is in {self.file} {count} times, not once"
        if not any(self.is_tested_by(test) for test in collected):
            return f"there is no test {self.test}"
        return None

    def is_tested_by(self, test):
        return self.test in (test, test.partition("[")[0])


def load():
    return [
        Mutant(f"{path.stem}/{name}", **entry)
        for path in sorted(Path(__file__).with_name("faults").glob("*.toml"))
        for name, entry in tomllib.loads(path.read_text("utf-8")).items()
    ]
