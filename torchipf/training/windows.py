"""Parts of a data set, and the windows in which a filter meets them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.files import Batch, Sequences
from torchipf.training.sources import seeded

_SHUFFLING = 1


class Window(NamedTuple):
    """Consecutive rows of a batch of sequences. Its first four fields are those of `Batch`."""

    y: Tensor
    inputs: dict[str, Tensor]
    lengths: Tensor
    states: Tensor | None
    continues: bool
    """Whether the filter goes on from the window before, and not from the prior."""
    skip: int
    """The leading rows that are filtered but not scored."""
    settling: int = 0
    """Those of them that are filtered without gradients."""
    start: int = 0
    """The rows of the sequences that lie before it."""
    indices: Tensor | slice = slice(None)
    """Which sequences of its split these are."""
    origins: Any = None
    """The `Origins` of that split, if its sequences are stretches that start from estimates."""

    @property
    def scored(self) -> Tensor:
        """(batch, time): the rows that count."""
        steps = torch.arange(self.y.shape[1], device=self.y.device)
        return (steps >= self.skip) & (steps < self.lengths.unsqueeze(-1))

    def to_device(self, device: torch.device) -> "Window":
        """With the rows there. What only says where they lie in the split stays behind."""
        y, lengths, inputs = (
            self.y.to(device),
            self.lengths.to(device),
            inputs_on(device, self.inputs),
        )
        states = None if self.states is None else self.states.to(device)
        return self._replace(y=y, inputs=inputs, lengths=lengths, states=states)


def needed_lengths(lengths: Tensor, y: Tensor) -> Tensor | None:
    """None where nothing is padded, which saves a filter the masking at every step."""
    return None if (lengths == y.shape[1]).all() else lengths


def for_filter(batch: Batch, dtype: torch.dtype) -> Batch:
    """The batch in a run's type. Its inputs are left to the filter, to see what a cast costs."""
    states = None if batch.states is None else batch.states.to(dtype)
    return batch._replace(y=batch.y.to(dtype), states=states)


def inputs_on(device: torch.device, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    dtype = torch.float32 if device.type == "mps" else None  # Apple's devices have no float64.
    return {name: values.to(device, dtype) for name, values in inputs.items()}


@dataclass(frozen=True)
class Split:
    """Sequences that are filtered from their first row, and scored after `skip` rows."""

    sequences: Sequences
    skip: int = 0
    origins: Any = None

    def __len__(self) -> int:
        return len(self.sequences)

    def window(self, indices: Tensor, start: int, stop: int | None, dtype: torch.dtype) -> Window:
        batch = for_filter(self.sequences.pad(indices, start, stop), dtype)
        skip = max(self.skip - start, 0)
        return Window(*batch, start > 0, skip, start=start, indices=indices, origins=self.origins)


def view(data: Sequences, offsets: Tensor, lengths: Tensor) -> Sequences:
    """Stretches of the same rows, which may overlap, as sequences of their own."""
    stretches = replace(data, lengths=lengths)
    vars(stretches)["offsets"] = offsets  # The cached property assumes that they lie end to end.
    return stretches


@dataclass(frozen=True)
class WholeSequences:
    """A split in order, a batch of whole sequences at a time."""

    split: Split
    batch_size: int
    dtype: torch.dtype

    def __len__(self) -> int:
        return -(-len(self.split) // self.batch_size)

    def __iter__(self) -> Iterator[Window]:
        for indices in torch.arange(len(self.split)).split(self.batch_size):
            yield self.split.window(indices, 0, None, self.dtype)


@dataclass
class WindowStream:
    """An endless stream of training windows, of which each epoch takes the next `steps`.

    A pass shuffles the sequences, deals them to the ranks, and walks through one batch after
    another. The stream depends on nothing but the seed and the rank, so a resumed run finds its
    place from the count of windows `taken`. All ranks take as many steps, whatever their data.
    """

    split: Split
    batch_size: int
    rows: int | None
    steps: int | None
    dtype: torch.dtype
    seed: int
    rank: int
    ranks: int
    taken: Callable[[], int]

    def __post_init__(self) -> None:
        if len(self.split) < self.ranks:
            raise ValueError(
                f"{self.ranks} devices need a training sequence each, but there are "
                f"{len(self.split)}. Set batches.segment to cut them into more"
            )
        # Windows with no row to score are no steps of their own, but join the first that has one.
        self._settling = self.split.skip // self.rows * self.rows if self.rows else 0
        self._length = self.steps or sum(1 for _ in self._pass(0, rank=0))
        self._plan, self._position = self._passes(), 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Window]:
        first = self.taken()
        if self._position != first:
            self._plan, self._position = itertools.islice(self._passes(), first, None), first
        for indices, start in itertools.islice(self._plan, len(self)):
            self._position += 1
            stop = self.rows and start + self.rows
            if start == self._settling:
                yield self.split.window(indices, 0, stop, self.dtype)._replace(settling=start)
            else:
                yield self.split.window(indices, start, stop, self.dtype)

    def _passes(self) -> Iterator[tuple[Tensor, int]]:
        for number in itertools.count():
            yield from self._pass(number, self.rank)

    def _pass(self, number: int, rank: int) -> Iterator[tuple[Tensor, int]]:
        order = torch.randperm(len(self.split), generator=seeded(self.seed, _SHUFFLING, number))
        for indices in order[rank :: self.ranks].split(self.batch_size):
            longest = int(self.split.sequences.lengths[indices].max())
            for start in range(self._settling, longest, self.rows or longest):
                yield indices, start
