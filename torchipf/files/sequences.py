"""Sequences of unequal length, stored end to end and padded a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import torch
from torch import Tensor

from torchipf.files.errors import check_size


class Batch(NamedTuple):
    """Padded sequences, ready for `filter(batch.y, batch.inputs, batch.lengths)`."""

    y: Tensor
    """(batch, time, m), NaN where missing and in the padding."""
    inputs: dict[str, Tensor]
    """Each (batch, time, k). The padding repeats the last time step, so models stay finite."""
    lengths: Tensor
    """(batch,) time steps that are not padding."""
    states: Tensor | None
    """(batch, time, s) true states, NaN where unknown and in the padding."""


@dataclass(frozen=True, eq=False, repr=False)
class Sequences:
    """A file's sequences, one after the other in order of first appearance, with no padding.

    `len()` counts the sequences, and `pad` makes a batch of them. In the shapes below, `steps` is
    the number of time steps in all sequences together.
    """

    y: Tensor
    """(steps, m) float64 observations, NaN where missing."""
    inputs: dict[str, Tensor]
    """Each (steps, k) float64, perhaps NaN where nothing is observed. A time column adds `dt`."""
    states: Tensor | None
    """(steps, s) float64 true states, NaN where unknown."""
    lengths: Tensor
    """(sequences,) time steps in each sequence."""
    time: Tensor | None
    """(steps,) float64 in the unit of `dt`, for plots. Dates count from the earliest."""
    ids: list[str]
    """Each sequence's id as the file spells it; "0", "1", ... without a sequence column."""
    observation_names: list[str]
    state_names: list[str]
    labels: dict[str, pa.Array]
    """The file's own sequence and time columns by name, each (steps,), for writing back."""
    file_rows: Tensor
    """(steps,) each time step's row in the file. It is out of order if ids interleave."""
    path: Path
    time_columns: int = 1
    """How many of the labels, counted from the last, hold the time if there is one."""

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return (
            f"Sequences({len(self)} in {len(self.y)} time steps, "
            f"observations={self.observation_names}, inputs={list(self.inputs)})"
        )

    @cached_property
    def offsets(self) -> Tensor:
        """(sequences,) the index in `y` at which each sequence starts."""
        return self.lengths.cumsum(0) - self.lengths

    def pad(
        self,
        indices: Sequence[int] | Tensor | None = None,
        start: int = 0,
        stop: int | None = None,
        *,
        dtype: torch.dtype = torch.float64,
    ) -> Batch:
        """Copy time steps `start:stop` of the sequences `indices` (default: all) into a batch.

        The batch is as long as its longest sequence. One that ended before `start` has length 0.
        """
        if start < 0 or (stop is not None and stop < start):
            raise ValueError(f"expected 0 <= start <= stop, but got start={start}, stop={stop}")
        chosen = slice(None) if indices is None else torch.as_tensor(indices)
        offsets, whole = self.offsets[chosen], self.lengths[chosen]
        lengths = ((whole if stop is None else whole.clamp(max=stop)) - start).clamp(min=0)
        longest = int(lengths.max())
        width = sum(part.shape[1] for part in (self.y, *self.inputs.values()))
        size = len(lengths) * longest * (width + len(self.state_names))
        check_size(
            f"a batch of {len(lengths):,} sequences padded to {longest:,} steps", size, "values"
        )

        steps = torch.arange(longest)
        index = offsets[:, None] + torch.minimum(start + steps, whole[:, None] - 1)
        padding = (steps >= lengths[:, None])[..., None]

        def measured(values: Tensor) -> Tensor:
            return values[index].to(dtype).masked_fill_(padding, torch.nan)

        inputs = {name: values[index].to(dtype) for name, values in self.inputs.items()}
        states = None if self.states is None else measured(self.states)
        return Batch(measured(self.y), inputs, lengths, states)
