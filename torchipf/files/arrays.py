"""Named arrays, as NumPy and MATLAB store them, to the columns of a table."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from torchipf.files.errors import LIMITS, FileError, check_size
from torchipf.files.table import Header, Selection, Table, name_key, quoted


@dataclass(frozen=True)
class Arrays:
    """The shapes of a file's arrays, and a way to load those that are asked for."""

    path: Path
    shapes: Mapping[str, tuple[int, ...]]
    dtypes: Mapping[str, np.dtype]
    load: Callable[[str], np.ndarray]
    advice: str
    """How to save arrays that can be read."""

    @classmethod
    def of(cls, path: Path, named: Mapping[str, np.ndarray], advice: str) -> "Arrays":
        shapes = {name: values.shape for name, values in named.items()}
        dtypes = {name: values.dtype for name, values in named.items()}
        return cls(path, shapes, dtypes, lambda name: np.array(named[name]), advice)

    def check(self, names: list[str]) -> None:
        for name in names:
            if (dtype := self.dtypes[name]).kind not in "biufUSMm":
                held = "objects, which are never unpickled" if dtype.hasobject else dtype
                raise FileError(f"{self.path}: array {quoted(name)} holds {held}. {self.advice}")
        sizes = {name: math.prod(self.shapes[name]) for name in names}
        check_size(self.path, sum(sizes.values()), "values")
        check_size(
            self.path, sum(n * self.dtypes[name].itemsize for name, n in sizes.items()), "bytes"
        )

    def shape_error(self, name: str, expected: str) -> FileError:
        return FileError(
            f"{self.path}: array {quoted(name)} has shape {self.shapes[name]}, "
            f"but {expected} was expected. {self.advice}"
        )


def read_arrays(archive: Arrays, selection: Selection) -> Table:
    """Read the chosen arrays. The last axis of an array `y` gives the columns y_0, y_1, ..."""
    path, shapes = archive.path, archive.shapes
    stems = (re.sub(r"(^|_)\d+$", "", name) for name in selection.observations)
    observed = set(map(name_key, [*selection.observations, *stems]))
    row_axes = 2 if any(len(shapes[n]) > 2 and name_key(n) in observed for n in shapes) else 1

    sources = _list_columns(archive, row_axes)
    selection = selection.resolve(Header(path, (column for column, _ in sources)))
    source_of = dict(sources)
    names = list(dict.fromkeys(source_of[column][0] for column in selection.names))
    archive.check(names)
    rows = shapes[names[0]][:row_axes]
    if not rows:
        raise archive.shape_error(names[0], "(rows,) or (rows, k)")
    check_size(path, math.prod(rows) * len(selection.names), "values")
    if row_axes == 1 and not selection.sequence and math.prod(shapes.get("lengths", ())) > 1:
        raise archive.shape_error(names[0], "(sequences, time, k), beside `lengths`,")
    kept = _within_lengths(archive, rows) if row_axes == 2 else slice(None)

    arrays = {name: _spread(archive, name, rows, name == selection.sequence) for name in names}
    columns = {}
    for column in selection.names:
        name, index = source_of[column]
        if column == name and arrays[name].shape[-1] != 1:
            raise archive.shape_error(name, f"a file of at most {LIMITS['columns']:,} columns")
        columns[column] = _to_arrow(arrays[name][..., index][kept])
    if isinstance(kept, slice):
        return Table(path, selection, columns)
    sequence, step = kept.nonzero()
    if not selection.sequence:
        columns["sequence"] = pa.array(sequence)
        selection = replace(selection, sequence="sequence")
    return Table(
        path, selection, columns, lambda row: f"sequence {sequence[row]}, step {step[row]}"
    )


def _list_columns(archive: Arrays, row_axes: int) -> list[tuple[str, tuple[str, int]]]:
    """Each column's name, with its array and its place on that array's last axis."""
    columns: list[tuple[str, tuple[str, int]]] = []
    for name, shape in archive.shapes.items():
        if len(shape) == row_axes + 1 and len(columns) + shape[-1] <= LIMITS["columns"]:
            stem = name and f"{name}_"
            columns += [(f"{stem}{index}", (name, index)) for index in range(shape[-1])]
        else:
            columns.append((name, (name, 0)))
    return columns


def _spread(archive: Arrays, name: str, rows: tuple[int, ...], is_id: bool) -> np.ndarray:
    """An array as (*rows, k). A scalar, a shared time axis or one id a sequence is repeated."""
    values = archive.load(name)
    if len(rows) == 2 and values.shape == (rows[:1] if is_id else rows[1:]):
        values = np.broadcast_to(values[:, None] if is_id else values, rows)
    elif values.ndim == 0:
        values = np.broadcast_to(values, rows)
    if values.shape[: len(rows)] != rows or values.ndim > len(rows) + 1:
        raise archive.shape_error(name, f"{rows} or ({', '.join(map(str, rows))}, k)")
    if values.dtype.kind in "US":
        check_size(archive.path, values.nbytes, "bytes")
    return values if values.ndim > len(rows) else values[..., None]


def _within_lengths(archive: Arrays, rows: tuple[int, ...]) -> np.ndarray:
    """(sequences, time), false in the padding."""
    if "lengths" not in archive.shapes:
        return np.ones(rows, bool)
    archive.check(["lengths"])
    if archive.shapes["lengths"] != rows[:1]:
        raise archive.shape_error("lengths", str(rows[:1]))
    lengths = archive.load("lengths")
    if not np.isin(lengths, np.arange(1, rows[1] + 1)).all():
        raise FileError(f"{archive.path}: lengths must be whole numbers from 1 to {rows[1]}")
    return np.arange(rows[1]) < lengths[:, None]


def _to_arrow(values: np.ndarray) -> pa.Array:
    kind = values.dtype.kind
    if kind in "US":
        return pa.array(np.char.strip(values.astype(str)).tolist(), pa.large_string())
    if kind in "Mm" and np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns"):
        values = values.astype(f"{kind}8[s]")
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
