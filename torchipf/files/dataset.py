"""Data sets that describe themselves."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchipf.files.atomic import atomic_output
from torchipf.files.errors import check_size
from torchipf.files.table import DATASET_MARK, DATASET_VERSION
from torchipf.files.writer import check_suffix, write_arrays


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
        inputs: Each (batch, time, k). An uneven step is the input `dt`.
        states: (batch, time, n) true states.
        lengths: (batch,) rows to keep of each sequence. Default: all.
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
    arrays |= {name: to_numpy(values.cpu()[kept]) for name, values in tensors.items()}
    arrays[DATASET_MARK] = np.full(len(step), DATASET_VERSION, np.int8)
    with atomic_output(path, protect=protect) as temporary:
        write_arrays(temporary, arrays, {})


def to_numpy(values: Tensor) -> np.ndarray:
    """A tensor on the host, as float32 if it is that already and as float64 otherwise."""
    values = values.detach().cpu()
    return (values if values.dtype == torch.float32 else values.double()).numpy()
