"""How a text file is laid out: its encoding, its separator and its header.

`find_layout` splits a sample of the first lines with each likely separator, and looks there for the
row that has the wanted column names. Where two layouts fit equally well, it asks for an option.
"""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise, takewhile, zip_longest
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from torchipf.files.errors import LIMITS, FileError, check_size
from torchipf.files.formats import READABLE, open_bytes
from torchipf.files.numbers import MISSING_WORDS
from torchipf.files.table import Header, name_key

_BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""
COMMENT = re.compile(r"(?!#(N/?[AVD]|[A-Z/0]+[!?])([\s,;|]|$)) *(#+|%+|//)")
"""The mark that opens a comment. A spreadsheet's #N/A or #DIV/0! is a cell."""
UNDECODED = re.compile("[\udc80-\udcff]")
ASK_ENCODING = "name the file's code page, such as encoding=cp1252, or save it as UTF-8"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _marked_encoding(path: Path, given: str | None) -> str | None:
    """The encoding that a byte-order mark or UTF-16's zero bytes show, else the given one."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4 and start.count(0) < 1.1 * high_bytes.count(0):
            return encoding
    if 0 in start and not given:
        raise FileError(f"{path} is not a CSV file or other {READABLE}: it holds zero bytes")
    return given


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    """Bytes that do not decode are kept: they matter only where a chosen column holds them."""
    limit = LIMITS["characters in a line"]
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise FileError(f"encoding={encoding} is unknown; try utf-8, utf-16 or cp1252") from None
    try:
        with (
            open_bytes(path) as content,
            io.TextIOWrapper(content, encoding, "surrogateescape", newline="") as file,
        ):
            while line := file.readline(limit + 1):
                if len(line) > limit:
                    check_size(path, len(line), "characters in a line")
                yield line
    except UnicodeError:
        raise FileError(f"{path} is cut short, or is not {encoding}; {ASK_ENCODING}") from None


def untabbed(lines: Iterable[str], separator: str) -> Iterable[str]:
    """The lines with spaces for tabs, if both separate the columns."""
    return (line.replace("\t", " ") for line in lines) if separator == _BLANKS else lines


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """A `csv.reader`. As it skips the spaces that lead a cell, a run of them is one separator."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


# A sample of the first rows, which shows what a time step looks like

_NUMBER = re.compile(r"[+\-−]?([.,]?\d+([.,'’]\d+)*\.?(e[+\-]?\d+)?|inf|nan)|true|false", re.I)

_NUMERAL = re.compile(r"[<>]?[\d\s.,'’eE+\-−]*\d")
_DATE = re.compile(r"\d+[-/.:]\d|\d+[- ]\w+[- ]\d|[a-z]{3,9} \d+, \d", re.I)
_LINES, _LINES_WITH_COMMENTS, _TYPICAL_ROWS = 100, 1000, 20


class _Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    is_comment: bool
    has_separator: bool
    ends_in_blank: bool


