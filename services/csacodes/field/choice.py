"""Which build of the compiled core this process uses, if any."""

import os
from functools import cache
from typing import NamedTuple

from csacodes.errors import InvalidInput
from csacodes.field.core import Core
from csacodes.field.known_answers import knows_its_answers
from csacodes.field.libraries import BUILDS, KERNELS
from csacodes.floatmode import standard_mode

KERNEL_VARIABLE = "CSACODES_KERNEL"
NUMPY = "numpy"
_NOT_BUILT = "is not built: install gcc or clang, and run `python -m csacodes.field.build`"


class Kernel(NamedTuple):
    #: None where NumPy does all the work.
    core: Core | None
    #: What to tell the user if this is not the kernel that the CPU should have.
    warning: str = ""

    @property
    def name(self) -> str:
        return self.core.name if self.core else NUMPY

    @property
    def multiplies_bytes(self) -> bool:
        return self.core is not None and self.core.multiplies_bytes


def runnable_builds() -> list[str]:
    """The kernels and models that this CPU can run. Raises OSError if the core is not built."""
    level = Core("portable").cpu_level()
    return [name for name, build in BUILDS.items() if build.level <= level]


def _load(name: str) -> Core | str:
    """The build, or what is wrong with it."""
    try:
        core = Core(name)
    except OSError:
        return f"the {name} kernel {_NOT_BUILT}"
    if name == "amx" and not core.ask_for_tiles():
        return "the operating system does not let this process use AMX"
    if not knows_its_answers(core):
        return f"the {name} kernel gave a wrong answer to a known question"
    return core


def _instead(core: Core | None, cause: str) -> Kernel:
    name = Kernel(core).name
    return Kernel(
        core,
        f"csacodes uses its {name} kernel, which is slower, because {cause}; "
        f"{KERNEL_VARIABLE}={name} turns this warning off",
    )


@standard_mode
def choose_kernel(asked: str) -> Kernel:
    """The build `asked` for, or if that is empty the fastest that works."""
    if asked == NUMPY:
        return Kernel(None)
    try:
        runnable = runnable_builds()
    except OSError:
        return _instead(None, f"the compiled core {_NOT_BUILT}")
    if asked and asked not in runnable:
        choices = ", ".join([NUMPY, *runnable])
        raise InvalidInput(f"{KERNEL_VARIABLE} is {asked!r:.40}, and here it can be {choices}")
    # On x86-64 the portable build calls a slow library function for each product.
    fast = list(KERNELS)[1:] or list(KERNELS)
    fastest_first = [each for each in reversed(fast) if each in runnable]
    candidates = [asked] if asked else fastest_first
    causes: list[str] = []
    for name in candidates:
        loaded = _load(name)
        if isinstance(loaded, Core):
            return _instead(loaded, causes[0]) if causes else Kernel(loaded)
        causes.append(loaded)
    return _instead(None, causes[0] if causes else "this CPU lacks AVX2")


@cache
def kernel() -> Kernel:
    return choose_kernel(os.environ.get(KERNEL_VARIABLE, ""))
