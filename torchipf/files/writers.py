"""Writing data sets and estimates as CSV, TSV, Parquet or NPZ.

An output appears whole or not at all, and never replaces an input.
"""

import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch
from numpy.lib import format as npy
from torch import Tensor

from torchipf.files.errors import FileError, accessing, check_size
from torchipf.files.sequences import Sequences
from torchipf.files.table import DATASET_MARK, DATASET_VERSION, is_text


def check_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> None:
    """Raise `FileError` if `path` is no writable file, or is one of the files in `protect`.

    Links, hard or symbolic, count as the same file. Call this before long work, to fail early.
    """
    with accessing(path, "write") as given:
        target = Path(os.path.realpath(given))
        if not target.exists():
            return
        if not target.is_file():
            raise FileError(f"cannot write {path}: it is a folder or a device; give a file name")
        for name in protect:
            with accessing(name, "read") as source:
                if source.exists() and target.samefile(source):
                    raise FileError(
                        f"cannot write {path}: it is the input {name}; choose another name"
                    )
        if not os.access(target, os.W_OK):
            raise FileError(f"cannot write {path}: it is read-only")


@contextmanager
def atomic_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it onto `path` when the block succeeds.

    The temporary file has the same name as `path`, so libraries see the right extension. After
    an exception an earlier file at `path` is untouched. Missing folders are made. `protect`
    lists the inputs, as for `check_output`. An `OSError` in the block becomes a `FileError`.
    """
    check_output(path, protect=protect)
    with accessing(path, "write") as given:
        target = Path(os.path.realpath(given))
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
            temporary = Path(folder, given.name)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)


# Data sets, which name their own columns for the reader


def write_dataset(
    path: str | Path,
    y: Tensor,
    *,
    inputs: Mapping[str, Tensor] | None = None,
    states: Tensor | None = None,
    lengths: Tensor | None = None,
    protect: Iterable[str | Path] = (),
) -> None:
    """Write sequences so that `read_sequences(path)` gives them back with no other argument.

    Args:
        path: Ends in .csv, .tsv, .parquet or .npz. It is written atomically.
        y: (batch, time, m) observations, NaN where missing.
        inputs: Each (batch, time, k). Uneven time steps are given by the input `dt`.
        states: (batch, time, n) true states.
        lengths: (batch,) time steps to keep of each sequence. Default: all.
        protect: Input files, which `path` must not replace.
    """
    check_suffix(path)
    tensors = {"y": y} | ({} if states is None else {"x": states})
    tensors |= {f"input_{name}": values for name, values in (inputs or {}).items()}
    for name, values in tensors.items():
        if values.ndim != 3 or values.shape[:2] != y.shape[:2] or not values.numel():
            raise ValueError(
                f"{'states' if name == 'x' else name} has shape {tuple(values.shape)}, but must be "
                f"(batch, time, k), not empty, with the batch and time of y, {tuple(y.shape[:2])}"
            )
    batch, time = y.shape[:2]
    lengths = torch.full((batch,), time) if lengths is None else torch.as_tensor(lengths).cpu()
    if lengths.shape != (batch,) or lengths.min() < 1 or lengths.max() > time:
        raise ValueError(f"lengths is {lengths}, but must be {batch} numbers from 1 to {time}")
    width = sum(values.shape[-1] for values in tensors.values()) + 2
    check_size(path, int(lengths.sum()) * width, "values")

    kept = torch.arange(time) < lengths[:, None]
    sequence, step = kept.numpy().nonzero()
    arrays = {"sequence": sequence, "step": step}
    arrays |= {name: _tensor_to_numpy(values.cpu()[kept]) for name, values in tensors.items()}
    arrays[DATASET_MARK] = np.full(len(step), DATASET_VERSION, np.int8)
    with atomic_output(path, protect=protect) as temporary:
        write_arrays(temporary, arrays, {})


def _tensor_to_numpy(values: Tensor) -> np.ndarray:
    """A tensor on the host, as float32 if it is that already and as float64 otherwise."""
    values = values.detach().cpu()
    return (values if values.dtype == torch.float32 else values.double()).numpy()


# Estimates, taken in chunks and written in the order of the input file

ESTIMATES_MARK = "torchipf_estimates"
ESTIMATES_VERSION = 1


class _DiskArray:
    """A NaN-filled array in a file. It is mapped only during an access, to keep memory flat."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype = path, shape, dtype
        width = math.prod(shape[1:])
        with path.open("wb") as file:
            for rows in _blocks(shape[0], width):
                file.write(np.full((rows.stop - rows.start) * width, np.nan, dtype).tobytes())

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", shape=self.shape)[rows])

    def __setitem__(self, rows: np.ndarray, values: np.ndarray) -> None:
        np.memmap(self.path, self.dtype, "r+", shape=self.shape)[rows] = values