class _Sample:
    """The rows that are not empty, under one separator. `steps` are typical rows of data."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self.separator = separator
        self.rows = [row for row in _rows(lines, separator) if any(row.cells)]
        self.plain = [row for row in self.rows if not row.is_comment]
        # Titles and settings lie at the top, so the last rows show best what the data look like.
        steps = (row.cells for row in reversed(self.plain) if _may_be_step(row.cells))
        self.steps = list(islice(steps, _TYPICAL_ROWS))
        self.width = mode(map(len, self.steps)) if self.steps else 0

    def fitting(self, width: int) -> int:
        """How many typical rows have that many cells. One cell shows nothing of the separator."""
        return sum(len(step) >= width > 1 and not any(step[width:]) for step in self.steps)

    def counts_rows(self, width: int) -> bool:
        """Whether typical rows have their own number in front of that many cells."""
        numbers = [int(step[0][:18]) if step[0].isdecimal() else -1 for step in self.steps]
        return self.width == width + 1 and {a - b for a, b in pairwise(numbers)} == {1}

    def is_step(self, row: _Row, codes: Collection[str]) -> bool:
        """Whether the row has values, and no word where typical rows have values."""
        return any(map(_is_value, row.cells)) and not self._labels(row, codes)

    def only_labels(self, row: _Row, codes: Collection[str]) -> bool:
        """Whether the row is one of titles, names or units: it has nothing that a time step has."""
        labels = self._labels(row, codes)
        # Among other units, a 1 is that of a ratio.
        cells = [cell for i, cell in enumerate(row.cells) if not (i and cell == "1" and labels > 1)]
        if any(_is_value(c) or _NUMERAL.fullmatch(c) or c.lower() in codes for c in cells):
            return False
        steps = (step for step in self.steps if step is not row.cells)
        shared = (a for step in steps for a, b in zip(row.cells, step, strict=False) if a == b)
        return labels > 0 and not any(map(_is_word, shared))

    def _labels(self, row: _Row, codes: Collection[str]) -> int:
        """How many words the row has in columns that hold values rather than words."""
        columns = zip_longest(*(s for s in self.steps if s is not row.cells), fillvalue="")
        return sum(
            sum(map(_is_value, column)) > sum(_is_word(other, codes) for other in column)
            for cell, column in zip(row.cells, columns, strict=False)
            if _is_word(cell, codes)
        )


def _first_lines(path: Path, encoding: str, beyond: int) -> list[str]:
    """The lines of a sample, which reaches past the line `beyond`."""
    lines, uncommented = [], 0
    for line in islice(read_lines(path, encoding), beyond + _LINES_WITH_COMMENTS):
        lines.append(line)
        uncommented += not COMMENT.match(line)
        if uncommented == beyond + _LINES:
            break
    return lines


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.match(cell))


def _is_word(cell: str, codes: Collection[str] = ()) -> bool:
    return not _is_value(cell) and cell.lower() not in (*MISSING_WORDS, *codes)


def _may_be_step(cells: list[str]) -> bool:
    """It has a value, and was not split at the blank that follows its true separator."""
    return any(map(_is_value, cells)) and not cells[0].endswith((",", ";", "|"))


def _rows(lines: list[str], separator: str) -> Iterator[_Row]:
    """The row that starts on each line, so that a stray quote in a title hides no other."""
    lines = list(untabbed(lines, separator))
    for index, line in enumerate(lines):
        mark = COMMENT.match(line)
        content = line[mark.end() if mark else 0 :].strip(" \r\n")
        ends_in_blank = separator == _BLANKS and line.rstrip("\r\n").endswith(" ")
        with suppress(csv.Error):  # Under the wrong separator, a long line is one oversized cell.
            reader = split([line] if mark else islice(lines, index, None), separator)
            cells = next(reader)[: -1 if ends_in_blank else None]
            if mark and (separator == _BLANKS or len(cells) == 1):
                # NumPy writes a header as it was typed, whatever separates the columns below it.
                own = next((each for each in ";|," if each in content), _BLANKS)
                cells = next(split(untabbed([content.strip()], own), own))
            cells = [cell.strip() for cell in cells]
            last_line = index + reader.line_num
            yield _Row(index + 1, last_line, cells, bool(mark), separator in content, ends_in_blank)


# Choosing the encoding, the separator and the header

# A comma or a blank may stand within a cell, so those two come last.
_SEPARATORS = "\t;|," + _BLANKS
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
_DATE_AND_CLOCK = re.compile(r"\S+ \d+:[\d:.]+$")  # One cell, although it has a blank.
_UNIT_ROWS = 3
BY_POSITION = "header=false, and choose columns by their position from 0"


class Dialect(NamedTuple):
    """What the user says of a text file. Whatever is None is found out."""

    encoding: str | None
    separator: str | None
    header: int | None
    empty_rows: str | None


class Layout(NamedTuple):
    encoding: str
    separator: str
    names: list[str]
    header_line: int | None
    preamble: int
    """The count of lines above the first time step."""
    padded: bool
    """Whether rows end in blanks that stand for no cell."""


class _Candidate(NamedTuple):
    """A row that may be the header, with the positions at which it has the wanted names."""

    sample: _Sample
    row: _Row
    positions: list[int]
    score: tuple[int, ...]


def find_layout(path: Path, wanted: list[str], given: Dialect, codes: Collection[str]) -> Layout:
    """The layout that has the `wanted` names. `codes` are the user's words for a missing value."""
    encoding, samples, best = _decode(path, wanted, given)
    regular = max(samples, key=lambda each: each.fitting(each.width))
    if best and (given.header or _is_header(path, best, regular, wanted, codes)):
        sample, names, line = best.sample, best.row.cells, best.row.line
        if given.separator == _BLANKS and best.row.is_comment and sample.counts_rows(len(names)):
            names = ["#", *names]
        preamble = best.row.last_line
        above_steps = [row for row in sample.plain if row.line > preamble][:_UNIT_ROWS]
    else:
        sample, line, preamble = regular, None, 0
        names, above_steps = list(map(str, range(sample.width or 1))), sample.plain
    if not line or (sample.separator == "\t" and samples[-1].width == len(names)):
        _refuse_if_blanks_fit(path, sample, samples[-1])
    for row in takewhile(lambda row: sample.only_labels(row, codes), above_steps):
        preamble = row.last_line
    # Commas in a single column are as likely to separate cells as to mark decimals.
    separator = sample.separator if len(names) > 1 else given.separator or ","
    padded = any(row.ends_in_blank and len(row.cells) == len(names) for row in sample.plain)
    return Layout(encoding, separator, names, line, preamble, padded)


