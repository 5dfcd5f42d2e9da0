"""A table whose columns are refused one by one, so that a job may still use the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.files._cells import Kind, kind_of
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._layout import Layout
from csacodes.files._messages import ContentError, Reporter, column_of
from csacodes.files._table import Table
from csacodes.files._values import bad_cells, parse_values


def table_of(layout: Layout, decimal: str | None, report: Reporter) -> Table:
    """The values of a layout. Unless the read is lenient, the first fault is raised."""
    faults = dict(layout.faults) if report.lenient else {}
    if report.lenient:
        array = _sound_values(layout, faults, decimal, report)
    else:
        array = parse_values(layout.body, decimal, report)
    return Table(array, layout.columns, layout.rows, faults=faults, label_name=layout.label_name)


def _sound_values(
    layout: Layout, faults: dict[int, InvalidInput], decimal: str | None, report: Reporter
) -> NDArray[Any]:
    """The values, with zeros in each column that is in `faults` or is added to them."""
    places = {layout.body.column(place): place for place in range(layout.width)}
    searched = False
    while len(faults) < layout.width:
        body = _with_zeros(layout.body, layout.width, sorted(faults))
        try:
            return parse_values(body, decimal, report)
        except ContentError as error:
            found = [error] if searched else [error, *bad_cells(body, report)]
        # One search finds most faults. Without it, each would cost a reading of the file.
        searched = True
        for fault in found:
            faults.setdefault(places[column_of(fault) or 0], fault.with_traceback(None))
    raise faults[min(faults)]


def _with_zeros(body: Grid, width: int, columns: Sequence[int]) -> Grid:
    """`body` with every row `width` cells long, and 0 in the `columns`."""
    if not columns and all(row.count(SEPARATOR) + 1 == width for row in body.rows):
        return body

    def mended(row: str) -> str:
        cells = row.split(SEPARATOR)
        cells += [""] * (width - len(cells))
        for column in columns:
            cells[column] = "0"
        return SEPARATOR.join(cells)

    return replace(body, rows=body.rows.map(mended))


def header_alone(grid: Grid, report: Reporter) -> Table | None:
    """For a lenient read, the table with no rows that one row of names stands for."""
    # A .txt file of one line may be a note, whose words a source must not give out as names.
    if not report.lenient or len(grid.rows) != 1 or report.path.suffix.lower() == ".txt":
        return None
    names = grid.cells(0)
    kinds = set(map(kind_of, names))
    if Kind.NAME not in kinds or kinds & {Kind.NUMBER, Kind.BOOLEAN}:
        return None
    report.note("has a header and no rows")
    names = names if names[0] else names[1:]
    return Table(np.zeros((0, len(names)), np.int64), tuple(names))
