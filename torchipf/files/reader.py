"""The one reader behind every command."""

import math
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from torchipf.files.binary import read_matlab, read_npy, read_npz, read_parquet
from torchipf.files.csv_layout import Dialect
from torchipf.files.csv_reader import read_delimited
from torchipf.files.errors import FileError, accessing
from torchipf.files.formats import find_format
from torchipf.files.numbers import find_decimal, to_numbers, warn_of_missing_code
from torchipf.files.sequences import Sequences
from torchipf.files.table import DATASET_VERSION, Selection, Table, quoted
from torchipf.files.times import first_steps, read_times, time_steps

Names = str | int | Sequence[str | int]
Codes = str | float | Sequence[str | float]

_BINARY = {"Parquet": read_parquet, "NPZ": read_npz, "NPY": read_npy, "MATLAB": read_matlab}


def read_sequences(
    path: str | Path,
    observations: Names | None = None,
    *,
    inputs: Mapping[str, Names] | None = None,
    states: Names | None = None,
    time: Names | None = None,
    sequence: str | int | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    first_dt: float | None = None,
    time_unit: float = 1.0,
    date_format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
) -> Sequences:
    """Read a text, Parquet, NPZ, NPY or MATLAB file. What is wrong with it raises `FileError`.

    Names match whatever their letter case and spaces, and `y` stands for y_0, y_1, ... if there
    is no column `y`. Columns without names go by their position from 0. A file from
    `write_dataset` needs no names. Hydra's lists and dicts are taken as they are.

    Args:
        path: The file. Its content decides the format. Text may be compressed.
        observations: The columns of `y`. Empty cells are missing.
        inputs: The columns of each named input, as `{"u": ["left", "right"]}`. Cells may be
            empty only at time steps without an observation.
        states: Columns of true states. Empty cells are unknown.
        time: A column of numbers or dates that never fall within a sequence, or the columns of
            a date and a clock. It adds the input `dt`, the time since the previous time step,
            unless `inputs` has a `dt` of its own.
        sequence: A column of ids that tells sequences apart. Their rows may interleave.
        missing: Numbers or words that mark a missing value, as `[-999, "inf"]`, or those of each
            column, as `{"range": 0}`. With `[]` there is no warning of a likely code.
        first_dt: `dt` from the prior to a sequence's first time step. Default: its first `dt`
            above 0.
        time_unit: One unit of `dt`, in the column's own unit, or in seconds for dates: 1000 turns
            milliseconds into seconds, and 86400 counts dates in days.
        date_format: A `strptime` format, or "number", where the dates are ambiguous.
        encoding: The code page of a text file that is not Unicode, such as "cp1252".
        separator: One character, "tab", or " " for any run of spaces and tabs. Default: the one
            of those two and , ; | that fits.
        header: The line of the column names, counted from 1, or False if there is none.
        decimal: "." or ",", where the numbers do not show it.
        empty_rows: "skip" or "missing", where an empty row may be an unobserved time step.
    """
    separator = "\t" if separator in ("tab", r"\t") else separator
    _check_options(first_dt, time_unit, separator, header, decimal, empty_rows)
    selection = _select(observations, inputs, states, time, sequence, missing)
    dialect = Dialect(encoding and str(encoding), separator, header, empty_rows)
    with accessing(path, "read") as source:
        table = _read_table(source, selection, dialect)
    chosen = table.selection
    may_be_numeric = len(chosen.time) == 1 and date_format in (None, "number")
    decimal = decimal or find_decimal(table, [*chosen.numeric, *chosen.time[:may_be_numeric]])
    _check_version(table, decimal)
    ids, lengths, order = _group(table)

    def stack(names: Sequence[str], needed: np.ndarray | None = None) -> Tensor:
        result = np.empty((len(order), len(names)))
        for index, name in enumerate(names):
            codes = chosen.codes(name)
            values = to_numbers(table, name, decimal, codes or ())
            if needed is not None:
                problem = (
                    "is missing, but an input is needed at every time step with an observation"
                )
                table.refuse(name, np.isnan(values) & needed, problem)
            if codes != []:
                warn_of_missing_code(table, name, values, is_input=needed is not None)
            result[:, index] = values[order]
        return torch.from_numpy(result)

    y, observed = stack(chosen.observations), np.empty(len(order), bool)
    observed[order] = ~y.isnan().all(1).numpy()
    named_inputs = {name: stack(names, observed) for name, names in chosen.inputs.items()}
    labels = {chosen.sequence: table.columns[chosen.sequence]} if chosen.sequence else {}
    clock = None
    if chosen.time:
        times = read_times(table, decimal, date_format and str(date_format))
        labels |= times.labels
        clock = torch.from_numpy(times.ticks[order] / times.scale / time_unit)
        starts = lengths.cumsum() - lengths
        dt = time_steps(table, times, order, starts) / time_unit
        if "dt" not in named_inputs:
            dt[starts] = first_steps(table, dt, starts) if first_dt is None else first_dt
            named_inputs["dt"] = torch.from_numpy(dt[:, None])
    return Sequences(
        y=y,
        inputs=named_inputs,
        states=stack(chosen.states) if chosen.states else None,
        lengths=torch.from_numpy(lengths),
        time=clock,
        ids=ids,
        observation_names=list(chosen.observations),
        state_names=list(chosen.states),
        labels={name: column.take(order) for name, column in labels.items()},
        file_rows=torch.from_numpy(order),
        path=table.path.absolute(),
        time_columns=len(chosen.time),
    )


