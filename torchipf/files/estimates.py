"""Estimates, taken in chunks and written in the order of the user's own rows."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torchipf.files.atomic import atomic_output
from torchipf.files.dataset import to_numpy
from torchipf.files.errors import FileError, check_size
from torchipf.files.sequences import Sequences
from torchipf.files.writer import (
    Arrays,
    blocks,
    check_suffix,
    column_names,
    numbers_if_possible,
    write_arrays,
)

ESTIMATES_MARK = "torchipf_estimates"
ESTIMATES_VERSION = 1


class _DiskArray:
    """A NaN-filled array in a file. It is mapped only during an access, to keep memory flat."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype = path, shape, dtype
        width = math.prod(shape[1:])
        with path.open("wb") as file:
            for rows in blocks(shape[0], width):
                file.write(np.full((rows.stop - rows.start) * width, np.nan, dtype).tobytes())

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", shape=self.shape)[rows])

    def __setitem__(self, rows: np.ndarray, values: np.ndarray) -> None:
        np.memmap(self.path, self.dtype, "r+", shape=self.shape)[rows] = values


class EstimateWriter:
    """Takes the chunks of one output file, in any order. `write_estimates` makes one.

    `values` maps a field's name to a (batch, time) or (batch, time, k) tensor, for the sequences
    `indices` (default: all). A field stays empty in the rows for which it was not given.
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
        """Take the `horizon` steps that follow the last row of each sequence."""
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
            block = to_numpy(field.cpu()[kept])
            if name not in self._fields:
                shape = (len(self._written), *block.shape[1:])
                path = self._folder / str(len(self._fields))
                self._fields[name] = _DiskArray(path, shape, block.dtype)
            names = self._components.get(name)
            expected = self._fields[name].shape[1:] if names is None else (len(names),)
            if block.shape[1:] != expected:
                raise ValueError(f"{name} has rows of shape {block.shape[1:]}, not {expected}")
            self._fields[name][rows.numpy()] = block
        self._written[rows.numpy()] = True

    def _finish(self, path: Path) -> None:
        if not self._written.all():
            raise ValueError(
                f"{(~self._written).sum()} of {len(self._written)} rows were not written"
            )
        labels, step = self._labels(as_text=path.suffix.lower() in (".csv", ".tsv"))
        version = np.full(len(step), ESTIMATES_VERSION, np.int8)
        own: Arrays = {"step": step, **self._fields, ESTIMATES_MARK: version}
        arrays, components = dict(labels), {}
        for name, values in own.items():
            parts = self._components.get(name, ())
            # The user's columns keep their names, and ours give way.
            while labels.keys() & {name, *column_names(name, values.shape, parts)}:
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
            times = data.labels[name] if as_text else numbers_if_possible(data.labels[name])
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

    Chunks wait on disk, not in memory. Row i of the output answers row i of the input, and
    carries its sequence and time columns. Forecasts come after all of those.

    Args:
        path: Ends in .csv, .tsv, .parquet or .npz.
        sequences: What was filtered. Its file is never replaced.
        components: Names for a field's columns: `{"mean": ["x", "y"]}` gives mean_x and mean_y
            in place of mean_0 and mean_1.
        horizon: The steps of forecast that will be written for each sequence.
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
