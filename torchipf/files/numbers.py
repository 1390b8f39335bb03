"""Cells as float64: the decimal mark, and the words and numbers that mark a missing value."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchipf.files.table import Table, first, is_text, quoted

_IF_MISSING = "If it marks a missing value, set missing="
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_MARK = r"^[+\-−]?[1-9]\d{0,2}[.,]\d{3}$"


def _written_with(decimal: str) -> str:
    """The pattern of a number with this decimal mark, its thousands perhaps set apart."""
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]} '’\x{{a0}}\x{{202f}}]\d{{3}})+"
    return rf"^[+\-−]?(({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][+\-−]?\d+)?$"


def find_decimal(table: Table, names: list[str]) -> str:
    """The decimal mark that the columns' cells prove. 1,234 alone proves nothing."""
    columns = {name: table.columns[name] for name in names if is_text(table.columns[name])}
    has_comma = any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in columns.values())
    if not has_comma and table.separator != ";":
        return "."
    doubt = None
    for name, cells in columns.items():
        point, comma = (pc.match_substring_regex(cells, _written_with(mark)) for mark in ".,")
        if (row := first(pc.xor(point, comma))) is not None:
            return "." if point[row].as_py() else ","
        if (row := first(pc.match_substring_regex(cells, _EITHER_MARK))) is not None:
            doubt = doubt or (name, row)
    if doubt:
        raise table.error(*doubt, "may have decimals or thousands. Set decimal='.' or decimal=','")
    return "."


def plain_numerals(cells: pa.Array, decimal: str) -> pa.Array:
    """Respell the cells that are numbers as Python would; the others become null."""
    cells = pc.if_else(pc.match_substring_regex(cells, _written_with(decimal)), cells, None)
    cells = pc.replace_substring_regex(cells, rf"[^\deE\-−{decimal}]", "")
    return pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")


def to_numbers(table: Table, name: str, decimal: str, codes: Sequence[str] = ()) -> np.ndarray:
    """A column as float64, NaN where a cell is missing or holds one of the `codes`."""
    column = table.columns[name]
    if is_text(column):
        column = _parse(table, name, decimal, codes)
    elif pa.types.is_temporal(column.type) or "binary" in str(column.type):
        raise table.error(name, 0, f"is a {column.type}, not a number")
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    values = _without_codes(values, codes, column.type)
    if (row := first(np.isinf(values))) is not None:
        raise table.error(name, row, f"is infinite. {_IF_MISSING}{values[row]}")
    return values


def _parse(table: Table, name: str, decimal: str, codes: Sequence[str]) -> pa.Array:
    cells = table.columns[name]
    cells = pc.if_else(is_missing(cells, codes), None, cells)
    if decimal == ".":
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    for word, digit in (("true", "1"), ("false", "0")):
        cells = pc.if_else(pc.equal(pc.ascii_lower(cells), word), digit, cells)
    numerals = plain_numerals(cells, decimal)
    if (row := first(pc.and_(cells.is_valid(), numerals.is_null()))) is not None:
        problem = f"is not a number with decimal={quoted(decimal)}. {_IF_MISSING}"
        raise table.error(name, row, problem + quoted(cells[row]))
    return numerals.cast(pa.float64())


# Missing values

MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")

_NINES = [10**whole - 10**-places for whole in range(2, 8) for places in range(8 - whole)]
_OTHERS = [999.25, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1]
_USUAL_CODES = np.array(_NINES + _OTHERS, np.float32)
_HUGE = 1e20  # Fill values such as NetCDF's 9.97e36 start here.


def is_missing(cells: pa.Array, codes: Sequence[str] = ()) -> pa.Array:
    words = pa.array([*MISSING_WORDS, *codes])
    return pc.or_(pc.is_in(pc.utf8_lower(cells), words), cells.is_null())


def _without_codes(values: np.ndarray, codes: Sequence[str], stored: pa.DataType) -> np.ndarray:
    """NaN for each code that is a number, however the file spells it or rounds it."""
    precision = stored.to_pandas_dtype() if pa.types.is_floating(stored) else float
    for code in codes:
        with suppress(ValueError), np.errstate(over="ignore"):
            values = np.where(values == precision(code), np.nan, values)
    return values


def _is_usual(values: np.ndarray) -> np.ndarray:
    size = np.minimum(abs(values), _HUGE)
    return np.isin(size.astype(np.float32), _USUAL_CODES) | (size == _HUGE)


def warn_of_missing_code(table: Table, name: str, values: np.ndarray, is_input: bool) -> None:
    """Warn of a value that lies far from all others, and is a usual code or is repeated."""
    known = values[~np.isnan(values)]
    for code in (known.min(), known.max()) if len(known) else ():
        repeats, is_usual = known == code, _is_usual(code)
        if not is_usual and (is_input or repeats.sum() < 3):
            continue  # An input that is switched off would look like a code.
        others = known[~repeats & ~_is_usual(known)]
        if len(np.unique(others)) < (1 if is_usual else 10):
            continue
        span, gap = np.ptp(others / 2), abs(others / 2 - code / 2).min()
        is_likely = (gap > span or code < 0 <= others.min()) if is_usual else gap / 5 > span
        if is_likely:
            problem = (
                f"lies far from the other values, in {repeats.sum():,} of {len(values):,} rows. "
                f"If it marks a missing value, set missing={repr(float(code)).removesuffix('.0')}"
            )
            error = table.error(name, int((values == code).argmax()), problem)
            warnings.warn(str(error), stacklevel=4)