def _decode(
    path: Path, wanted: list[str], given: Dialect
) -> tuple[str, list[_Sample], _Candidate | None]:
    """The encoding, a sample for each separator, and the likeliest header among them."""

    def attempt(encoding: str) -> tuple[str, list[_Sample], _Candidate | None]:
        lines = _first_lines(path, encoding, given.header or 0)
        samples = [_Sample(lines, separator) for separator in given.separator or _SEPARATORS]
        if not any(sample.rows for sample in samples):
            raise FileError(f"{path} is empty")
        return encoding, samples, _find_header(path, samples, wanted, given)

    marked = _marked_encoding(path, given.encoding)
    _, _, best = plain = attempt(marked or "utf-8")
    if not best or len(best.positions) == len(wanted):
        return plain
    undecoded = [row for row in best.sample.rows if UNDECODED.search("".join(row.cells))]
    # A code page is no guess if it spells the very names that the user asked for.
    for other in map(attempt, _CODE_PAGES if undecoded and not marked else ()):
        if other[2] and len(other[2].positions) == len(wanted):
            return other
    absent = (name for name in wanted if name not in Header(path, best.row.cells))
    if best.row in undecoded and not (name := next(absent, "")).isascii():
        raise FileError(
            f"{path}, line {best.row.line}: cannot decode the header to look for {name!r}; "
            + ASK_ENCODING
        )
    return plain


def _find_header(
    path: Path, samples: list[_Sample], wanted: list[str], given: Dialect
) -> _Candidate | None:
    """The row with most of the wanted names; of several, the one that fits the data best."""
    if given.header is False:
        return None
    candidates = [each for sample in samples for each in _candidates(sample, wanted, given)]
    if given.header and not candidates:
        raise FileError(f"header is {given.header}, but that line of {path} has no names")
    best = max(candidates, key=lambda each: each.score, default=None)
    if best and len(best.positions) == len(wanted):
        for other in candidates:
            if other.score == best.score and other.positions != best.positions:
                if other.row.line == best.row.line:
                    raise _two_separators(path, best.sample, other.sample)
                raise FileError(
                    f"{path}: either of two lines may name the columns. "
                    f"Set header={best.row.line} or header={other.row.line}"
                )
    return best


