"""How sequences are cut into batches for truncated backpropagation through time.

A *segment* is a piece of a long sequence that trains beside the others, as a batch element of its
own. A *window* is the time steps of a batch that lie between two optimiser steps.
"""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.checks.failures import collecting_divergences, has_diverged
from torchipf.config.sources import for_filter, inputs_on, seeded
from torchipf.config.splits import Split, view
from torchipf.files import Sequences
from torchipf.filters import Filter

_SHUFFLING = 1  # The random stream of the shuffle, apart from the filter's.

# Fewer sequences than this are cut up if one has so many time steps.
_SIDE_BY_SIDE, _LONG = 32, 1000
# A window is as long as the data allow, so that slow effects show in its gradient.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _WINDOWS_IN_A_SEGMENT = 10, 200, 4
# A network gains more from many optimiser steps than from long windows.
_NETWORK_WINDOW, _NETWORK_WINDOWS_IN_A_SEGMENT = 25, 8
_LEAST_PER_EPOCH = 100
# A call that estimates the starts of segments holds at most so many numbers of past states.
_MOST_HELD = 2**22


class Window(NamedTuple):
    """Consecutive time steps of a batch of sequences. Its first four fields are `Batch`'s."""

    y: Tensor
    inputs: dict[str, Tensor]
    lengths: Tensor
    states: Tensor | None
    continues: bool
    """Whether the filter goes on from the window before, and not from the prior."""
    skip: int
    """The leading time steps that are filtered but not scored."""
    settling: int = 0
    """Those of them that are filtered without gradients."""
    start: int = 0
    """The time steps of the sequences that lie before it."""
    indices: Tensor | slice = slice(None)
    """Which sequences of its split these are."""
    origins: Any = None
    """The `Origins` of that split, if its sequences are segments that start from estimates."""

    @staticmethod
    def of(
        split: Split, indices: Tensor, start: int, stop: int | None, dtype: torch.dtype
    ) -> "Window":
        """The time steps `start:stop` of the split's sequences `indices`."""
        batch = for_filter(split.sequences.pad(indices, start, stop), dtype)
        skip = max(split.skip - start, 0)
        return Window(*batch, start > 0, skip, start=start, indices=indices, origins=split.origins)

    @property
    def scored(self) -> Tensor:
        """(batch, time): the time steps that count."""
        steps = torch.arange(self.y.shape[1], device=self.y.device)
        return (steps >= self.skip) & (steps < self.lengths.unsqueeze(-1))

    def to_device(self, device: torch.device) -> "Window":
        """With the data there. What only says where they lie in the split stays behind."""
        y, lengths, inputs = (
            self.y.to(device),
            self.lengths.to(device),
            inputs_on(device, self.inputs),
        )
        states = None if self.states is None else self.states.to(device)
        return self._replace(y=y, inputs=inputs, lengths=lengths, states=states)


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
            yield Window.of(self.split, indices, 0, None, self.dtype)


@dataclass
class WindowStream:
    """An endless stream of training windows, of which each epoch takes the next `per_epoch`.

    A pass shuffles the sequences, deals them to the ranks, and walks through one batch after
    another. The stream depends on nothing but the seed and the rank, so a resumed run finds its
    place from the count of windows `taken`. All ranks take as many steps, whatever their data.
    """

    split: Split
    batch_size: int
    window: int | None
    per_epoch: int | None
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
        # Windows with nothing to score take no optimiser step, but join the first that has some.
        self._settling = self.split.skip // self.window * self.window if self.window else 0
        self._length = self.per_epoch or sum(1 for _ in self._pass(0, rank=0))
        self._plan, self._position = self._passes(), 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Window]:
        first = self.taken()
        if self._position != first:
            self._plan, self._position = itertools.islice(self._passes(), first, None), first
        for indices, start in itertools.islice(self._plan, len(self)):
            self._position += 1
            stop = self.window and start + self.window
            if start == self._settling:
                yield Window.of(self.split, indices, 0, stop, self.dtype)._replace(settling=start)
            else:
                yield Window.of(self.split, indices, start, stop, self.dtype)

    def _passes(self) -> Iterator[tuple[Tensor, int]]:
        for number in itertools.count():
            yield from self._pass(number, self.rank)

    def _pass(self, number: int, rank: int) -> Iterator[tuple[Tensor, int]]:
        order = torch.randperm(len(self.split), generator=seeded(self.seed, _SHUFFLING, number))
        for indices in order[rank :: self.ranks].split(self.batch_size):
            longest = int(self.split.sequences.lengths[indices].max())
            for start in range(self._settling, longest, self.window or longest):
                yield indices, start


class Plan(NamedTuple):
    """The settings of `batches` that can be left to the data."""

    size: int = 8
    window: int | None = _SHORTEST_WINDOW
    segment: int | None = None
    per_epoch: int | None = None


