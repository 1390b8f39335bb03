"""Readers of the binary formats: Parquet, NumPy's NPZ and NPY, and MATLAB up to version 7.

Each checks the size of the data before it expands them, and none unpickles anything.
"""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.lib import format as npy

from torchipf.files.errors import LIMITS, FileError, check_size, damage
from torchipf.files.table import DATASET_MARK, Header, Selection, Table, is_text, name_key, quoted

_PARQUET_FAULTS = (pa.ArrowException, OSError, UnicodeError, KeyError)


def read_parquet(path: Path, selection: Selection) -> Table:
    """Read the chosen columns."""
    with damage(path, "Parquet", _PARQUET_FAULTS), path.open("rb") as file:
        source = pq.ParquetFile(file)
        selection = selection.resolve(Header(path, source.schema_arrow.names))
        repeated = _check_metadata(path, source, selection.names)
        table = pq.ParquetFile(file, read_dictionary=repeated).read(selection.names)
        check_size(path, sum(map(_expanded_bytes, table.columns)), "bytes")
        columns = {name: _expanded(table[name]) for name in selection.names}
    return Table(path, selection, columns)


def _check_metadata(path: Path, source: pq.ParquetFile, names: list[str]) -> list[str]:
    """Check the sizes, and list the columns whose values are stored once and repeated."""
    metadata, schema, chosen = source.metadata, source.schema_arrow, set(names)
    check_size(path, metadata.num_rows * len(names), "values")
    for name in names:
        if pa.types.is_nested(kind := schema.field(name).type):
            raise FileError(f"{path}: column {quoted(name)} holds {kind}; expected one value a row")
    indices = [i for i in range(metadata.num_columns) if source.schema.column(i).path in chosen]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = [group.column(index) for group in groups for index in indices]
    check_size(path, sum(part.total_uncompressed_size for part in parts), "bytes")
    fixed_width = sum(source.schema.column(index).length for index in indices)
    check_size(path, metadata.num_rows * fixed_width, "bytes")
    # Text stored as differences states no size, so it is measured in small batches and dropped.
    total = 0
    for name in {part.path_in_schema for part in parts if "DELTA_BYTE_ARRAY" in part.encodings}:
        for batch in source.iter_batches(64, columns=[name]):
            total += batch.nbytes
            check_size(path, total, "bytes")
    return list({part.path_in_schema for part in parts if part.has_dictionary_page})


def _expanded_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(pc.sum(part).as_py() or 0 for part in lengths)


def _expanded(column: pa.ChunkedArray) -> pa.Array:
    stored_as_text = is_text(column) or column.type in (pa.string_view(), pa.binary())
    if stored_as_text or pa.types.is_dictionary(column.type):
        column = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
    return column.combine_chunks()


# Named arrays, as NumPy and MATLAB store them


@dataclass(frozen=True)
class _Arrays:
    """The shapes of a file's arrays, and a way to load those that are asked for."""

    path: Path
    shapes: Mapping[str, tuple[int, ...]]
    dtypes: Mapping[str, np.dtype]
    load: Callable[[str], np.ndarray]
    advice: str
    """How to save arrays that can be read."""

    @classmethod
    def of(cls, path: Path, named: Mapping[str, np.ndarray], advice: str) -> "_Arrays":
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


def _read_arrays(archive: _Arrays, selection: Selection) -> Table:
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
        raise archive.shape_error(names[0], "(time,) or (time, k)")
    check_size(path, math.prod(rows) * len(selection.names), "values")
    if row_axes == 1 and not selection.sequence and math.prod(shapes.get("lengths", ())) > 1:
        raise archive.shape_error(names[0], "(sequences, time, k), beside `lengths`,")
    kept = _within_lengths(archive, rows) if row_axes == 2 else slice(None)

    arrays = {name: _broadcast(archive, name, rows, name == selection.sequence) for name in names}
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


def _list_columns(archive: _Arrays, row_axes: int) -> list[tuple[str, tuple[str, int]]]:
    """Each column's name, with its array and its place on that array's last axis."""
    columns: list[tuple[str, tuple[str, int]]] = []
    for name, shape in archive.shapes.items():
        if len(shape) == row_axes + 1 and len(columns) + shape[-1] <= LIMITS["columns"]:
            stem = name and f"{name}_"
            columns += [(f"{stem}{index}", (name, index)) for index in range(shape[-1])]
        else:
            columns.append((name, (name, 0)))
    return columns


def _broadcast(archive: _Arrays, name: str, rows: tuple[int, ...], is_id: bool) -> np.ndarray:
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


def _within_lengths(archive: _Arrays, rows: tuple[int, ...]) -> np.ndarray:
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


# NumPy

_NUMPY_ADVICE = (
    "Save plain arrays of shape (time,) or (time, k), with an array of ids for several sequences: "
    "np.savez(path, y=np.concatenate(ys), id=np.repeat(range(len(ys)), lengths)), read with "
    "observations=[y] sequence=id. Or pad them to (sequences, time, k) and add an array `lengths`"
)
_NUMPY_FAULTS = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, TokenError)


