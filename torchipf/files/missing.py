"""Words and numbers that stand for a missing value."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchipf.files.table import Table

WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")

_NINES = [10**whole - 10**-places for whole in range(2, 8) for places in range(8 - whole)]
_OTHERS = [999.25, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1]
_USUAL_CODES = np.array(_NINES + _OTHERS, np.float32)
_HUGE = 1e20  # Fill values such as NetCDF's 9.97e36 start here.


def is_missing(cells: pa.Array, codes: Sequence[str] = ()) -> pa.Array:
    words = pa.array([*WORDS, *codes])
    return pc.or_(pc.is_in(pc.utf8_lower(cells), words), cells.is_null())


def without_codes(values: np.ndarray, codes: Sequence[str], stored: pa.DataType) -> np.ndarray:
    """NaN for each code that is a number, however the file spells it or rounds it."""
    precision = stored.to_pandas_dtype() if pa.types.is_floating(stored) else float
    for code in codes:
        with suppress(ValueError), np.errstate(over="ignore"):
            values = np.where(values == precision(code), np.nan, values)
    return values


def _is_usual(values: np.ndarray) -> np.ndarray:
    size = np.minimum(abs(values), _HUGE)
    return np.isin(size.astype(np.float32), _USUAL_CODES) | (size == _HUGE)


def warn_of_a_code(table: Table, name: str, values: np.ndarray, is_input: bool) -> None:
    """Warn of a value that lies far from all others, and is a usual code or keeps coming back."""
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
