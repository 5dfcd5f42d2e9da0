"""Python runs this at start. It ends a process that would import the wrong version of csacodes.

A process that has the right one leaves a file named after its pid, with the package's folder in it.
"""

import importlib.util
import os
import sys
from pathlib import Path

found = Path(importlib.util.find_spec("csacodes").origin).parent
if found != Path(os.environ["COMPAT_PACKAGE"]):
    print(f"csacodes is {found}, not {os.environ['COMPAT_PACKAGE']}", file=sys.stderr, flush=True)
    os._exit(1)
Path(os.environ["COMPAT_WITNESSES"], str(os.getpid())).write_text(str(found))