def read_npz(path: Path, selection: Selection) -> Table:
    with damage(path, "NPZ", _NUMPY_FAULTS), zipfile.ZipFile(path) as file:
        shapes, dtypes = {}, {}
        for name in (name[:-4] for name in file.namelist() if name.endswith(".npy")):
            with file.open(f"{name}.npy") as member:
                shapes[name], dtypes[name] = _describe(member.read(2**14))
        if not shapes:
            members = ", ".join(map(quoted, file.namelist()[:3])) or "nothing"
            raise FileError(
                f"{path} is a ZIP archive of {members}, with no NumPy arrays. "
                "Unpack it, or, if it is a workbook, save it as CSV"
            )

        def load(name: str) -> np.ndarray:
            with file.open(f"{name}.npy") as member:
                return npy.read_array(member, allow_pickle=False)

        arrays = _Arrays(path, shapes, dtypes, load, _NUMPY_ADVICE)
        if not selection.observations and DATASET_MARK not in shapes:
            arrays.check([name for name, dtype in dtypes.items() if dtype.hasobject])
        return _read_arrays(arrays, selection)


def read_npy(path: Path, selection: Selection) -> Table:
    """Read a record array by its fields, and any other as `y` or by the positions 0, 1, ..."""
    with damage(path, "NPY", _NUMPY_FAULTS):
        with path.open("rb") as file:
            _, dtype = _describe(file.read(2**14))
        if dtype.hasobject:
            raise FileError(
                f"{path} holds Python objects, which are never unpickled. {_NUMPY_ADVICE}"
            )
        values = np.load(path, mmap_mode="r")
        if dtype.names:
            named = {name: values[name] for name in dtype.names}
        else:
            named = {"": values[:, None] if values.ndim == 1 else values, "y": values}
        return _read_arrays(_Arrays.of(path, named, _NUMPY_ADVICE), selection)


def _describe(start: bytes) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(start)
    short = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
    return shape, dtype


# MATLAB: vectors, matrices and scalars, also within structs

_MATLAB_ADVICE = (
    "Save full vectors, or matrices with a row for each time step. "
    "Turn a table into a struct with table2struct(T, 'ToScalar', true)"
)
_HEADER_BYTES, _COMPRESSED = 128, 15


def read_matlab(path: Path, selection: Selection) -> Table:
    """Read the chosen variables. A field is `struct.field`, or `field` if no other is so named."""
    from scipy.io import loadmat  # Slow to import, and no other format needs it.

    # On a damaged file SciPy raises errors of nearly every type.
    with damage(path, "MATLAB", (Exception,)), warnings.catch_warnings(action="ignore"):
        _check_expansion(path)
        variables = loadmat(path, appendmat=False)
        named = {
            name: values
            for key, variable in variables.items()
            if not key.startswith("__")
            for name, values in _fields(key, variable)
        }
    short = {name: name.rpartition(".")[2] for name in named}
    counts = Counter(short.values())
    named |= {short[name]: named[name] for name in short if counts[short[name]] == 1}
    return _read_arrays(_Arrays.of(path, named, _MATLAB_ADVICE), selection)


def _fields(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A variable's arrays, without the axes of length 1 that MATLAB gives scalars and vectors."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(values, MatlabOpaque):  # A table or a datetime, whose name SciPy keeps inside.
        yield values.item()[0].decode() if name == "None" else name, np.empty(1, object)
        return
    values = np.asarray(values)
    if values.dtype.names:
        for field in values.dtype.names:
            yield from _fields(f"{name}.{field}", values[field])
    elif values.dtype.hasobject and values.size == 1 and isinstance(values.item(), np.ndarray):
        yield from _fields(name, values.item())
    else:
        # A cell array, or a field of an array of structs, has an array for each time step.
        if values.dtype.hasobject and len({_kind(cell) for cell in values.flat} - {None}) == 1:
            cells = [cell.item() if _kind(cell) else None for cell in values.flat]
            values = np.array(cells).reshape(values.shape)
        is_vector = values.ndim <= 2 and (values.ndim < 2 or 1 in values.shape)
        yield name, values.squeeze() if is_vector else values


def _kind(cell: Any) -> str | None:
    """What a cell holds, if that is one number or one text."""
    if not isinstance(cell, np.ndarray) or cell.size != 1 or cell.dtype.kind not in "biufU":
        return None
    return "text" if cell.dtype.kind == "U" else "number"


def _check_expansion(path: Path) -> None:
    """Each variable may be compressed, and SciPy expands it unasked: count the bytes first."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + size, zlib.decompressobj()
            while kind == _COMPRESSED and (block := file.read(min(end - file.tell(), 2**14))):
                total += len(stream.decompress(block))
                check_size(f"the content of {path}", total, "bytes")
            file.seek(end)
