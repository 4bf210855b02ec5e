"""Finds the two places and the round trip in each row of a latency file."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cacd_bootstrap.demand_files.columns import DST, SRC, role_of, spec, words_in
from cacd_bootstrap.demand_files.guessing import holds_numbers
from cacd_bootstrap.demand_files.lists import header_in_comments
from cacd_bootstrap.demand_files.numbers import is_missing, is_number
from cacd_bootstrap.demand_files.table import Row, RowError, Table
from cacd_bootstrap.demand_files.tally import counted, name_key
from cacd_node.wire.names import quoted

HEADER = "src,dst,rtt_ms"

_ROUND_TRIP = {"rtt", "ms", "msec", "millis", "milliseconds", "latency", "ping", "delay", "trip"}
_OTHER_UNITS = {"s", "sec", "secs", "seconds", "us", "usec", "micros", "microseconds", "ns"}
_ONE_WAY = {"way", "oneway", "owd"}


class Entry(NamedTuple):
    number: int  # of its row
    src: str
    dst: str
    time: str


def entries(table: Table, notes: list[str]) -> Iterator[Entry]:
    return _of_matrix(table) if _is_matrix(table) else _of_list(table, notes)


def _is_matrix(table: Table) -> bool:
    top, *rest = table.sample
    across = {name_key(name) for name in top.cells[1 : top.width]}
    down = {name_key(row.cells[0]) for row in rest}
    return 1 < len(down) == len(rest) and down <= across


def _of_matrix(table: Table) -> Iterator[Entry]:
    """Cells may be empty, since one triangle says it all."""
    top = table.sample[0]
    for row in table.after(1):
        _check_width(row, top.width)
        for dst, cell in zip(top.cells[1 : top.width], row.cells[1:], strict=False):
            if cell not in ("", "-"):
                yield Entry(row.number, row.cells[0], dst, _bare(cell))


def _of_list(table: Table, notes: list[str]) -> Iterator[Entry]:
    header: Row | None = table.sample[0]
    if table.has_header or _is_header(table.sample[0]):
        table = table.after(1)
    else:
        header = header_in_comments(table)
    if header:
        width, columns = header.width, _named_columns(header, table, notes)
    else:
        width, columns = 3, _unnamed_columns(table)
        notes.append(f"found no header, and read column {columns[2] + 1} as milliseconds")
    for row in table:
        if not header or row.cells != header.cells:  # joined files repeat the header
            _check_width(row, width)
            src, dst, time = map(row.cell, columns)
            yield Entry(row.number, src, dst, _bare(time))


def _is_header(row: Row) -> bool:
    """A first row with a bad round trip must be reported, and not taken for the header."""
    has_values = any(is_number(_bare(cell)) or is_missing(cell) for cell in row.filled)
    is_known = any(role_of(cell) == SRC or words_in(cell) & _ROUND_TRIP for cell in row.filled)
    return is_known and not has_values


def _named_columns(header: Row, table: Table, notes: list[str]) -> Sequence[int]:
    headings = header.cells[: header.width]
    times = [index for index, each in enumerate(headings) if each.lower() == "rtt_ms"]
    times = times or [index for index, each in enumerate(headings) if words_in(each) & _ROUND_TRIP]
    if not times and len(headings) == 3:
        times = [_unnamed_columns(table)[2]]
        if table.delimiter:
            notes.append(f"read the column {quoted(headings[times[0]])} as milliseconds")
    ends = [index for index in range(len(headings)) if index not in times]
    if len(ends) > 2:
        ends = [index for index in ends if role_of(headings[index]) in (SRC, DST)]
    if (len(ends), len(times)) != (2, 1):
        raise RowError(
            header.number,
            f"the header {quoted(spec(headings))} does not settle what the columns hold: "
            f"call three of them {HEADER}",
        )
    heading = headings[times[0]]
    if words_in(heading) & (_OTHER_UNITS | _ONE_WAY):
        raise RowError(
            header.number,
            f"{quoted(heading)} is no round trip in milliseconds: convert it to rtt_ms",
        )
    return *ends, *times


def _unnamed_columns(table: Table) -> Sequence[int]:
    """Where places have numbers for names, the round trip comes last."""
    if table.width > 3:
        raise RowError(
            table.sample[0].number,
            f"there are {table.width} columns and no header: call three of them {HEADER}",
        )
    numeric = [index for index in range(3) if holds_numbers(list(map(_bare, table.column(index))))]
    time = numeric[0] if len(numeric) == 1 else 2
    return *(index for index in range(3) if index != time), time


def _check_width(row: Row, width: int) -> None:
    if row.width > width:
        raise RowError(row.number, f"it has {counted(row.width, 'cell')}, but should have {width}")


def _bare(cell: str) -> str:
    """Pages of latencies write the unit in every cell."""
    return cell.removesuffix("ms").rstrip() or cell