def plan(data: Sequences, for_network: bool = False, **given: Any) -> Plan:
    """The `given` settings, with a value in place of each "auto"."""
    chosen = {key: value for key, value in given.items() if value != "auto"}
    is_long = len(data) < _SIDE_BY_SIDE and data.lengths.max() >= _LONG
    if not is_long or "segment" in chosen or given["window"] is None:
        return Plan(**chosen)
    size = chosen.get("size", _SIDE_BY_SIDE)
    per_element = int(data.lengths.sum()) // size
    longest = _NETWORK_WINDOW if for_network else _LONGEST_WINDOW
    most = _NETWORK_WINDOWS_IN_A_SEGMENT if for_network else _WINDOWS_IN_A_SEGMENT
    window = min(max(per_element // _WINDOWS_IN_A_SEGMENT, _SHORTEST_WINDOW), longest)
    window = chosen.get("window", window)
    segment = window * min(max(per_element // window, 1), most)
    per_epoch = max(_LEAST_PER_EPOCH, per_element // window)
    return Plan(size, window, segment, chosen.get("per_epoch", per_epoch))


def strided(lengths: list[int], length: int, stride: int) -> list[list[int]]:
    """For sequences of these lengths, where segments start. A sequence's last one ends with it."""
    return [[*range(0, each - length, stride), max(each - length, 0)] for each in lengths]


def spread(lengths: list[int], length: int, size: int) -> list[list[int]]:
    """The starts of segments that cover the sequences evenly, and fill batches of `size`."""
    counts = [-(-each // length) for each in lengths]
    counts[lengths.index(max(lengths))] += -sum(counts) % size
    return [
        [k * max(each - length, 0) // max(count - 1, 1) for k in range(count)]
        for each, count in zip(lengths, counts, strict=True)
    ]


def cut(data: Sequences, starts: list[list[int]], length: int) -> Sequences:
    """The segments, as sequences of their own."""
    pieces = [
        (offset + start, min(length, steps - start))
        for offset, steps, own in zip(
            data.offsets.tolist(), data.lengths.tolist(), starts, strict=True
        )
        for start in own
    ]
    return view(data, *torch.tensor(pieces).T)


class Origins:
    """Finds the filter's state before each segment, by filtering the logs from their start."""

    def __init__(self, logs: Sequences, starts: list[list[int]]) -> None:
        self._logs, self._starts = Split(logs), starts
        self.is_first = torch.tensor([start == 0 for own in starts for start in own])
        # The time steps that `estimate` filters. Pickled data modules hold it by this name.
        self.rows = sum(own[-1] for own in starts if own)

    def __len__(self) -> int:
        return len(self.is_first)

    @torch.no_grad()
    def estimate(self, filter: Filter, like: Tensor, generator: torch.Generator) -> Any:
        """One state for each segment. Where the filter diverges, it starts again from the prior."""
        with collecting_divergences():
            first, *others = (
                states
                for log in range(len(self._starts))
                for states in self._along(log, filter, like, generator)
            )
        return first.map(lambda *parts: torch.cat(parts), *others)

    def _along(
        self, log: int, filter: Filter, like: Tensor, generator: torch.Generator
    ) -> Iterator[Any]:
        """The states before a log's segments, in order and several at a time."""
        starts, state = self._starts[log], filter.initial_state(1, generator=generator)
        step, done = 0, 0
        reach = most = _MOST_HELD // sum(part.numel() for part in state.tensors())
        if type(filter).forward is not Filter.forward:
            reach = most = 0  # A sequence call of the filter's own must not be passed over.
        while done < len(starts):
            if starts[done] == step:
                done += 1
                yield state
                continue
            due = torch.tensor(starts[done : max(bisect_right(starts, step + reach), done + 1)])
            window = Window.of(self._logs, torch.tensor([log]), step, int(due[-1]), like.dtype)
            found, diverged = _states_after(
                filter, window.to_device(like.device), due - step, state, generator
            )
            count = int((~diverged).cumprod(0).sum())
            yield found.map(itemgetter(slice(count)))
            done += count
            if count == len(due):
                state, step = found.map(itemgetter(slice(-1, None))), starts[done - 1]
                reach = min(2 * reach, most)
            else:
                # All that follows a divergence is filtered in vain, so the next call is short.
                reach = starts[done] - step
                state, step = filter.initial_state(1, generator=generator), starts[done]


def _states_after(
    filter: Filter, window: Window, steps: Tensor, state: Any, generator: torch.Generator
) -> tuple[Any, Tensor]:
    """The states after so many `steps` of one sequence, as a batch, and which have diverged."""
    if len(steps) == 1:
        result = filter(window.y, window.inputs, state=state, generator=generator)
        return result.state, has_diverged(result)[:, -1]
    result, history = filter.with_history(window.y, window.inputs, state, generator)
    return history.map(lambda part: part[0, steps - 1]), has_diverged(result)[0, steps - 1]
