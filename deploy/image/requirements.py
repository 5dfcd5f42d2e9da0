"""Print what ./pyproject.toml requires, with the extras named as in "galois,scipy".

Installed apart from the package, the dependencies form a layer that outlives changes to the code.
"""

import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path


def of_extras(names: str, extras: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for name in names.replace(",", " ").split():
        if name not in extras:
            sys.exit(f"there is no extra {name!r}; there are {', '.join(extras)}")
        for requirement in extras[name]:
            if requirement.startswith("csacodes["):
                yield from of_extras(requirement.removeprefix("csacodes[").rstrip("]"), extras)
            else:
                yield requirement


if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    optional = of_extras(" ".join(sys.argv[1:]), project["optional-dependencies"])
    print(*project["dependencies"], *optional, sep="\n")
