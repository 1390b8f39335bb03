"""NumPy archives, measured before they are expanded and never unpickled."""

import io
import math
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from torchipf.files.errors import LIMITS, FileError, check_size
from torchipf.files.table import DATASET_MARK, Header, Selection, Table, name_key, quoted

_LAYOUTS = (
    "Save plain arrays of shape (rows,) or (rows, k), with an array of ids for several sequences: "
    "np.savez(path, y=np.concatenate(ys), id=np.repeat(range(len(ys)), lengths)), read with "
    "observations=[y] sequence=id. Or pad them to (sequences, time, k) and add an array `lengths`"
)


class _Archive:
    """The shapes of all arrays, and the values of those that are asked for."""

    def __init__(self, path: Path, file: zipfile.ZipFile) -> None:
        self.path, self.file = path, file
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dtypes: dict[str, np.dtype] = {}
        for name in (name[:-4] for name in file.namelist() if name.endswith(".npy")):
            with file.open(f"{name}.npy") as member:
                start = io.BytesIO(member.read(2**14))
            short = npy.read_magic(start) == (1, 0)
            read = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
            self.shapes[name], _, self.dtypes[name] = read(start)
        if not self.shapes:
            raise FileError(f"{path} holds no NumPy arrays. If it is a workbook, save it as CSV")

    def check(self, names: list[str]) -> None:
        for name in names:
            if (dtype := self.dtypes[name]).kind not in "biufUSMm":
                held = "Python objects, which are never unpickled" if dtype.hasobject else dtype
                raise FileError(f"{self.path}: array {quoted(name)} holds {held}. {_LAYOUTS}")
        sizes = {name: math.prod(self.shapes[name]) for name in names}
        check_size(self.path, sum(sizes.values()), "values")
        check_size(
            self.path, sum(n * self.dtypes[name].itemsize for name, n in sizes.items()), "bytes"
        )

    def load(self, name: str) -> np.ndarray:
        with self.file.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False)

    def shape_error(self, name: str, expected: str) -> FileError:
        return FileError(
            f"{self.path}: array {quoted(name)} has shape {self.shapes[name]}, "
            f"but {expected} was expected. {_LAYOUTS}"
        )


def read_npz(path: Path, selection: Selection) -> Table:
    """Read the chosen arrays. The last axis of an array `y` gives the columns y_0, y_1, ..."""
    try:
        with zipfile.ZipFile(path) as file:
            return _read(_Archive(path, file), selection)
    except FileError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        RuntimeError,
        TokenError,
    ) as error:
        raise FileError(f"{path} is damaged or is not NPZ: {error}") from error


def _read(archive: _Archive, selection: Selection) -> Table:
    path, shapes = archive.path, archive.shapes
    if not selection.observations and DATASET_MARK not in shapes:
        archive.check([name for name, dtype in archive.dtypes.items() if dtype.hasobject])
    stems = (re.sub(r"_\d+$", "", name) for name in selection.observations)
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


def _list_columns(archive: _Archive, row_axes: int) -> list[tuple[str, tuple[str, int]]]:
    """Each column's name, with its array and its place on that array's last axis."""
    columns: list[tuple[str, tuple[str, int]]] = []
    for name, shape in archive.shapes.items():
        if len(shape) == row_axes + 1 and len(columns) + shape[-1] <= LIMITS["columns"]:
            columns += [(f"{name}_{index}", (name, index)) for index in range(shape[-1])]
        else:
            columns.append((name, (name, 0)))
    return columns


def _spread(archive: _Archive, name: str, rows: tuple[int, ...], is_id: bool) -> np.ndarray:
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


def _within_lengths(archive: _Archive, rows: tuple[int, ...]) -> np.ndarray:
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