def _candidates(sample: _Sample, wanted: list[str], given: Dialect) -> Iterator[_Candidate]:
    spellings = [(name_key(name), name_key(f"{name}_0")) for name in wanted]
    for row in (row for row in sample.rows if given.header in (None, row.line)):
        fitting = sample.fitting(len(row.cells))
        # Titles and names have blanks too, so those need rows that confirm the split.
        is_phrase = sample.width < 2 or re.search("[,;|]", "".join(row.cells))
        if sample.separator == _BLANKS and is_phrase and not (fitting or given.separator):
            continue
        # Only the first line may name its columns with numbers, as pandas does.
        any_name = given.header or (row.line == 1 and not row.is_comment)
        names = (
            (index, cell)
            for index, cell in enumerate(row.cells)
            if any_name or not _NUMBER.fullmatch(cell.lstrip("#%/ "))
        )
        place = {key: index for index, cell in names if (key := name_key(cell))}
        found = (place.get(whole, place.get(numbered)) for whole, numbered in spellings)
        positions = [index for index in found if index is not None]
        is_plain = bool(positions) and not row.is_comment
        if place:
            score = len(positions), fitting, is_plain, len(place), row.has_separator
            yield _Candidate(sample, row, positions, score)


def _is_header(
    path: Path, best: _Candidate, regular: _Sample, wanted: list[str], codes: Collection[str]
) -> bool:
    """Whether the best row names the columns. If it does not, they go by position."""
    sample, row = best.sample, best.row
    are_numbers = all(map(str.isdecimal, wanted))
    may_be_positions = are_numbers and all(int(name[:9]) <= regular.width for name in wanted)
    if len(best.positions) < len(wanted):
        starts_with_step = regular.plain and regular.is_step(regular.plain[0], codes)
        if are_numbers and starts_with_step:
            return False
        if may_be_positions or (starts_with_step and not (best.positions or row.is_comment)):
            raise FileError(f"{path} has no header that names {wanted[0]!r}. Set {BY_POSITION}")
        return True
    if not (may_be_positions and sample.is_step(row, codes)):
        return True
    numbers = [cell for cell in row.cells if _is_value(cell)]
    doubt = (
        f"{path}, line {row.line} may be a header of numbers, or the first time step. "
        f"Set header={row.line}, or {BY_POSITION}"
    )
    # A header may number its columns, as pandas does, but the data may hold 0 and 1 too.
    first_column = [each.cells[0] for each in sample.plain[:3]]
    if first_column[:2] == ["", "0"]:  # pandas' index
        return True
    if numbers == ["1"] or not _counts(numbers) or _counts(first_column, least=3):
        raise FileError(doubt)
    warnings.warn(f"{doubt}. It is read as a header", stacklevel=6)
    return True


def _counts(cells: list[str], least: int = 1) -> bool:
    """Whether the cells count up from 0 or 1."""
    counting = list(map(str, range(len(cells) + 1)))
    return len(cells) >= least and cells in (counting[:-1], counting[1:])


def _refuse_if_blanks_fit(path: Path, chosen: _Sample, blanks: _Sample) -> None:
    """Blanks may give other numbers just as well: "0,5 1,5", or two tabs in a row."""
    if blanks.fitting(blanks.width) >= max(chosen.fitting(chosen.width), 1):
        for step, rival in zip(chosen.steps, blanks.steps, strict=False):
            ours, theirs = _numbers(step), _numbers(rival)
            if (
                theirs != ours
                and len(theirs) >= len(ours)
                and not any(map(_DATE_AND_CLOCK.match, step))
            ):
                raise _two_separators(path, chosen, blanks)


def _numbers(cells: list[str]) -> list[tuple[int, str]]:
    return [(index, cell) for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]


def _two_separators(path: Path, one: _Sample, other: _Sample) -> FileError:
    return FileError(
        f"{path} splits into columns in two ways. "
        f"Set separator={one.separator!r} or separator={other.separator!r}"
    )