def _check_options(
    first_dt: object,
    time_unit: object,
    separator: object,
    header: object,
    decimal: object,
    empty_rows: object,
) -> None:
    def require(valid: bool, name: str, value: object, expected: str) -> None:
        if not valid and (value is not None or name == "time_unit"):
            raise FileError(f"{name} is {value!r}, but must be {expected}")

    valid = isinstance(first_dt, int | float) and 0 <= first_dt < math.inf
    require(valid, "first_dt", first_dt, "a number, 0 or more")
    valid = isinstance(time_unit, int | float) and 0 < time_unit < math.inf
    require(valid, "time_unit", time_unit, "a number above 0, such as 86400 for dates in days")
    valid = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    require(valid, "separator", separator, "one character, or tab")
    valid = header is False or (isinstance(header, int) and 0 < header < 2**31)
    require(valid, "header", header, "the number of its line, counted from 1, or false for none")
    require(decimal in (".", ","), "decimal", decimal, "'.' or ','")
    require(empty_rows in ("skip", "missing"), "empty_rows", empty_rows, "skip or missing")


def _select(
    observations: object,
    inputs: object,
    states: object,
    time: object,
    sequence: object,
    missing: object,
) -> Selection:
    def listed(names: object) -> list[str]:
        if isinstance(names, Iterable) and not isinstance(names, str):
            return [str(name) for name in names]
        return [] if names is None else [str(names)]

    inputs = inputs or {}
    if not isinstance(inputs, Mapping) or not all(map(listed, inputs.values())):
        raise FileError(f"inputs is {inputs}, but must give each input's columns: {{u: [a, b]}}")
    codes = missing if isinstance(missing, Mapping) else {None: missing}
    return Selection(
        listed(observations),
        {str(name): listed(columns) for name, columns in inputs.items()},
        listed(states),
        [name for name in listed(time) if name],
        None if sequence is None else str(sequence),
        {
            None if name is None else str(name): [code.strip().lower() for code in listed(each)]
            for name, each in codes.items()
            if each is not None
        },
    )


def _read_table(path: Path, selection: Selection, dialect: Dialect) -> Table:
    if read := _BINARY.get(find_format(path)):
        table = read(path, selection)
    else:
        table = read_delimited(path, selection, dialect)
    if not len(table.columns[table.selection.observations[0]]):
        raise FileError(f"{path} has column names but no rows")
    return table


def _check_version(table: Table, decimal: str) -> None:
    if name := table.selection.version:
        newer = to_numbers(table, name, decimal) > DATASET_VERSION
        table.refuse(
            name, newer, f"is a data set version above {DATASET_VERSION}. Upgrade torchipf"
        )


def _group(table: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The ids, their lengths, and the order of the table's rows that keeps a sequence together."""
    name = table.selection.sequence
    if not name:
        rows = len(table.columns[table.selection.observations[0]])
        return ["0"], np.array([rows]), np.arange(rows)
    cells = table.columns[name].cast(pa.large_string())
    absent = pc.or_kleene(table.columns[name].is_null(nan_is_null=True), pc.equal(cells, ""))
    table.refuse(name, absent, "is no sequence id, and every row needs one")
    encoded = cells.dictionary_encode()
    codes = encoded.indices.to_numpy()
    ids = encoded.dictionary.to_pylist()
    _warn_of_lookalikes(table, name, ids, codes)
    return ids, np.bincount(codes), np.argsort(codes, kind="stable")


def _warn_of_lookalikes(table: Table, name: str, ids: list[str], codes: np.ndarray) -> None:
    # Ids such as "a" and "A" may well be meant, so this is no error.
    spellings: dict[str, str] = {}
    for code, spelling in enumerate(ids):
        key = unicodedata.normalize("NFKC", spelling).casefold().rstrip(".").lstrip("0")
        if (earlier := spellings.setdefault(key, spelling)) != spelling:
            problem = f"looks like {quoted(earlier)}, but is read as another sequence"
            error = table.error(name, int((codes == code).argmax()), problem)
            warnings.warn(str(error), stacklevel=4)
            return
