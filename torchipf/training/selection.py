"""A range of a file's rows, and inputs that also hold their earlier values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchipf.files import FileError, Sequences
from torchipf.files.errors import check_size
from torchipf.model.tensors import check_count


def with_lags(data: Sequences, lags: Mapping[str, int]) -> Sequences:
    """Each named input as (uₜ, uₜ₋₁, ...). Before a sequence's first row, that row stands in."""
    if not isinstance(lags, Mapping) or not set(lags) <= set(data.inputs):
        raise ValueError(
            f"data.lags is {lags!r}, but must give counts for some of the inputs "
            f"{list(data.inputs)}, as {{u:3}}"
        )
    inputs, rows, steps = dict(data.inputs), torch.arange(len(data.y)), steps_of(data)
    for name, count in lags.items():
        check_count(f"data.lags.{name}", count, least=0)
        check_size(f"the input {name} with its lags", (count + 1) * inputs[name].numel(), "values")
        back = torch.minimum(torch.arange(count + 1), steps.unsqueeze(-1))
        inputs[name] = inputs[name][rows.unsqueeze(-1) - back].flatten(1)
    return replace(data, inputs=inputs)


def within(data: Sequences, rows: Sequence[int | None]) -> Sequences:
    """The rows `start:stop` of each sequence. One that ends before `start` is dropped."""
    is_pair = isinstance(rows, list | tuple) and len(rows) == 2
    if not is_pair or not all(row is None or (type(row) is int and row >= 0) for row in rows):
        raise ValueError(
            f"data.rows is {rows!r}, but must be [start,stop], as [0,500] or [500,null]"
        )
    longest = int(data.lengths.max())
    start, stop = rows[0] or 0, longest if rows[1] is None else rows[1]
    lengths, steps = data.lengths.clamp(max=stop) - start, steps_of(data)
    if not (lengths > 0).any():
        raise FileError(
            f"data.rows is {list(rows)}, which leaves none of {data.path}'s {longest:,}"
        )
    kept = ((steps >= start) & (steps < stop)).nonzero().flatten()
    return replace(
        data,
        y=data.y[kept],
        inputs={name: values[kept] for name, values in data.inputs.items()},
        states=None if data.states is None else data.states[kept],
        lengths=lengths[lengths > 0],
        time=None if data.time is None else data.time[kept],
        ids=[name for name, length in zip(data.ids, lengths.tolist(), strict=True) if length > 0],
        labels={name: column.take(kept.numpy()) for name, column in data.labels.items()},
        file_rows=data.file_rows[kept].argsort().argsort(),
    )


def steps_of(data: Sequences) -> Tensor:
    """(rows,): each row's place in its sequence."""
    return torch.arange(len(data.y)) - data.offsets.repeat_interleave(data.lengths)
