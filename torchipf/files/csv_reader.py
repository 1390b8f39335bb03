"""Reading CSV and other delimited text. Below the header, each row with content is a time step."""

import csv
import warnings
from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchipf.files.csv_layout import (
    ASK_ENCODING,
    BY_POSITION,
    COMMENT,
    UNDECODED,
    Dialect,
    Layout,
    find_layout,
    read_lines,
    split,
    untabbed,
)
from torchipf.files.errors import FileError, check_size
from torchipf.files.table import DATASET_MARK, Header, Selection, Table, quoted

_BLOCK_CELLS = 100_000

Rows = Iterator[tuple[int, list[str]]]


def read_delimited(path: Path, selection: Selection, given: Dialect) -> Table:
    """Read the chosen columns as trimmed text, a block of rows at a time."""
    codes = {code for each in selection.missing.values() for code in each}
    layout = find_layout(path, selection.names or [DATASET_MARK], given, codes)
    selection = selection.resolve(Header(path, layout.names))
    position = {name: index for index, name in enumerate(layout.names)}
    chosen = [position[name] for name in selection.names]
    chunks: dict[str, list[pa.Array]] = {name: [] for name in selection.names}
    lines = array("q")
    rows = _steps(path, _uncommented(path, layout, selection), layout, selection, given.empty_rows)
    while block := _next_block(path, rows, chosen, lines):
        check_size(path, len(lines) * len(chosen), "values")
        for offset, column in enumerate(chunks.values()):
            column.append(block.take(np.arange(offset, len(block), len(chosen))))
    columns = {
        name: pa.chunked_array(chunks.pop(name), pa.large_string()).combine_chunks()
        for name in selection.names
    }
    return Table(path, selection, columns, lambda row: f"line {lines[row]}", layout.separator)


def _next_block(path: Path, rows: Rows, chosen: list[int], lines: array) -> pa.Array:
    """The chosen cells of the next rows, row after row. Their lines are added to `lines`."""
    # One flat list: keeping a list for each row would keep the garbage collector busy.
    cells: list[str] = []
    rows_before = len(lines)
    for line, row in islice(rows, max(_BLOCK_CELLS // len(chosen), 20)):
        lines.append(line)
        cells += [row[index] for index in chosen]
    try:
        return pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))
    except UnicodeError:
        bad = next(index for index, cell in enumerate(cells) if UNDECODED.search(cell))
        line = lines[rows_before + bad // len(chosen)]
        raise FileError(
            f"{path}, line {line}: cannot decode {quoted(cells[bad])}; {ASK_ENCODING}"
        ) from None


def _uncommented(path: Path, layout: Layout, selection: Selection) -> Rows:
    """The rows that are not comments. If there are none, the mark belongs to ids such as #1."""
    row_like = array("q")

    def is_row_like(line: str) -> bool:
        separators = line.count(layout.separator)
        return separators >= len(layout.names) - 1 and line.lstrip("#%/")[:1].isalnum()

    def note(number: int, comment: str) -> bool:
        if is_row_like(comment):
            row_like.append(number)
        return False

    has_rows, has_ids = False, selection.sequence == layout.names[0]
    for line, row in _rows(path, layout, keep=note):
        has_rows = has_rows or any(row)
        yield line, row
    if row_like and not has_rows:
        yield from _rows(path, layout, keep=lambda _, comment: is_row_like(comment))
    if row_like and has_rows == has_ids:
        warnings.warn(
            f"{path}, line {row_like[0]} may be a comment, or a row whose id starts with that "
            f"mark. It is {'skipped' if has_rows else 'read'}. Quotes around an id leave no doubt",
            stacklevel=7,
        )


def _rows(path: Path, layout: Layout, keep: Callable[[int, str], bool]) -> Rows:
    """The rows below the preamble, each with its first line, and the comments to `keep`."""
    start = 0

    def lines() -> Iterator[str]:
        nonlocal start
        every = untabbed(read_lines(path, layout.encoding), layout.separator)
        for number, line in islice(enumerate(every, 1), layout.preamble, None):
            # Within a quoted cell, no line is a comment.
            if start or not COMMENT.match(line) or keep(number, line):
                start = start or number
                yield line.rstrip() if layout.padded else line

    try:
        for row in split(lines(), layout.separator, strict=True):
            yield start, row
            start = 0
    except csv.Error as error:
        raise FileError(
            f"{path}, line {start}: a quote is not closed properly ({error}). "
            f"Repair the line, or, if {layout.separator!r} is not the separator, set separator"
        ) from None


def _steps(
    path: Path, rows: Rows, layout: Layout, selection: Selection, empty_rows: str | None
) -> Rows:
    """The rows that are time steps, each checked against the header's width."""
    if selection.time or selection.sequence:
        empty_rows = "skip"  # A time step would have filled those columns.
    width = max(index for index, name in enumerate(layout.names) if name) + 1
    doubtful_line = last = None
    for line, row in rows:
        if not (row and row[0].strip()) and not "".join(row).strip():
            if max(len(row), 1) < width or empty_rows == "skip":
                continue
            if empty_rows == "missing":
                yield line, [""] * width
            doubtful_line = doubtful_line or line
            continue
        if len(row) < width or (len(row) > width and "".join(row[len(layout.names) :]).strip()):
            raise _width_error(path, layout, line, len(row), width)
        if doubtful_line and empty_rows is None:
            doubt = (
                f"{path}, line {doubtful_line}: this empty row may be a time step with nothing "
                "observed, or no time step. Set empty_rows=missing or empty_rows=skip"
            )
            if not selection.inputs:
                raise FileError(doubt)
            warnings.warn(f"{doubt}. It has no inputs, so it is skipped", stacklevel=6)
            empty_rows = "skip"
        last = line, row
        yield last
    if last and last[1][0].strip(" :").casefold() in ("total", "sum") and width > 1:
        raise FileError(f"{path}, line {last[0]}: this row is a total, not a time step; delete it")


def _width_error(path: Path, layout: Layout, line: int, count: int, width: int) -> FileError:
    header = layout.header_line
    model = f"the header on line {header} has" if header else "most rows have"
    return FileError(
        f"{path}, line {line}: {count} cells, but {model} {width}. Repair the line, or, if "
        f"{layout.separator!r} does not separate the columns, set separator"
        + (f". If the header is at fault, set {BY_POSITION}" if header else "")
    )
