"""The floating-point mode that all arithmetic here counts on: round to nearest, keep subnormals.

Each thread has a mode, and a new thread may inherit that of its creator. A program can change it,
and so can a library that was built with -ffast-math, merely by being loaded.

The threads of BLAS keep the mode that they started in. So give BLAS only sums that are exact, or
that have room for twice the usual error.
"""

import contextlib
import ctypes
import functools
import math
import struct
import sys
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from csacodes.errors import InvalidInput

_P = ParamSpec("_P")
_T = TypeVar("_T")

# This module may itself be compiled and imported in any mode, so nothing here is rounded.
[_SUBNORMAL] = struct.unpack("<d", (1).to_bytes(8, "little"))
_STEP = math.ldexp(1, -52)
_QUARTER_STEP, _THREE_QUARTER_STEPS = _STEP / 4, 3 * _STEP / 4

_CANNOT_SET = (
    "this thread flushes tiny floats to zero or does not round to nearest, so results would be "
    "wrong, and csacodes cannot change that on this system; set the floating-point mode back to "
    "its default, or do not load the library that changed it, such as one built with -ffast-math"
)
_CHANGED = (
    "the floating-point mode was changed in the middle of this call, so its result could be wrong; "
    "a library built with -ffast-math does that as it is loaded, so import it before the call"
)


class _Posix:
    """The functions of <fenv.h>."""

    #: More than `fenv_t` takes on any system.
    _BYTES = 256

    def __init__(self) -> None:
        library = ctypes.CDLL(None)
        self._get, self._set = library.fegetenv, library.fesetenv
        #: FE_DFL_ENV: the address of a variable on macOS and the BSDs, and -1 in glibc and musl.
        self.default: object = ctypes.c_void_p(-1) if sys.platform == "linux" else None
        for name in ("_FE_DFL_ENV", "__fe_dfl_env"):
            with contextlib.suppress(ValueError):
                self.default = ctypes.byref(ctypes.c_char.in_dll(library, name))

    def get(self) -> object:
        mode = ctypes.create_string_buffer(self._BYTES)
        return None if self._get(mode) else mode

    def set(self, mode: object) -> None:
        if mode is not None:
            self._set(mode)


class _Windows:
    """The C runtime's control word, of which only the bits for subnormals and rounding are set."""

    _MASK = 0x03000300
    default: object = 0

    def __init__(self) -> None:
        self._control = ctypes.CDLL("ucrtbase")._controlfp

    def get(self) -> object:
        return self._control(0, 0)

    def set(self, mode: object) -> None:
        self._control(mode, self._MASK)


@functools.cache
def _controls() -> _Posix | _Windows | None:
    try:
        return _Windows() if sys.platform == "win32" else _Posix()
    except (OSError, AttributeError):
        return None


def _is_standard() -> bool:
    """Arithmetic shows the mode on any processor, and faster than a call into C would."""
    keeps_subnormals = _SUBNORMAL + _SUBNORMAL > 0.0
    return keeps_subnormals and (1.0 + _THREE_QUARTER_STEPS) - (1.0 + _QUARTER_STEP) == _STEP


def _set_standard() -> None:
    if controls := _controls():
        controls.set(controls.default)
    if not _is_standard():
        raise InvalidInput(_CANNOT_SET)


@contextlib.contextmanager
def mode_kept() -> Iterator[None]:
    """Put this thread's mode back after the block. It is for others' code, such as an import."""
    controls = _controls()
    before = controls.get() if controls else None
    try:
        yield
    finally:
        if controls:
            controls.set(before)


def standard_mode(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function run in the standard mode, and leave its caller's mode as it was.

    It raises InvalidInput if the mode cannot be set, or does not last until the function returns.
    """

    @functools.wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if not _is_standard():
            with mode_kept():
                _set_standard()
                return guarded(*args, **kwargs)
        try:
            result = function(*args, **kwargs)
        finally:
            if changed := not _is_standard():
                _set_standard()
        if changed:
            raise InvalidInput(_CHANGED)
        return result

    return guarded
