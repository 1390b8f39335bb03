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

from torchipf.files.delimited import read_delimited
from torchipf.files.errors import FileError, accessing, check_size
from torchipf.files.npz import read_npz
from torchipf.files.numerals import find_decimal, to_numbers
from torchipf.files.parquet import read_parquet
from torchipf.files.sequences import Sequences
from torchipf.files.table import DATASET_VERSION, Selection, Table, quoted
from torchipf.files.times import first_steps, read_times, time_steps

Names = str | Sequence[str]


def read_sequences(
    path: str | Path,
    observations: Names | None = None,
    *,
    inputs: Mapping[str, Names] | None = None,
    states: Names | None = None,
    time: str | None = None,
    sequence: str | None = None,
    first_dt: float | None = None,
    time_unit: float = 1.0,
    date_format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
) -> Sequences:
    """Read a CSV, TSV, Parquet or NPZ file. Whatever is wrong with it raises `FileError`.

    Names match whatever their letter case and spaces, and `y` stands for y_0, y_1, ... if there
    is no column `y`. A file from `write_dataset` needs no names. Hydra's lists and dicts are
    taken as they are.

    Args:
        path: The file. Its content decides the format.
        observations: The columns of `y`. Empty cells are missing.
        inputs: The columns of each named input, as `{"u": ["left", "right"]}`. No empty cells.
        states: Columns of true states. Empty cells are unknown.
        time: A column of numbers or dates that never fall within a sequence. It adds the input
            `dt`, the time since the row before, unless `inputs` has a `dt` of its own.
        sequence: A column of ids that tells sequences apart. Their rows may interleave.
        first_dt: `dt` from the prior to a sequence's first row. Default: its first step above 0.
        time_unit: One unit of `dt`, in the column's own unit, or in seconds for dates: 1000 turns
            milliseconds into seconds, and 86400 counts dates in days.
        date_format: A `strptime` format, or "number", where the dates are ambiguous.
        encoding: The code page of a text file that is not Unicode, such as "cp1252".
        separator: One character, or "tab". Default: the one of , ; tab | that fits the header.
        decimal: "." or ",", where the numbers do not show it.
        empty_rows: "skip" or "missing", where an empty row may be a step with nothing observed.
    """
    separator = "\t" if separator in ("tab", r"\t") else separator
    _check_options(first_dt, time_unit, separator, decimal, empty_rows)
    selection = _select(observations, inputs, states, time, sequence)
    with accessing(path, "read") as source:
        table = _read_table(source, selection, encoding and str(encoding), separator, empty_rows)
    chosen = table.selection
    may_be_numeric = [chosen.time] if chosen.time and date_format in (None, "number") else []
    decimal = decimal or find_decimal(table, chosen.numeric + may_be_numeric)
    _check_version(table, decimal)
    ids, lengths, order = _group(table)

    def stack(names: Sequence[str], complete: bool = False) -> Tensor:
        result = np.empty((len(order), len(names)))
        for index, name in enumerate(names):
            values = to_numbers(table, name, decimal)
            if complete:
                table.refuse(name, np.isnan(values), "is missing, but an input needs every row")
            result[:, index] = values[order]
        return torch.from_numpy(result)

    named_inputs = {name: stack(names, complete=True) for name, names in chosen.inputs.items()}
    labels = {chosen.sequence: table.columns[chosen.sequence]} if chosen.sequence else {}
    clock = None
    if chosen.time:
        times = read_times(table, chosen.time, decimal, date_format and str(date_format))
        labels[chosen.time] = times.label
        clock = torch.from_numpy(times.ticks[order] / times.scale / time_unit)
        starts = lengths.cumsum() - lengths
        dt = time_steps(table, times, order, starts) / time_unit
        if "dt" not in named_inputs:
            dt[starts] = first_steps(table, dt, starts) if first_dt is None else first_dt
            named_inputs["dt"] = torch.from_numpy(dt[:, None])
    return Sequences(
        y=stack(chosen.observations),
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
    )


def _check_options(
    first_dt: object, time_unit: object, separator: object, decimal: object, empty_rows: object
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
    require(decimal in (".", ","), "decimal", decimal, "'.' or ','")
    require(empty_rows in ("skip", "missing"), "empty_rows", empty_rows, "skip or missing")


def _select(
    observations: object, inputs: object, states: object, time: object, sequence: object
) -> Selection:
    def listed(names: object) -> list[str]:
        if isinstance(names, Iterable) and not isinstance(names, str):
            return [str(name) for name in names]
        return [] if names is None else [str(names)]

    inputs = inputs or {}
    if not isinstance(inputs, Mapping) or not all(map(listed, inputs.values())):
        raise FileError(f"inputs is {inputs}, but must give each input's columns: {{u: [a, b]}}")
    return Selection(
        listed(observations),
        {str(name): listed(columns) for name, columns in inputs.items()},
        listed(states),
        None if time is None else str(time),
        None if sequence is None else str(sequence),
    )


def _read_table(
    path: Path,
    selection: Selection,
    encoding: str | None,
    separator: str | None,
    empty_rows: str | None,
) -> Table:
    if not path.is_file():
        problem = "it is not a regular file" if path.exists() else "there is no such file"
        raise FileError(f"cannot read {path}: {problem}")
    check_size(path, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        start = file.read(5)
    if start == b"PAR1\x15":
        table = read_parquet(path, selection)
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        table = read_npz(path, selection)
    else:
        table = read_delimited(path, selection, encoding, separator, empty_rows)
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
    """The ids, the rows that each has, and the order that puts each sequence's rows together."""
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
