"""Reads a file into a Demand. It notes each assumption, and refuses what is ambiguous."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cacd_bootstrap.demand_files import limits
from cacd_bootstrap.demand_files.columns import MATRIX, Columns, is_header
from cacd_bootstrap.demand_files.delimited import split_text
from cacd_bootstrap.demand_files.json_tables import is_json, json_table
from cacd_bootstrap.demand_files.lists import read_list
from cacd_bootstrap.demand_files.matrices import find_matrix, read_matrix
from cacd_bootstrap.demand_files.numbers import WeightColumn, is_number
from cacd_bootstrap.demand_files.source import read_text
from cacd_bootstrap.demand_files.table import SPACES, Row, RowError, Table
from cacd_bootstrap.demand_files.tally import Tally, counted
from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import InvalidArgument
from cacd_node.wire.names import printable, quoted
from cacd_node.wire.stream import describe


class DemandFile(NamedTuple):
    demand: Demand
    notes: list[str]  # what was left out or assumed, one line each


def read_demand(path: Path | str, columns: str | None = None) -> DemandFile:
    """`columns` is the text of the flag --columns."""
    roles, decimal_mark = (None, None) if columns is None else Columns.parse(columns)
    notes: list[str] = []
    with opened_table(path, len(roles) if roles else None, notes) as table:
        if table.delimiter:
            table = without_titles(table, notes)
        tally = Tally(WeightColumn(table.delimiter, decimal_mark), notes)
        if roles in (None, (MATRIX,)) and (matrix := find_matrix(table, stated=bool(roles))):
            demand = read_matrix(matrix, tally, notes)
        else:
            demand = read_list(table, roles, tally, notes)
    return DemandFile(demand, [f"{printable(str(path))}: {note}" for note in notes])


@contextmanager
def opened_table(path: Path | str, width: int | None, notes: list[str]) -> Iterator[Table]:
    """Errors get the file and the line in front of them, those of the caller's block too."""
    shown, unit = printable(str(path)), "line"
    try:
        text = read_text(Path(path), notes)
        if is_json(text):
            table, unit = json_table(text, notes), "item"
        else:
            table = split_text(text, width)
        yield table
    except RowError as error:
        raise InvalidArgument(f"{shown}, {unit} {error.number}: {error}") from None
    except (OSError, InvalidArgument) as error:
        raise InvalidArgument(f"cannot read {shown}: {describe(error)}") from None


def without_titles(table: Table, notes: list[str]) -> Table:
    if table.width < 2:
        raise RowError(
            table.sample[0].number,
            "it has one column, but demand needs src,dst or src,dst,weight or node,weight",
        )
    if titles := _rows_above_header(table) or _leading_titles(table):
        first = quoted(" ".join(table.sample[0].filled))
        notes.append(f"skipped {counted(titles, 'title row')}, starting with {first}")
    return table.after(titles)


def _rows_above_header(table: Table) -> int:
    """Whatever stands above a header is a title, unless it looks like the rows below."""
    rows, width = table.sample, table.width
    for index, row in enumerate(rows[: limits.MAX_TITLE_ROWS + 1]):
        if row.width == width and is_header(row.filled):
            below = {_shape(other) for other in rows[index + 1 :]}
            alike = sum(_shape(other) in below for other in rows[:index])
            # Among spaces, a title such as "Traffic report 2024" has the shape of a row.
            return index if alike <= (table.delimiter == SPACES and width > 2) else 0
    return 0


def _shape(row: Row) -> tuple[bool, ...]:
    return tuple(map(is_number, row.filled))


def _leading_titles(table: Table) -> int:
    """Without a header to go by, a title must be unmistakable, or a broken row would be lost."""
    rows, width = table.sample, table.width
    for index, row in enumerate(rows[: min(limits.MAX_TITLE_ROWS, len(rows) - 1)]):
        alone = len(row.filled) == 1 and (len(row.cells) != width or not is_number(row.filled[0]))
        set_apart = row.width != width and rows[index + 1].number > row.number + 1
        sentence = table.delimiter == SPACES and row.width > width and not is_number(row.cells[-1])
        if not (alone or set_apart or sentence):
            return index
    return 0