class EstimateWriter:
    """Takes the chunks of one output file, in any order. `write_estimates` makes one.

    `values` maps a field's name to a (batch, time) or (batch, time, k) tensor, for the sequences
    `indices` (default: all). A field stays empty at the time steps for which it was not given.
    """

    def __init__(
        self,
        folder: Path,
        sequences: Sequences,
        horizon: int,
        components: Mapping[str, Sequence[str]],
    ) -> None:
        self._folder, self._sequences = folder, sequences
        self._horizon, self._components = horizon, components
        self._fields: dict[str, _DiskArray] = {}
        self._written = np.zeros(len(sequences.y) + len(sequences) * horizon, bool)

    def write(
        self,
        values: Mapping[str, Tensor],
        indices: Sequence[int] | Tensor | None = None,
        start: int = 0,
    ) -> None:
        """Take the results for `sequences.pad(indices, start, ...)`. Its padding is dropped."""
        chosen, steps = self._grid(values, indices)
        kept = start + steps < self._sequences.lengths[chosen]
        rows = (self._sequences.offsets[chosen] + start + steps)[kept]
        self._store(values, kept, self._sequences.file_rows[rows])

    def write_forecast(
        self, values: Mapping[str, Tensor], indices: Sequence[int] | Tensor | None = None
    ) -> None:
        """Take the `horizon` time steps that follow the end of each sequence."""
        chosen, steps = self._grid(values, indices)
        if len(steps) != self._horizon:
            raise ValueError(f"values has {len(steps)} steps, but horizon is {self._horizon}")
        rows = len(self._sequences.y) + chosen * self._horizon + steps
        self._store(values, torch.ones_like(rows, dtype=torch.bool), rows.flatten())

    def _grid(
        self, values: Mapping[str, Tensor], indices: Sequence[int] | Tensor | None
    ) -> tuple[Tensor, Tensor]:
        chosen = torch.arange(len(self._sequences))
        chosen = chosen if indices is None else chosen[torch.as_tensor(indices)]
        shapes = {name: tuple(field.shape) for name, field in values.items()}
        leading = {shape[:2] if len(shape) in (2, 3) else (0, 0) for shape in shapes.values()}
        if len(leading) != 1 or min(leading)[0] != len(chosen):
            raise ValueError(
                f"values has the shapes {shapes}, but each must be ({len(chosen)}, time) "
                f"or ({len(chosen)}, time, k), with one time"
            )
        return chosen[:, None], torch.arange(min(leading)[1])

    def _store(self, values: Mapping[str, Tensor], kept: Tensor, rows: Tensor) -> None:
        for name, field in values.items():
            block = _tensor_to_numpy(field.cpu()[kept])
            if name not in self._fields:
                shape = (len(self._written), *block.shape[1:])
                path = self._folder / str(len(self._fields))
                self._fields[name] = _DiskArray(path, shape, block.dtype)
            names = self._components.get(name)
            expected = self._fields[name].shape[1:] if names is None else (len(names),)
            if block.shape[1:] != expected:
                raise ValueError(f"{name} has shape {block.shape[1:]} a time step, not {expected}")
            self._fields[name][rows.numpy()] = block
        self._written[rows.numpy()] = True

    def _finish(self, path: Path) -> None:
        if not self._written.all():
            raise ValueError(
                f"{(~self._written).sum()} of {len(self._written)} time steps were not written"
            )
        labels, step = self._labels(as_text=path.suffix.lower() in (".csv", ".tsv"))
        version = np.full(len(step), ESTIMATES_VERSION, np.int8)
        own: _Arrays = {"step": step, **self._fields, ESTIMATES_MARK: version}
        arrays, components = dict(labels), {}
        for name, values in own.items():
            parts = self._components.get(name, ())
            # The user's columns keep their names, and ours get a trailing underscore.
            while labels.keys() & {name, *_column_names(name, values.shape, parts)}:
                name += "_"
            arrays[name], components[name] = values, parts
        write_arrays(path, arrays, components)

    def _labels(self, as_text: bool) -> tuple[dict[str, pa.Array], np.ndarray]:
        """The user's columns and the step of each output row. A forecast's row has no time."""
        data, horizon = self._sequences, self._horizon
        lengths, offsets = data.lengths.numpy(), data.offsets.numpy()
        stored = np.argsort(data.file_rows.numpy())
        source = np.concatenate([stored, offsets.repeat(horizon)])
        labels = {name: column.take(source) for name, column in data.labels.items()}
        for name in [] if data.time is None else list(labels)[-data.time_columns :]:
            times = data.labels[name] if as_text else _numbers_if_possible(data.labels[name])
            labels[name] = times.take(pa.array(source, mask=np.arange(len(source)) >= len(stored)))
        ahead = (lengths[:, None] + np.arange(horizon)).ravel()
        return labels, np.concatenate([stored - offsets.repeat(lengths)[stored], ahead])


