"""One-line messages that are safe to print, whatever a file or its name holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from csacodes.errors import InvalidInput

_LISTED_NAMES = 20
_COLUMN = "_column"


class ContentError(InvalidInput):
    """The error for a cell that is refused. Its message gives the row, the column and the cell.

    Args:
        message: What is wrong, and the cure. It may quote the cell.
        redacted: The same without the cell. Nothing checks that it holds no data.

    Attributes:
        redacted: The message for those who must not see the data. A source sends only this one.

    Examples:
        >>> _ = Path("a.csv").write_text("1,2\\n3,4O\\n")
        >>> try:
        ...     read_array("a.csv")
        ... except ContentError as error:
        ...     print(error)
        ...     print(error.redacted)
        'a.csv', row 2, column 2: '4O' is not a number; correct it
        'a.csv', row 2, column 2: the cell is not a number; correct it
    """

    def __init__(self, message: str, redacted: str = "a file's content is refused") -> None:
        super().__init__(message)
        self.redacted = redacted


def column_of(error: InvalidInput) -> int | None:
    """The column of the file that an error is about, if it is about a cell."""
    return vars(error).get(_COLUMN)


def quote(text: str | Path, limit: int = 40) -> str:
    """Shorten `text` in the middle, and escape its line breaks and control characters."""
    text = str(text)
    if len(text) > limit:
        text = f"{text[: limit // 2]}...{text[-(limit // 2) :]}"
    return repr(text)


def quote_all(names: Sequence[str]) -> str:
    """A list of names, which is cut short if it is long."""
    quoted = [quote(name) for name in names[:_LISTED_NAMES]]
    if len(names) > _LISTED_NAMES:
        quoted.append("...")
    return ", ".join(quoted)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def ignore_note(line: str) -> None:
    """Take the notes of a caller who wants none."""


def quote_path(path: Path) -> str:
    """Write a path as the messages about files do: in quotes, on one line, and never very long.

    Args:
        path: Any path. Nothing checks that it exists.

    Returns:
        The text for a message.

    Examples:
        >>> print(quote_path(Path("a.csv")))
        'a.csv'
    """
    return quote(path, 160)


@dataclass(frozen=True)
class Reporter:
    """Words the errors and notes about one file. Rows and columns count from 1."""

    path: Path
    sink: Callable[[str], None] = ignore_note
    #: The bytes that reading the file may hold in memory, if the caller sets a limit.
    memory: int | None = None
    #: Whether a column that is refused goes into `Table.faults`, and the others are still read.
    lenient: bool = False

    @property
    def name(self) -> str:
        """The file's name without its folder, for messages that a source passes on as they are."""
        return quote(self.path.name, 160)

    def note(self, text: str) -> None:
        """Tell the caller of something that was skipped or assumed. `text` quotes no cell."""
        self.sink(f"{quote_path(self.path)}: {text}")

    def error(self, problem: str) -> InvalidInput:
        """An error whose `problem` holds nothing of any cell."""
        return InvalidInput(f"{quote_path(self.path)}: {problem}{self._scope(problem)}")

    def cell_error(self, row: int, column: int, cell: str, problem: str) -> ContentError:
        """An error about a cell, which is the subject of the phrase `problem`."""
        problem += self._scope(problem)
        place = f"{quote_path(self.path)}, row {row}, column {column}"
        redacted = f"{place}: the cell {problem}"
        error = ContentError(f"{place}: {quote(cell)} {problem}" if cell else redacted, redacted)
        vars(error)[_COLUMN] = column
        return error

    def _scope(self, problem: str) -> str:
        """How to keep a flag to this file: its cure could spoil the reading of another."""
        if "--" not in problem:
            return ""
        return f" (for this file alone, put {quote(self.path.name + ':', 160)} before the value)"
