"""Named arrays to CSV, TSV, Parquet or NPZ, a block of rows at a time."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.lib import format as npy

from torchipf.files.errors import FileError
from torchipf.files.table import is_text

# An Arrow array, or anything with a `shape` whose slices are NumPy arrays: (rows,) or (rows, k).
Arrays = Mapping[str, Any]

_SUFFIXES = (".csv", ".tsv", ".parquet", ".npz")
_BLOCK_VALUES = 500_000
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^[\t\r]"
_NEEDS_QUOTES = r'[",;|\t\r\n]|^(#|%|//)'
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def check_suffix(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise FileError(f"cannot write {path}: the name must end in {', '.join(_SUFFIXES)}")


def write_arrays(path: Path, arrays: Arrays, components: Mapping[str, Sequence[str]]) -> None:
    """Write in the format that the suffix names.

    In a table, a (rows, k) array `a` becomes the columns a_0, a_1, ..., or a_<component>.
    """
    suffix = path.suffix.lower()
    if suffix == ".npz":
        _write_npz(path, arrays)
    elif suffix == ".parquet":
        _write_parquet(path, _tables(arrays, components))
    else:
        _write_delimited(path, _tables(arrays, components), "," if suffix == ".csv" else "\t")


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cover the rows, each small enough to hold in memory."""
    size = max(_BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def column_names(name: str, shape: tuple[int, ...], parts: Sequence[str] | None) -> list[str]:
    """The columns that an array becomes in a table."""
    return [name] if len(shape) == 1 else [f"{name}_{part}" for part in parts or range(shape[1])]


def _shape(values: Any) -> tuple[int, ...]:
    return (len(values),) if isinstance(values, pa.Array) else values.shape


def _tables(arrays: Arrays, components: Mapping[str, Sequence[str]]) -> Iterator[pa.Table]:
    shapes = [_shape(values) for values in arrays.values()]
    names = [
        column
        for name, shape in zip(arrays, shapes, strict=True)
        for column in column_names(name, shape, components.get(name))
    ]
    for rows in blocks(shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes)):
        columns = []
        for values in arrays.values():
            block = values[rows]
            if len(_shape(block)) == 1:
                columns.append(block)
            else:
                columns += list(block.T)
        yield pa.table(columns, names)


def _write_parquet(path: Path, tables: Iterator[pa.Table]) -> None:
    with ExitStack() as stack:
        file, writer = stack.enter_context(path.open("wb")), None
        for table in tables:
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(table)


def _write_delimited(path: Path, tables: Iterator[pa.Table], separator: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, table in enumerate(tables):
            if index == 0:
                file.write(separator.join(_cells(pa.array(table.column_names)).to_pylist()) + "\n")
            lines = pc.binary_join_element_wise(*map(_cells, table.columns), separator)
            file.write("\n".join(lines.to_pylist()) + "\n")


def _cells(column: pa.Array) -> pa.Array:
    """A column as the cells of a text file. No text is left for a spreadsheet to run."""
    cells = column.cast(pa.string())
    if is_text(column):
        is_formula = pc.and_not(
            pc.match_substring_regex(cells, _FORMULA),
            pc.match_substring_regex(cells, _SIGNED_NUMBER),
        )
        cells = pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)
        # A spreadsheet may split at another separator than ours, and a reader may see a comment.
        in_quotes = pc.binary_join_element_wise(
            '"', pc.replace_substring(cells, '"', '""'), '"', ""
        )
        cells = pc.if_else(pc.match_substring_regex(cells, _NEEDS_QUOTES), in_quotes, cells)
    return pc.if_else(column.is_null(nan_is_null=True), "", cells)


def _write_npz(path: Path, arrays: Arrays) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            shape, dtype = _shape(values), _numpy_dtype(values)
            header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for rows in blocks(shape[0], math.prod(shape[1:]) * dtype.itemsize // 8):
                    member.write(_to_numpy(values[rows], dtype).tobytes())


def _numpy_dtype(values: Any) -> np.dtype:
    if not isinstance(values, pa.Array):
        return values.dtype
    if pa.types.is_integer(values.type) and values.null_count:
        return np.dtype(float)
    if (dtype := values[:0].to_numpy(zero_copy_only=False).dtype).kind != "O":
        return dtype
    return np.dtype(f"U{pc.max(pc.utf8_length(values.cast(pa.large_string()))).as_py()}")


def _to_numpy(block: Any, dtype: np.dtype) -> np.ndarray:
    if isinstance(block, pa.Array):
        block = block.cast(pa.large_string()).fill_null("") if dtype.kind == "U" else block
        block = block.to_numpy(zero_copy_only=False)
    return block.astype(dtype, copy=False)


def numbers_if_possible(column: pa.Array) -> pa.Array:
    """A text column of numerals as integers or floats; any other column as it is."""
    for kind in (pa.int64(), pa.float64()) if is_text(column) else ():
        with suppress(pa.ArrowInvalid):
            return column.cast(kind)
    return column
