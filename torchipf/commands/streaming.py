"""A file's sequences through a filter, a chunk at a time, so that memory stays bounded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.checks.failures import Divergence, collecting_divergences
from torchipf.compiler.policy import Job, part_of
from torchipf.files import Batch, Sequences
from torchipf.filters import Filter, FilterResult
from torchipf.model.tensors import check_count
from torchipf.training.selection import steps_of
from torchipf.training.sources import generated_inputs, seeded
from torchipf.training.windows import for_filter, inputs_on, needed_lengths

_MOST_SEQUENCES, _MOST_ROWS = 256, 500
_CHUNK_VALUES = 2_000_000
_SMOOTHER_BYTES = 2 * 2**30
# What Python and torch spend on the small tensors that a smoother keeps for each row.
_ROW_OVERHEAD = 4000
# A particle smoother compares each pair of a sequence's particles, in each component.
_PAIR_VALUES = 2**26


class Chunk(NamedTuple):
    """The `result` for `batch`: the rows from `start` on of the sequences `indices`."""

    indices: Tensor
    start: int
    batch: Batch
    result: FilterResult
    losses: Sequence[Divergence] = ()
    """By their places in the chunk."""
    withheld: Tensor | None = None
    """The observations that a free run does not read, which are NaN in the batch."""


class Stream:
    """Runs a filter or its smoother. Each sequence has its own generator, so batching is unseen.

    Args:
        smooth: estimate each row from later rows too.
        lag: the later rows that the smoother sees at least. None for all.
        free_run: the first rows of a sequence, whose observations alone are read. None for all.
    """

    def __init__(
        self,
        filter: Filter,
        data: Sequences,
        *,
        smooth: bool,
        lag: int | None,
        seed: int,
        free_run: int | None = None,
    ) -> None:
        if lag is not None:
            check_count("lag", lag)
            if not smooth:
                raise ValueError("lag is given, but it only applies with smooth=true")
        self._withheld: Sequences | None = None
        if free_run is not None:
            check_count("free_run", free_run, least=0)
            if data.lengths.max() <= free_run:
                raise ValueError(f"free_run is {free_run}, which leaves no row to run over")
            is_read = steps_of(data).unsqueeze(-1) < free_run
            self._withheld = replace(data, y=data.y.masked_fill(is_read, torch.nan))
            data = replace(data, y=data.y.masked_fill(~is_read, torch.nan))
        self.filter, self.data, self.smooth, self.lag, self.seed = filter, data, smooth, lag, seed
        state = filter.initial_state(1, generator=seeded(seed)).tensors()
        self._like, longest = state[0], int(data.lengths.max())
        held = sum(tensor.numel() for tensor in state)
        width = filter.model.state_size + data.y.shape[1]

        self._size = max(min(len(data), _MOST_SEQUENCES, _CHUNK_VALUES // held), 1)
        self._rows = max(min(_MOST_ROWS, _CHUNK_VALUES // (self._size * width)), 1)
        if smooth:
            pairs = getattr(filter, "num_particles", 1) ** 2 * filter.model.state_size
            self._size = min(self._size, max(_PAIR_VALUES // pairs, 1))
            self._rows = longest if lag is None else max(self._rows, lag)
            remembered = min(self._rows + (lag or 0), longest)
            each = (held + 6 * width) * self._like.element_size()
            self._size = min(self._size, (_SMOOTHER_BYTES // remembered - _ROW_OVERHEAD) // each)
            if self._size < 1:
                raise ValueError(
                    f"smoothing {remembered:,} rows at once needs "
                    f"{remembered * (each + _ROW_OVERHEAD) / 2**30:.1f} GiB, over the limit of "
                    f"{_SMOOTHER_BYTES / 2**30:g}. Bound it with a short lag, such as lag=200"
                )

    def batches(self) -> tuple[Tensor, ...]:
        """The sequences that run together: those of like length, to waste little on padding."""
        return self.data.lengths.argsort(descending=True, stable=True).split(self._size)

    @cached_property
    def _job(self) -> Job:
        longest = [int(self.data.lengths[indices].max()) for indices in self.batches()]
        passes = 1 + self.smooth + (self.lag is not None)
        return Job(passes * sum(-(-rows // self._rows) for rows in longest), passes * sum(longest))

    def route(self) -> str:
        """Whether the chunks run compiled, and why."""
        batch = self._batch(self.batches()[0], 0, self._rows)
        with part_of(self._job):
            return self.filter.explain(batch.y, batch.inputs)

    def chunks(self, indices: Tensor) -> Iterator[Chunk]:
        generators = self._generators(indices, 0)
        longest, state = int(self.data.lengths[indices].max()), None
        for start in range(0, longest, self._rows):
            stop = start + self._rows
            batch = self._batch(indices, start, stop)
            ahead = self.smooth and stop < longest
            with collecting_divergences() as losses, part_of(self._job):
                if ahead:
                    # The smoother gets copies of the generators, so that it retraces the filter.
                    further = _call(self._batch(indices, start, stop + (self.lag or 0)))
                    copies = [generator.clone_state() for generator in generators]
                    smoothed = self.filter.smooth(*further, state=state, generator=copies)
                run = self.filter.smooth if self.smooth and not ahead else self.filter
                result = run(*_call(batch), state=state, generator=generators)
            if ahead:
                mean, variance = smoothed.mean[:, : self._rows], smoothed.variance[:, : self._rows]
                result = replace(result, mean=mean, variance=variance)
            state = result.state
            withheld = None
            if self._withheld is not None:
                withheld = self._withheld.pad(indices, start, stop).y.to(batch.y)
            yield Chunk(indices, start, batch, result, losses, withheld)

    def future_inputs(self, steps: int, given: Mapping[str, Any] | None) -> dict[str, Tensor]:
        """The given inputs of a forecast, (1, steps, k), and the median `dt` by default."""
        given, inputs = dict(given or {}), self.data.inputs
        if "dt" in inputs:
            given.setdefault("dt", inputs["dt"].median(0).values.tolist())
        future = generated_inputs(given, 1, steps, seeded(self.seed))
        for name, values in inputs.items():
            if name not in future and name != "t":
                raise ValueError(f"a forecast needs the input {name}: future={{{name}:VALUE}}")
            if name in future and future[name].shape[-1] != values.shape[-1]:
                raise ValueError(
                    f"future gives {future[name].shape[-1]} values of {name}, "
                    f"but the file has {values.shape[-1]}"
                )
        return inputs_on(self._like.device, future)

    def forecast(self, last: Chunk, steps: int, inputs: dict[str, Tensor]) -> Chunk:
        """The rows after a batch's last chunk. An input `t` that is not given counts on.

        The chunk's `start` is 0, since each sequence's forecast starts at its own end.
        """
        if "t" in last.batch.inputs and "t" not in inputs:
            ahead = torch.arange(1, steps + 1).to(self._like).unsqueeze(-1)
            inputs = {**inputs, "t": last.batch.inputs["t"][:, -1:] + ahead}
        generators = self._generators(last.indices, 1)
        with collecting_divergences() as losses:
            result = self.filter.forecast(last.result.state, steps, inputs, generators)
        unseen = torch.full_like(result.predicted_observation, torch.nan)
        batch = Batch(unseen, inputs, torch.full_like(last.indices, steps), None)
        return Chunk(last.indices, 0, batch, result, losses)

    def _generators(self, indices: Tensor, purpose: int) -> list[torch.Generator]:
        return [seeded(self.seed, purpose, index) for index in indices.tolist()]

    def _batch(self, indices: Tensor, start: int, stop: int) -> Batch:
        batch = self.data.pad(indices, start, stop)
        y, inputs, lengths, states = for_filter(batch, self._like.dtype)
        device = self._like.device
        states = None if states is None else states.to(device)
        return Batch(y.to(device), inputs_on(device, inputs), lengths, states)


def _call(batch: Batch) -> tuple[Tensor, dict[str, Tensor], Tensor | None]:
    return batch.y, batch.inputs, needed_lengths(batch.lengths, batch.y)
