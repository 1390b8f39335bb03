"""The encoding, the separator and the header of a text file."""

import re
import warnings
from collections.abc import Collection, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from torchipf.files.errors import FileError
from torchipf.files.sample import NUMBER, Row, Sample, first_lines, is_value
from torchipf.files.table import Header, name_key
from torchipf.files.text import ASK_ENCODING, BLANKS, UNDECODED, marked_encoding

# A comma or a blank may stand within a cell, so those two come last.
_SEPARATORS = "\t;|," + BLANKS
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
_MOMENT = re.compile(r"\S+ \d+:[\d:.]+$")  # One cell, although it has a blank.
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
    """The count of lines above the first step."""
    padded: bool
    """Whether rows end in blanks that stand for no cell."""


class _Candidate(NamedTuple):
    """A row that may be the header, with the positions at which it has the wanted names."""

    sample: Sample
    row: Row
    positions: list[int]
    score: tuple[int, ...]


def find_layout(path: Path, wanted: list[str], given: Dialect, codes: Collection[str]) -> Layout:
    """The layout that has the `wanted` names. `codes` are the user's words for a missing value."""
    encoding, samples, best = _decode(path, wanted, given)
    regular = max(samples, key=lambda each: each.fitting(each.width))
    if best and (given.header or _is_header(path, best, regular, wanted, codes)):
        sample, names, line = best.sample, best.row.cells, best.row.line
        if given.separator == BLANKS and best.row.is_comment and sample.counts_rows(len(names)):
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
    # Commas in a single column are as likely to part cells as to mark decimals.
    separator = sample.separator if len(names) > 1 else given.separator or ","
    padded = any(row.ends_in_blank and len(row.cells) == len(names) for row in sample.plain)
    return Layout(encoding, separator, names, line, preamble, padded)


def _decode(
    path: Path, wanted: list[str], given: Dialect
) -> tuple[str, list[Sample], _Candidate | None]:
    """The encoding, a sample for each separator, and the likeliest header among them."""

    def attempt(encoding: str) -> tuple[str, list[Sample], _Candidate | None]:
        lines = first_lines(path, encoding, given.header or 0)
        samples = [Sample(lines, separator) for separator in given.separator or _SEPARATORS]
        if not any(sample.rows for sample in samples):
            raise FileError(f"{path} is empty")
        return encoding, samples, _find_header(path, samples, wanted, given)

    marked = marked_encoding(path, given.encoding)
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
    path: Path, samples: list[Sample], wanted: list[str], given: Dialect
) -> _Candidate | None:
    """The row with most of the wanted names; of several, the one that fits the steps best."""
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


def _candidates(sample: Sample, wanted: list[str], given: Dialect) -> Iterator[_Candidate]:
    spellings = [(name_key(name), name_key(f"{name}_0")) for name in wanted]
    for row in (row for row in sample.rows if given.header in (None, row.line)):
        fitting = sample.fitting(len(row.cells))
        # Titles and names have blanks too, so those need rows that bear them out.
        is_phrase = sample.width < 2 or re.search("[,;|]", "".join(row.cells))
        if sample.separator == BLANKS and is_phrase and not (fitting or given.separator):
            continue
        # Only the first line may name its columns with numbers, as pandas does.
        any_name = given.header or (row.line == 1 and not row.is_comment)
        names = (
            (index, cell)
            for index, cell in enumerate(row.cells)
            if any_name or not NUMBER.fullmatch(cell.lstrip("#%/ "))
        )
        place = {key: index for index, cell in names if (key := name_key(cell))}
        found = (place.get(whole, place.get(numbered)) for whole, numbered in spellings)
        positions = [index for index in found if index is not None]
        is_plain = bool(positions) and not row.is_comment
        if place:
            score = len(positions), fitting, is_plain, len(place), row.has_separator
            yield _Candidate(sample, row, positions, score)


def _is_header(
    path: Path, best: _Candidate, regular: Sample, wanted: list[str], codes: Collection[str]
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
    numbers = [cell for cell in row.cells if is_value(cell)]
    doubt = (
        f"{path}, line {row.line} may be a header of numbers, or the first step. "
        f"Set header={row.line}, or {BY_POSITION}"
    )
    # A header may number its columns, as pandas does, but a first step may hold 0 and 1 too.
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


def _refuse_if_blanks_fit(path: Path, chosen: Sample, blanks: Sample) -> None:
    """Blanks may give other numbers just as well: "0,5 1,5", or two tabs in a row."""
    if blanks.fitting(blanks.width) >= max(chosen.fitting(chosen.width), 1):
        for step, rival in zip(chosen.steps, blanks.steps, strict=False):
            ours, theirs = _numbers(step), _numbers(rival)
            if theirs != ours and len(theirs) >= len(ours) and not any(map(_MOMENT.match, step)):
                raise _two_separators(path, chosen, blanks)


def _numbers(cells: list[str]) -> list[tuple[int, str]]:
    return [(index, cell) for index, cell in enumerate(cells) if NUMBER.fullmatch(cell)]


def _two_separators(path: Path, one: Sample, other: Sample) -> FileError:
    return FileError(
        f"{path} splits into columns in two ways. "
        f"Set separator={one.separator!r} or separator={other.separator!r}"
    )
