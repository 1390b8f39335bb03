"""Numeric, epoch and date times, and the intervals `dt` between them."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchipf.files.errors import FileError
from torchipf.files.numbers import is_missing, plain_numerals, to_numbers
from torchipf.files.table import Table, first, is_text, quoted

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAYS = (
    *("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
)
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
_FORMATS = (
    "ISO8601",
    *_DAYS,
    *(f"%Y-%m-%d {clock}" for clock in _CLOCKS[-2:]),
    *(f"{day} {clock}{zone}" for day in _DAYS for clock in _CLOCKS for zone in ("", "%z")),
    *_CLOCKS,
)
_PACKED_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?$"
_EPOCH = 1e8  # Above this, float64 differences of fractional times lose digits that matter.
_LATEST = np.finfo(float).max / 2  # So that no difference overflows.
_SPREADSHEET_EXPONENT = r"^\d([.,]\d{1,5})?E\+\d\d$"
_ZONE = r"\d:\d\d.*(Z|UTC|[+-]\d\d(:?\d\d)?)$"


class Times(NamedTuple):
    """A time column: `ticks / scale` is in the column's own unit, or in seconds for dates."""

    ticks: np.ndarray
    """int64 for dates and epoch times, so that their differences are exact."""
    scale: int
    labels: dict[str, pa.Array]
    """The columns to write back."""


def read_times(table: Table, decimal: str, date_format: str | None) -> Times:
    """Read a column as numbers if its first cell is one. Any other, or several, hold dates."""
    columns = {name: table.columns[name] for name in table.selection.time}
    for name, column in columns.items():
        absent = is_missing(column) if is_text(column) else column.is_null(nan_is_null=True)
        table.refuse(name, absent, "is no time, and every row needs one")
    table, name = _joined(table)
    column = table.columns[name]
    if len(columns) > 1 and date_format in (None, "number"):
        problem = "is not a date and then a clock time. Set date_format, such as '%Y %m %d %H'"
        table.refuse(name, pc.invert(pc.match_substring_regex(column, r" \d+:\d")), problem)
        return _from_temporal(_parse_dates(table, name, _FORMATS), columns)
    if pa.types.is_temporal(column.type):
        return _from_temporal(column, columns)
    if date_format not in (None, "number"):
        return _from_temporal(_parse_dates(table, name, (date_format,)), columns)
    if is_text(column):
        if not plain_numerals(column[:1], decimal)[0].is_valid and date_format is None:
            return _from_temporal(_parse_dates(table, name, _FORMATS), columns)
        numerals = plain_numerals(column, decimal)
        table.refuse(name, numerals.is_null(), f"is not a number with decimal={decimal!r}")
        column = numerals
    if date_format is None:
        _refuse_packed_dates(table, name, column)
    values = to_numbers(table, name, decimal)
    table.refuse(name, np.abs(values) > _LATEST, "is too large for a time")
    if _EPOCH < np.abs(values).max() < 2**62:
        _refuse_rounded(table, name, values)
        with suppress(pa.ArrowInvalid):
            if _is_exact(column):
                return Times(*_exact_ticks(column, values), {name: column})
    return Times(values, 1, {name: column})


def _joined(table: Table) -> tuple[Table, str]:
    """The table with its time columns as one, separated by spaces, and the name of that one."""
    names = table.selection.time
    if len(names) == 1:
        return table, names[0]
    name, space = " ".join(names), pa.scalar(" ", pa.large_string())
    parts = [table.columns[part].cast(pa.large_string()) for part in names]
    return replace(table, columns={name: pc.binary_join_element_wise(*parts, space)}), name


def _is_exact(column: pa.Array) -> bool:
    if is_text(column):  # Arrow's cast to decimals crashes on a huge exponent.
        return pc.all(pc.match_substring_regex(column, r"^-?[\d.]{1,30}$")).as_py()
    return not pa.types.is_floating(column.type)


