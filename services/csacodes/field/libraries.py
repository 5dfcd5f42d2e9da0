"""The builds of the compiled core: one library for each kind of CPU, and how to compile them.

Installing the package runs this file before the package exists, so it imports none of it.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
_PASSES = ("core.c", "cpu.c", "extent.c", "rounding.c")
_SOURCES = (*_PASSES, "bytes.c", "core.h", "instructions.h", "libraries.py")
# No option may let the compiler fuse or reorder arithmetic: the code counts on each rounding.
_FLAGS = (
    "-std=gnu11 -O2 -ftree-vectorize -fopenmp-simd -shared -fPIC -ffp-contract=off "
    "-fno-math-errno -fno-trapping-math"
)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_AVX2 = "-mavx2 -mfma" if _X86 else ""
_AVX512 = "-mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mprefer-vector-width=512"


class Build(NamedTuple):
    #: The least `cpu_level`, from cpu.c, that runs it.
    level: int
    flags: str
    multiplies_bytes: bool = False


#: The fastest last.
KERNELS = {"portable": Build(0, "")}
if _X86:
    KERNELS |= {
        "avx2": Build(1, _AVX2),
        "avx512": Build(2, _AVX512),
        "vnni": Build(3, f"{_AVX512} -mavx512vnni", multiplies_bytes=True),
        "amx": Build(4, f"{_AVX512} -DTILES", multiplies_bytes=True),
    }
#: For tests: the byte kernels, with plain C in place of their instructions.
MODELS = {
    "vnni-model": Build(int(_X86), f"{_AVX2} -DMODEL", multiplies_bytes=True),
    "amx-model": Build(int(_X86), f"{_AVX2} -DMODEL -DTILES", multiplies_bytes=True),
}
BUILDS = KERNELS | MODELS


@cache
def library_path(name: str) -> Path:
    """Its name has a digest of the source, so that one built from other source is never loaded."""
    source = b"".join((FOLDER / file).read_bytes() for file in _SOURCES)
    return FOLDER / f"core-{name}-{hashlib.sha256(source).hexdigest()[:12]}.so"


def find_compiler() -> list[str]:
    """The command that `CC` names, or else the system's; empty if there is none."""
    if sys.platform == "win32":
        return []
    found = [path for path in map(shutil.which, ("cc", "gcc", "clang")) if path]
    return shlex.split(os.environ.get("CC", "")) or found[:1]


def build(names: Sequence[str], flags: Sequence[str] = ()) -> list[Path]:
    """Compile the libraries that are missing. Returns those that now exist.

    The compiler prints why it fails for any other, as one that is older than AMX does.
    """
    compiler, current = find_compiler(), {library_path(name) for name in BUILDS}
    for outdated in set(FOLDER.glob("core-*.so")) - current:
        outdated.unlink()

    def compile_one(name: str) -> None:
        target, own = library_path(name), BUILDS[name]
        sources = (*_PASSES, "bytes.c") if own.multiplies_bytes else _PASSES
        # No process may load half a library.
        partial = target.with_suffix(f".{os.getpid()}")
        command = [*compiler, *_FLAGS.split(), *own.flags.split(), *flags, *sources, "-lm"]
        if subprocess.run([*command, "-o", str(partial)], cwd=FOLDER).returncode == 0:
            partial.replace(target)

    if compiler:
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            list(threads.map(compile_one, [n for n in names if not library_path(n).exists()]))
    return [library_path(name) for name in names if library_path(name).exists()]
