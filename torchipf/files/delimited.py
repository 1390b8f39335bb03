"""CSV and TSV as people save them: the encoding, the separator, the header and the rows."""

import codecs
import csv
import re
from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchipf.files.errors import LIMITS, FileError, check_size
from torchipf.files.table import DATASET_MARK, Header, Selection, Table, quoted

_SEPARATORS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEADER_LINES = 100
_BLOCK_CELLS = 100_000
_UNDECODED = re.compile("[\udc80-\udcff]")
_ASK_ENCODING = "name the file's code page, such as encoding=cp1252, or save it as UTF-8"


class _Layout(NamedTuple):
    encoding: str
    separator: str
    header_line: int
    cells: list[str]
    names_found: int


def read_delimited(
    path: Path,
    selection: Selection,
    encoding: str | None,
    separator: str | None,
    empty_rows: str | None,
) -> Table:
    """Read the chosen columns as trimmed text, a block of rows at a time."""
    layout = _find_layout(path, selection.names or [DATASET_MARK], encoding, separator)
    selection = selection.resolve(Header(path, layout.cells))
    if selection.time or selection.sequence or selection.inputs:
        empty_rows = "skip"  # A step would have filled those columns.
    position = {name: index for index, name in enumerate(layout.cells)}
    chosen = [position[name] for name in selection.names]
    chunks: dict[str, list[pa.Array]] = {name: [] for name in selection.names}
    lines = array("q")
    with _open(path, layout.encoding) as file:
        rows = _steps(path, _rows(path, file, layout), layout, empty_rows)
        while block := _next_block(path, rows, chosen, lines):
            check_size(path, len(lines) * len(chosen), "values")
            for offset, column in enumerate(chunks.values()):
                column.append(block.take(np.arange(offset, len(block), len(chosen))))
    columns = {
        name: pa.chunked_array(chunks.pop(name), pa.large_string()).combine_chunks()
        for name in selection.names
    }
    return Table(path, selection, columns, lambda row: f"line {lines[row]}", layout.separator)


def _next_block(
    path: Path, rows: Iterator[tuple[int, list[str]]], chosen: list[int], lines: array
) -> pa.Array:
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
        bad = next(index for index, cell in enumerate(cells) if _UNDECODED.search(cell))
        line = lines[rows_before + bad // len(chosen)]
        raise FileError(
            f"{path}, line {line}: cannot decode {quoted(cells[bad])}; {_ASK_ENCODING}"
        ) from None


def _open(path: Path, encoding: str) -> TextIO:
    # Bytes that do not decode are kept: they matter only where a chosen column holds them.
    try:
        return path.open(encoding=encoding, errors="surrogateescape", newline="")
    except LookupError:
        raise FileError(f"encoding={encoding} is unknown; try utf-8, utf-16 or cp1252") from None


def _lines(path: Path, file: TextIO) -> Iterator[str]:
    limit = LIMITS["characters in a line"]
    try:
        while line := file.readline(limit + 1):
            if len(line) > limit:
                check_size(path, len(line), "characters in a line")
            yield line
    except UnicodeError:
        raise FileError(
            f"{path} is cut short, or is not {file.encoding}; {_ASK_ENCODING}"
        ) from None


def _marked_encoding(path: Path, given: str | None) -> str | None:
    """The encoding that a byte-order mark or UTF-16's zero bytes show, else the given one."""
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4 and start.count(0) < 1.1 * high_bytes.count(0):
            return encoding
    if 0 in start and not given:
        raise FileError(f"{path} is not a CSV, TSV, Parquet or NPZ file: it holds zero bytes")
    return given


def _find_layout(
    path: Path, wanted: list[str], encoding: str | None, separator: str | None
) -> _Layout:
    encoding = _marked_encoding(path, encoding)
    layout = _find_header(path, wanted, encoding or "utf-8", separator)
    if layout.names_found == len(wanted) or not _UNDECODED.search("".join(layout.cells)):
        return layout
    # A code page is no guess if it spells the very names that the user asked for.
    for code_page in () if encoding else _CODE_PAGES:
        other = _find_header(path, wanted, code_page, separator)
        if other.names_found == len(wanted):
            return other
    absent = next(name for name in wanted if not _holds(Header(path, layout.cells), name))
    if absent.isascii():
        return layout
    raise FileError(
        f"{path}, line {layout.header_line}: cannot decode the header to look for {absent!r}; "
        + _ASK_ENCODING
    )


def _holds(header: Header, name: str) -> bool:
    return name in header or f"{name}_0" in header


def _find_header(path: Path, wanted: list[str], encoding: str, separator: str | None) -> _Layout:
    """Among the first rows, under each separator, the one that holds most of the wanted names."""
    best, best_score = None, (0, 0)
    for candidate in separator or _SEPARATORS:
        with _open(path, encoding) as file:
            lines = islice(_lines(path, file), _HEADER_LINES)
            reader = csv.reader(lines, delimiter=candidate, skipinitialspace=True)
            try:
                for row in reader:
                    cells = [cell.strip() for cell in row]
                    # Only the first line may name its columns with numbers, as pandas does.
                    names = cells if reader.line_num == 1 else filter(_may_be_name, cells)
                    header = Header(path, names)
                    score = sum(_holds(header, name) for name in wanted), len(header.names)
                    if score > best_score:
                        best = _Layout(encoding, candidate, reader.line_num, cells, score[0])
                        best_score = score
            except csv.Error:
                continue  # Under the wrong separator, a long line is one oversized cell.
    if best is None:
        raise FileError(f"{path} is empty, or has no header in its first {_HEADER_LINES} lines")
    return best


def _may_be_name(cell: str) -> bool:
    return bool(cell.strip("0123456789.,+-eE")) or cell in ("e", "E")


def _rows(path: Path, file: TextIO, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with the line on which it starts."""
    lines = islice(_lines(path, file), layout.header_line, None)
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    line = layout.header_line + 1
    try:
        for row in reader:
            yield line, row
            line = layout.header_line + reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: a quote is not closed properly ({error})") from None


def _steps(
    path: Path, rows: Iterator[tuple[int, list[str]]], layout: _Layout, empty_rows: str | None
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are time steps, each checked against the header's width."""
    width = max(index for index, name in enumerate(layout.cells) if name) + 1
    doubtful_line = last = None
    for line, row in rows:
        if not (row and row[0].strip()) and not "".join(row).strip():
            if max(len(row), 1) < width or empty_rows == "skip":
                continue
            if empty_rows == "missing":
                yield line, [""] * width
            doubtful_line = doubtful_line or line
            continue
        if len(row) != width:
            if len(row) < width and row[0].startswith("#"):
                continue
            if len(row) < width or "".join(row[max(width, len(layout.cells)) :]).strip():
                raise FileError(
                    f"{path}, line {line}: {len(row)} cells, but the header on line "
                    f"{layout.header_line} has {width}. Repair the line, or, if "
                    f"{layout.separator!r} does not separate the columns, set separator"
                )
        if doubtful_line and empty_rows is None:
            raise FileError(
                f"{path}, line {doubtful_line}: this empty row may be a step with nothing "
                "observed, or no step. Set empty_rows=missing or empty_rows=skip"
            )
        last = line, row
        yield last
    if last and last[1][0].strip(" :").casefold() in ("total", "sum") and width > 1:
        raise FileError(f"{path}, line {last[0]}: this row is a total and no step; delete it")