def _exact_ticks(column: pa.Array, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Decimal times as whole ticks and their scale; `ArrowInvalid` if digits would be lost."""
    if pa.types.is_integer(column.type):
        return column.cast(pa.int64()).to_numpy(), 1
    places = int(np.log10(2**62 / np.abs(values).max()))
    scale = pa.scalar(10**places, pa.decimal128(18))
    ticks = pc.multiply(column.cast(pa.decimal128(19, places)), scale)
    return ticks.cast(pa.int64()).to_numpy(), 10**places


def _refuse_rounded(table: Table, name: str, values: np.ndarray) -> None:
    """Refuse epoch times that float32, or a spreadsheet's 1.70001E+12, has made equal."""
    column = table.columns[name]
    if is_text(column):
        coarse = pc.all(pc.match_substring_regex(column, _SPREADSHEET_EXPONENT)).as_py()
    else:
        coarse = column.type == pa.float32()
    repeated = np.diff(values, prepend=np.nan) == 0
    table.refuse(name, repeated & coarse, "has lost digits. Save the times again, in full")


def _refuse_packed_dates(table: Table, name: str, column: pa.Array) -> None:
    cells = column.cast(pa.large_string())
    if pc.all(pc.match_substring_regex(cells, _PACKED_DATE)).as_py():
        form = "%Y%m%d%H%M%S"[: len(cells[0].as_py()) - 2]
        raise table.error(
            name, 0, f"may be a date or a number. Set date_format={form} or date_format=number"
        )


def _from_temporal(stamps: pa.Array, labels: dict[str, pa.Array]) -> Times:
    if pa.types.is_date(stamps.type):
        stamps = stamps.cast(pa.timestamp("ms"))
    elif pa.types.is_time(stamps.type):
        stamps = stamps.cast(pa.time64("ns"))
    ticks = stamps.cast(pa.int64()).to_numpy()
    return Times(ticks - ticks.min(), _TICKS_A_SECOND[stamps.type.unit], labels)


def _parse_dates(table: Table, name: str, formats: tuple[str, ...]) -> pa.Array:
    """The dates under the one format that fits every row."""
    cells = table.columns[name].cast(pa.large_string())
    zoned = pc.match_substring_regex(cells, _ZONE)
    table.refuse(
        name, pc.xor(zoned, zoned[0]), "and the first row must both state a time zone, or neither"
    )
    # Each attempt costs a millisecond, and a format fits only if the cell has its punctuation.
    marks = set(cells[0].as_py())
    likely = [form for form in formats if len(formats) == 1 or set(form) & set("/.,:") <= marks]
    fitting = [form for form in likely if _to_moments(cells[:1], form)[0].is_valid]
    readings = {form: _to_moments(cells, form) for form in fitting}
    whole = {form: stamps for form, stamps in readings.items() if not stamps.null_count}
    if not whole:
        row = max((first(stamps.is_null()) or 0 for stamps in readings.values()), default=0)
        expected = (
            f"a date like {quoted(cells[0])}" if row else "a number or a date in a known form"
        )
        hint = "Set date_format, such as '%d/%m/%Y %H:%M'"
        if len(formats) == 1:
            expected, hint = f"a date with date_format={formats[0]!r}", "Correct one of the two"
        raise table.error(name, row, f"is not {expected}. {hint}")
    (form, stamps), *others = whole.items()
    for other_form, other in others:
        problem = f"is ambiguous. Set date_format={form!r} or date_format={other_form!r}"
        table.refuse(name, pc.not_equal(stamps, other), problem)
    return stamps


def _to_moments(cells: pa.Array, form: str) -> pa.Array:
    import pandas as pd  # Slow to import, and only dates written as text need it.

    # pandas would read the words "now" and "today" off the clock.
    cells = pc.if_else(pc.match_substring_regex(cells, r"\d"), cells, None)
    try:
        stamps = pd.to_datetime(cells.to_pandas(), format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise FileError(f"date_format={form!r} is not valid: {error}") from error
    # By way of NumPy, since an older Arrow reads a zoned series in a way that pandas deprecates.
    return pa.array(stamps.dt.tz_localize(None).to_numpy(), from_pandas=True)


def time_steps(table: Table, times: Times, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The time since the previous time step, in the given order; 0 where a sequence starts."""
    ticks = times.ticks[order]
    dt = np.diff(ticks, prepend=ticks[:1])
    dt[starts] = 0
    if (row := first(dt < 0)) is not None:
        (table, name), before = _joined(table), order[row - 1]
        hint = "" if table.selection.sequence else ", or set sequence if there are several"
        if re.match(r"\d+:", str(table.columns[name][before])):
            hint += ". A clock that passes midnight needs its date: time=[DATE,CLOCK]"
        raise table.error(
            name,
            order[row],
            f"is earlier than {quoted(table.columns[name][before])} on {table.place(before)}. "
            f"Sort the rows by time{hint}",
        )
    return dt / times.scale


def first_steps(table: Table, dt: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each sequence's first `dt` above zero; where it has none, the median of the others'."""
    moving = np.flatnonzero(dt)
    if not len(moving):
        raise FileError(
            f"{table.path}: no sequence has two different times, so the dt of the first time step "
            "is unknown. Set first_dt"
        )
    owners, earliest = np.unique(np.searchsorted(starts, moving, "right") - 1, return_index=True)
    known = dt[moving[earliest]]
    result = np.full(len(starts), np.median(known))
    result[owners] = known
    return result
