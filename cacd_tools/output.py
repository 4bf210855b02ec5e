"""Results go to standard output and notes to standard error. Nothing printed drives a terminal."""

import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence

import click

from cacd_node.wire.names import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

_NUMBER = re.compile(r"-?[0-9][0-9,.]*%?")


def print_json(value: object) -> None:
    """The output is one line of ASCII."""
    print(json.dumps(value, allow_nan=False), flush=True)


def print_line(text: str = "") -> None:
    encoding = sys.stdout.encoding
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A row is never cut or wrapped, so that grep and awk work on it."""
    body = [[printable("-" if cell is None else str(cell)) for cell in row] for row in rows]
    columns = [_aligned(header, cells) for header, *cells in zip(headers, *body, strict=True)]
    for line in zip(*columns, strict=True):
        print_line("  ".join(line).rstrip())


def print_fields(fields: Mapping[str, object]) -> None:
    width = max(map(len, fields))
    for label, value in fields.items():
        print_line(f"{label:<{width}}  {'-' if value is None else value}")


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _aligned(header: str, cells: list[str]) -> list[str]:
    """Quantities line up on the right. A codeword is digits too, but is read from the left."""
    width = max(map(len, [header, *cells]))
    numeric = header.lower() != "codeword" and all(map(_NUMBER.fullmatch, cells))
    return [cell.rjust(width) if numeric else cell.ljust(width) for cell in (header, *cells)]