@contextmanager
def write_estimates(
    path: str | Path,
    sequences: Sequences,
    *,
    components: Mapping[str, Sequence[str]] | None = None,
    horizon: int = 0,
    protect: Iterable[str | Path] = (),
) -> Iterator[EstimateWriter]:
    """Yield an `EstimateWriter`, and write its file atomically when the block succeeds.

    Chunks wait on disk, not in memory. Row i of the output table belongs to row i of the input,
    and carries its sequence and time columns. Forecasts come after all of those.

    Args:
        path: Ends in .csv, .tsv, .parquet or .npz.
        sequences: What was filtered. Its file is never replaced.
        components: Names for a field's columns: `{"mean": ["x", "y"]}` gives mean_x and mean_y
            in place of mean_0 and mean_1.
        horizon: The time steps of forecast that will be written for each sequence.
        protect: Other input files, which `path` must not replace.
    """
    check_suffix(path)
    if horizon < 0:
        raise FileError(f"horizon is {horizon}, but must be 0 or more")
    check_size(f"a forecast of {horizon:,} steps", len(sequences) * horizon, "values")
    with (
        atomic_output(path, protect=[sequences.path, *protect]) as temporary,
        tempfile.TemporaryDirectory(dir=temporary.parent) as folder,
    ):
        writer = EstimateWriter(Path(folder), sequences, horizon, components or {})
        yield writer
        writer._finish(temporary)


# The four formats, written a block of rows at a time

# An Arrow array, or anything with a `shape` whose slices are NumPy arrays: (rows,) or (rows, k).
_Arrays = Mapping[str, Any]

_SUFFIXES = (".csv", ".tsv", ".parquet", ".npz")
_BLOCK_VALUES = 500_000
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^[\t\r]"
_NEEDS_QUOTES = r'[",;|\t\r\n]|^(#|%|//)'
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def check_suffix(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise FileError(f"cannot write {path}: the name must end in {', '.join(_SUFFIXES)}")


def write_arrays(path: Path, arrays: _Arrays, components: Mapping[str, Sequence[str]]) -> None:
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


def _blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cover the rows, each small enough to hold in memory."""
    size = max(_BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def _column_names(name: str, shape: tuple[int, ...], parts: Sequence[str] | None) -> list[str]:
    """The columns that an array becomes in a table."""
    return [name] if len(shape) == 1 else [f"{name}_{part}" for part in parts or range(shape[1])]


def _shape(values: Any) -> tuple[int, ...]:
    return (len(values),) if isinstance(values, pa.Array) else values.shape


def _tables(arrays: _Arrays, components: Mapping[str, Sequence[str]]) -> Iterator[pa.Table]:
    shapes = [_shape(values) for values in arrays.values()]
    names = [
        column
        for name, shape in zip(arrays, shapes, strict=True)
        for column in _column_names(name, shape, components.get(name))
    ]
    for rows in _blocks(shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes)):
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


def _write_npz(path: Path, arrays: _Arrays) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            shape, dtype = _shape(values), _numpy_dtype(values)
            header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for rows in _blocks(shape[0], math.prod(shape[1:]) * dtype.itemsize // 8):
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


def _numbers_if_possible(column: pa.Array) -> pa.Array:
    """A text column of numerals as integers or floats; any other column as it is."""
    for kind in (pa.int64(), pa.float64()) if is_text(column) else ():
        with suppress(pa.ArrowInvalid):
            return column.cast(kind)
    return column
