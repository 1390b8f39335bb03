"""Sequences for a model, from a file or from a simulation, and the seeds of both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.config import FROM_DATA
from torchipf.files import Batch, FileError, Sequences, read_sequences
from torchipf.files.errors import check_size
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_count
from torchipf.simulation import simulate

# Time steps count as even if they differ by at most this fraction, as rounded times do.
_JITTER = 0.02


def seeded(seed: int, *purpose: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator whose stream is independent of that of any other seed or purpose."""
    check_count("seed", seed, least=0)
    state = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(state[0]))


def sized_by_file(system: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    """The config of a system, with the sizes that it leaves to the file of the config `data`."""
    if FROM_DATA not in system.values():
        return dict(system)
    options = {key: x for key, x in data.items() if key not in ("state_indices", "rows", "lags")}
    found = read_sequences(**options)
    found = found if data.get("lags") is None else _with_lags(found, data["lags"])
    dt = None if "dt" in (data.get("inputs") or {}) else found.inputs.get("dt")
    # Even time steps say nothing, and uneven ones must not be taken for even.
    if dt is not None and dt.max() - dt.min() <= _JITTER * dt.median():
        del found.inputs["dt"]
    return sized(system, found.y, found.inputs)


def sized(system: Mapping[str, Any], y: Tensor, inputs: Mapping[str, Tensor]) -> dict[str, Any]:
    """The config of a system, with the sizes that it leaves to such data."""
    sizes = {"observations": y.shape[-1], "inputs": {k: u.shape[-1] for k, u in inputs.items()}}
    return {key: sizes.get(key, x) if x == FROM_DATA else x for key, x in system.items()}


def initialise(model: StateSpaceModel, data: Sequences) -> None:
    """Let a model take its scales and its starting values from training data, if it needs to."""
    if model.needs_data:
        y, inputs, lengths, _ = data.pad()
        model.initialise(y, inputs, lengths)


def read_for(
    model: StateSpaceModel,
    path: str | Path,
    *,
    state_indices: Sequence[int] | None = None,
    rows: Sequence[int | None] | None = None,
    lags: Mapping[str, int] | None = None,
    **options: Any,
) -> Sequences:
    """`read_sequences`, with true states widened to (steps, n), and no unwanted `dt`."""
    data = read_sequences(path, **options)
    data = data if lags is None else _with_lags(data, lags)
    data = data if rows is None else _within(data, rows)
    if not model.view.takes("dt") and "dt" not in (options.get("inputs") or {}):
        data.inputs.pop("dt", None)
    _refuse_gaps(model, data)
    if data.states is None:
        return data
    is_named = options.get("states") is not None or state_indices is not None
    if model.has_latent_states and not is_named and data.states.shape[1] != model.state_size:
        return replace(data, states=None, state_names=[])
    size, count = model.state_size, data.states.shape[1]
    indices = list(range(count) if state_indices is None else state_indices)
    if len(set(indices) & set(range(size))) != count or len(indices) != count:
        raise FileError(
            f"the true states {data.state_names} are taken as the components {indices}, but each "
            f"needs one of its own among the model's {size}. See data.state_indices"
        )
    states = data.states.new_full((len(data.states), size), torch.nan)
    states[:, indices] = data.states
    names = dict(zip(indices, data.state_names, strict=True))
    return replace(data, states=states, state_names=[names.get(i, str(i)) for i in range(size)])


def _refuse_gaps(model: StateSpaceModel, data: Sequences) -> None:
    """The filter would refuse these too, but late, and by their place in a batch."""
    for name, values in data.inputs.items():
        gaps = values.isnan().any(1).nonzero()
        if len(gaps) and (model.view.dynamics.takes(name)):
            owner = int((data.offsets <= gaps[0]).sum()) - 1
            raise FileError(
                f"{data.path}, sequence {data.ids[owner]!r}, step "
                f"{int(gaps[0] - data.offsets[owner])}: the input {name} is missing, but the "
                "dynamics or their noise take it, and need it at every time step"
            )


@torch.no_grad()
def simulated(
    model: StateSpaceModel,
    sequences: int,
    steps: int,
    *,
    spin_up: int = 0,
    inputs: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Batch:
    """Draw sequences from a model, after `spin_up` time steps that are dropped.

    `inputs` are as for `generated_inputs`. An input `t` that is not given is the time step,
    counted from 1.
    """
    check_count("sequences", sequences)
    check_count("steps", steps)
    check_count("spin_up", spin_up, least=0)
    total = spin_up + steps
    subject = f"a simulation of {sequences:,} sequences of {total:,} steps"
    check_size(subject, sequences * total * model.state_size, "values")
    generator = seeded(seed)
    given = generated_inputs(inputs or {}, sequences, total, generator)
    given = {name: values.to(model.prior_mean) for name, values in given.items()}
    if "t" not in given and any("t" in part.named for part in model.view.parts):
        given["t"] = (
            torch.arange(1, total + 1).to(model.prior_mean)[:, None].repeat(sequences, 1, 1)
        )
    states, y = simulate(model, total, sequences, inputs=given, generator=generator)
    kept = {name: values[:, spin_up:] for name, values in given.items()}
    return Batch(y[:, spin_up:], kept, torch.full((sequences,), steps), states[:, spin_up:])


def generated_inputs(
    inputs: Mapping[str, Any], sequences: int, steps: int, generator: torch.Generator
) -> dict[str, Tensor]:
    """Inputs (sequences, steps, k) from their descriptions.

    Each is a number or a list of numbers that holds at every time step, "normal" for standard
    normal draws, or a function of `(sequences, steps, generator)`.
    """
    return {name: _input(name, each, sequences, steps, generator) for name, each in inputs.items()}


def _input(name: str, value: Any, sequences: int, steps: int, generator: torch.Generator) -> Tensor:
    if callable(value):
        return value(sequences, steps, generator)
    if value == "normal":
        return torch.randn(sequences, steps, 1, generator=generator)
    try:
        return torch.tensor(value, dtype=torch.float64).flatten().repeat(sequences, steps, 1)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"the input {name} is {value!r}, but must be a number, a list, normal or a function"
        ) from None


def as_sequences(batch: Batch) -> Sequences:
    """A batch without padding, in the form in which a file's sequences come."""
    assert batch.states is not None
    y, states = batch.y.flatten(0, 1), batch.states.flatten(0, 1)
    return Sequences(
        y=y,
        inputs={name: values.flatten(0, 1) for name, values in batch.inputs.items()},
        states=states,
        lengths=batch.lengths,
        time=None,
        ids=[str(index) for index in range(len(batch.y))],
        observation_names=[f"y_{index}" for index in range(y.shape[1])],
        state_names=[f"x_{index}" for index in range(states.shape[1])],
        labels={},
        file_rows=torch.arange(len(y)),
        path=Path(),
    )


def _with_lags(data: Sequences, lags: Mapping[str, int]) -> Sequences:
    """Each named input as (uₜ, uₜ₋₁, ...). A sequence's first value stands in for earlier ones."""
    if not isinstance(lags, Mapping) or not set(lags) <= set(data.inputs):
        raise ValueError(
            f"data.lags is {lags!r}, but must give counts for some of the inputs "
            f"{list(data.inputs)}, as {{u:3}}"
        )
    inputs, positions, steps = dict(data.inputs), torch.arange(len(data.y)), steps_of(data)
    for name, count in lags.items():
        check_count(f"data.lags.{name}", count, least=0)
        check_size(f"the input {name} with its lags", (count + 1) * inputs[name].numel(), "values")
        back = torch.minimum(torch.arange(count + 1), steps.unsqueeze(-1))
        inputs[name] = inputs[name][positions.unsqueeze(-1) - back].flatten(1)
    return replace(data, inputs=inputs)


def _within(data: Sequences, rows: Sequence[int | None]) -> Sequences:
    """The time steps `start:stop` of each sequence. One that ends before `start` is dropped."""
    is_pair = isinstance(rows, list | tuple) and len(rows) == 2
    if not is_pair or not all(end is None or (type(end) is int and end >= 0) for end in rows):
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
    """For each entry of `data.y`, its time step in its sequence."""
    return torch.arange(len(data.y)) - data.offsets.repeat_interleave(data.lengths)


def for_filter(batch: Batch, dtype: torch.dtype) -> Batch:
    """The batch in a run's type. Its inputs are left to the filter, to see what a cast costs."""
    states = None if batch.states is None else batch.states.to(dtype)
    return batch._replace(y=batch.y.to(dtype), states=states)


def inputs_on(device: torch.device, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    dtype = torch.float32 if device.type == "mps" else None  # Apple's devices have no float64.
    return {name: values.to(device, dtype) for name, values in inputs.items()}


def needed_lengths(lengths: Tensor, y: Tensor) -> Tensor | None:
    """None where nothing is padded, which saves a filter the masking at every step."""
    return None if (lengths == y.shape[1]).all() else lengths
