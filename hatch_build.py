"""Put the compiled core in the wheel. Without a compiler, the wheel is pure Python."""

import os
import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CoreHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        module = runpy.run_path(str(Path(self.root, "services/csacodes/field/libraries.py")))
        libraries = module["build"](list(module["KERNELS"]))
        if not libraries:
            if os.environ.get("CC"):  # Whoever names a compiler wants the core.
                raise RuntimeError("the compiler in CC could not build the core")
            self.app.display_warning("No C compiler worked, so csacodes will use NumPy alone.")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"] += [path.relative_to(self.root).as_posix() for path in libraries]
