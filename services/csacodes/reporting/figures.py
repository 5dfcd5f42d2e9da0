"""What all pictures share. matplotlib is optional, so it is imported only to draw."""

import contextlib
import functools
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from csacodes.errors import InvalidInput

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE, RED, PINK = (
    "#0072B2",
    "#56B4E9",
    "#009E73",
    "#E69F00",
    "#D55E00",
    "#CC79A7",
)
GREY = "#666666"

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _figure_class() -> "type[Figure]":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InvalidInput("drawing needs matplotlib: pip install 'csacodes[plot]'") from None
    return Figure


def _refusal(path: str | os.PathLike[str], problem: str) -> InvalidInput:
    return InvalidInput(f"cannot write the picture {os.fspath(path)!r}: {problem}")


@contextlib.contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """A name for a draft, and the file beside it that `path` is or links to."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise _refusal(path, f"its extension must be one of {', '.join(_SUFFIXES)}")
    if "\0" in os.fspath(path):
        raise _refusal(path, "it is not a valid file name")
    try:
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise _refusal(path, "its folder does not exist; make it first")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise _refusal(path, "it is read-only or not a regular file; choose another name")
        with tempfile.TemporaryDirectory(prefix=".csacodes-", dir=target.parent) as folder:
            yield Path(folder, "draft"), target
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error}; choose another place") from None


def check_picture(path: str | os.PathLike[str]) -> None:
    """Raise InvalidInput now if a picture could not be drawn and saved at `path`."""
    with _draft(path):
        _figure_class()


def _render(figure: "Figure", format: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=format)
    return stream.getvalue()


def new_figure(width: float, height: float) -> "Figure":
    """A figure, sized in inches, of which pyplot knows nothing."""
    figure = _figure_class()(figsize=(width, height), dpi=100, layout="constrained")
    # Notebooks learn to show figures only when pyplot is first used.
    vars(figure)["_repr_png_"] = functools.partial(_render, figure, "png")
    return figure


def tidy(axes: "Axes") -> None:
    """A faint grid behind the data, and no box around it."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E4E4E4", linewidth=0.6)
    axes.set_axisbelow(True)


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write the picture whole or not at all, in the format that the extension names."""
    with _draft(path) as (draft, target):
        draft.write_bytes(_render(figure, Path(path).suffix[1:].lower()))
        draft.replace(target)
