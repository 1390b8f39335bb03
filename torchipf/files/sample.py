"""The first rows of a text file, and what they show of its steps."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from torchipf.files.missing import WORDS
from torchipf.files.text import BLANKS, COMMENT, read_lines, split, untabbed

NUMBER = re.compile(r"[+\-−]?([.,]?\d+([.,'’]\d+)*\.?(e[+\-]?\d+)?|inf|nan)|true|false", re.I)

_NUMERAL = re.compile(r"[<>]?[\d\s.,'’eE+\-−]*\d")
_DATE = re.compile(r"\d+[-/.:]\d|\d+[- ]\w+[- ]\d|[a-z]{3,9} \d+, \d", re.I)
_LINES, _LINES_WITH_COMMENTS, _TYPICAL_ROWS = 100, 1000, 20


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    is_comment: bool
    has_separator: bool
    ends_in_blank: bool


class Sample:
    """The rows that are not empty, under one separator."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self.separator = separator
        self.rows = [row for row in _rows(lines, separator) if any(row.cells)]
        self.plain = [row for row in self.rows if not row.is_comment]
        # Titles and settings lie at the top, so the last rows show best what a step looks like.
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

    def is_step(self, row: Row, codes: Collection[str]) -> bool:
        """Whether the row has values, and no word where typical rows have values."""
        return any(map(is_value, row.cells)) and not self._labels(row, codes)

    def only_labels(self, row: Row, codes: Collection[str]) -> bool:
        """Whether the row is one of titles, names or units: it has nothing that a step has."""
        labels = self._labels(row, codes)
        # Among other units, a 1 is that of a ratio.
        cells = [cell for i, cell in enumerate(row.cells) if not (i and cell == "1" and labels > 1)]
        if any(is_value(c) or _NUMERAL.fullmatch(c) or c.lower() in codes for c in cells):
            return False
        steps = (step for step in self.steps if step is not row.cells)
        shared = (a for step in steps for a, b in zip(row.cells, step, strict=False) if a == b)
        return labels > 0 and not any(map(_is_word, shared))

    def _labels(self, row: Row, codes: Collection[str]) -> int:
        """How many words the row has in columns that hold values rather than words."""
        columns = zip_longest(*(s for s in self.steps if s is not row.cells), fillvalue="")
        return sum(
            sum(map(is_value, column)) > sum(_is_word(other, codes) for other in column)
            for cell, column in zip(row.cells, columns, strict=False)
            if _is_word(cell, codes)
        )


def first_lines(path: Path, encoding: str, beyond: int) -> list[str]:
    """The lines of a sample, which reaches past the line `beyond`."""
    lines, uncommented = [], 0
    for line in islice(read_lines(path, encoding), beyond + _LINES_WITH_COMMENTS):
        lines.append(line)
        uncommented += not COMMENT.match(line)
        if uncommented == beyond + _LINES:
            break
    return lines


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _DATE.match(cell))


def _is_word(cell: str, codes: Collection[str] = ()) -> bool:
    return not is_value(cell) and cell.lower() not in (*WORDS, *codes)


def _may_be_step(cells: list[str]) -> bool:
    """It has a value, and was not split at the blank that follows its true separator."""
    return any(map(is_value, cells)) and not cells[0].endswith((",", ";", "|"))


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """The row that starts on each line, so that a stray quote in a title hides no other."""
    lines = list(untabbed(lines, separator))
    for index, line in enumerate(lines):
        mark = COMMENT.match(line)
        content = line[mark.end() if mark else 0 :].strip(" \r\n")
        ends_in_blank = separator == BLANKS and line.rstrip("\r\n").endswith(" ")
        with suppress(csv.Error):  # Under the wrong separator, a long line is one oversized cell.
            reader = split([line] if mark else islice(lines, index, None), separator)
            cells = next(reader)[: -1 if ends_in_blank else None]
            if mark and (separator == BLANKS or len(cells) == 1):
                # NumPy writes a header as it was typed, whatever parts the columns below it.
                own = next((each for each in ";|," if each in content), BLANKS)
                cells = next(split(untabbed([content.strip()], own), own))
            cells = [cell.strip() for cell in cells]
            last_line = index + reader.line_num
            yield Row(index + 1, last_line, cells, bool(mark), separator in content, ends_in_blank)
