"""One-line messages that are safe to print, whatever a file or its name holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from csacodes.errors import InvalidInput

_LISTED_NAMES = 20


class ContentError(InvalidInput):
    """A file's content is refused, and the message quotes a cell.

    `redacted` is the same message without the cell, for those who must not see the data.
    """

    def __init__(self, message: str, redacted: str = "a file's content is refused") -> None:
        super().__init__(message)
        self.redacted = redacted


def quote(text: str | Path, limit: int = 40) -> str:
    """Shorten `text` in the middle, and escape its line breaks and control characters."""
    text = str(text)
    if len(text) > limit:
        text = f"{text[: limit // 2]}...{text[-(limit // 2) :]}"
    return repr(text)


def quote_all(names: Sequence[str]) -> str:
    return ", ".join([*map(quote, names[:_LISTED_NAMES]), *["..."] * (len(names) > _LISTED_NAMES)])


def quote_path(path: Path) -> str:
    return quote(path, 160)


@dataclass(frozen=True)
class Reporter:
    """Words the errors and notes about one file. Rows and columns count from 1."""

    path: Path
    sink: Callable[[str], None]
    #: The bytes that reading the file may hold in memory, if the caller sets a limit.
    memory: int | None = None

    @property
    def name(self) -> str:
        """The file's name without its folder, for messages that a source passes on as they are."""
        return quote(self.path.name, 160)

    def note(self, text: str) -> None:
        self.sink(f"{quote_path(self.path)}: {text}")

    def error(self, problem: str) -> InvalidInput:
        """An error whose `problem` holds nothing of any cell."""
        return InvalidInput(f"{quote_path(self.path)}: {problem}{self._scope(problem)}")

    def cell_error(self, row: int, column: int, cell: str, problem: str) -> ContentError:
        """An error about a cell, which is the subject of the phrase `problem`."""
        problem += self._scope(problem)
        place = f"{quote_path(self.path)}, row {row}, column {column}"
        redacted = f"{place}: the cell {problem}"
        return ContentError(f"{place}: {quote(cell)} {problem}" if cell else redacted, redacted)

    def _scope(self, problem: str) -> str:
        """A flag holds for every file, so the cure for this one could spoil another."""
        if "--" not in problem:
            return ""
        return f" (for this file alone, put {quote(self.path.name + ':', 160)} before the value)"
