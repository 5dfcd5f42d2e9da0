"""Python runs this at start. It ends a process that would import the wrong version of csacodes.

A process that has the right one leaves a file named after its pid, with the package's folder in it.

Release 0.1.0 lacks the lock in csacodes/syntax.py. Before Python 3.11.8 its source therefore fails
a job now and then, even for its own client, so its processes get a lock here. test_parser_race.py
shows how today's client fares when that failure comes.
"""

import ast
import importlib.util
import os
import sys
import threading
from pathlib import Path

found = Path(importlib.util.find_spec("csacodes").origin).parent
if found != Path(os.environ["COMPAT_PACKAGE"]):
    print(f"csacodes is {found}, not {os.environ['COMPAT_PACKAGE']}", file=sys.stderr, flush=True)
    os._exit(1)
Path(os.environ["COMPAT_WITNESSES"], str(os.getpid())).write_text(str(found))

if sys.version_info < (3, 11, 8) and not (found / "syntax.py").exists():
    parser_lock, parse = threading.RLock(), ast.parse

    def parse_in_turn(*arguments, **options):
        with parser_lock:
            return parse(*arguments, **options)

    ast.parse = parse_in_turn
