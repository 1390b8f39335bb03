"""A few long logs as many stretches side by side, and the states from which those start."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.checks.failures import collecting_divergences, has_diverged
from torchipf.files import Sequences
from torchipf.filters import Filter
from torchipf.training.windows import Split, inputs_on, view

# Fewer sequences than this are cut up if one has so many rows.
SIDE_BY_SIDE, _LONG = 32, 1000
# A window is as long as the data allow, so that slow effects show in its gradient.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _WINDOWS_IN_A_STRETCH = 10, 200, 4
_LEAST_STEPS = 100


class Plan(NamedTuple):
    """The settings of `batches` that can be left to the data."""

    size: int = 8
    window: int | None = _SHORTEST_WINDOW
    segment: int | None = None
    per_epoch: int | None = None


def plan(data: Sequences, **given: Any) -> Plan:
    """The `given` settings, with a value in place of each "auto"."""
    chosen = {key: value for key, value in given.items() if value != "auto"}
    is_long = len(data) < SIDE_BY_SIDE and data.lengths.max() >= _LONG
    if not is_long or "segment" in chosen or given["window"] is None:
        return Plan(**chosen)
    size = chosen.get("size", SIDE_BY_SIDE)
    share = int(data.lengths.sum()) // size
    window = min(max(share // _WINDOWS_IN_A_STRETCH, _SHORTEST_WINDOW), _LONGEST_WINDOW)
    window = chosen.get("window", window)
    segment = window * min(max(share // window, 1), _WINDOWS_IN_A_STRETCH)
    steps = max(_LEAST_STEPS, share // window)
    return Plan(size, window, segment, chosen.get("per_epoch", steps))


def strided(rows: list[int], length: int, stride: int) -> list[list[int]]:
    """For sequences of so many rows, where stretches start. A sequence's last one ends with it."""
    return [[*range(0, each - length, stride), max(each - length, 0)] for each in rows]


def spread(rows: list[int], length: int, size: int) -> list[list[int]]:
    """The starts of stretches that cover the rows evenly, and fill batches of `size`."""
    counts = [-(-each // length) for each in rows]
    counts[rows.index(max(rows))] += -sum(counts) % size
    return [
        [k * max(each - length, 0) // max(count - 1, 1) for k in range(count)]
        for each, count in zip(rows, counts, strict=True)
    ]


def cut(data: Sequences, starts: list[list[int]], length: int) -> Sequences:
    """The stretches, as sequences of their own."""
    pieces = [
        (offset + start, min(length, rows - start))
        for offset, rows, own in zip(
            data.offsets.tolist(), data.lengths.tolist(), starts, strict=True
        )
        for start in own
    ]
    return view(data, *torch.tensor(pieces).T)


class Origins:
    """Finds the filter's state before each stretch, by filtering the logs from their first rows."""

    def __init__(self, logs: Sequences, starts: list[list[int]]) -> None:
        self._logs, self._starts = Split(logs), starts
        self.is_first = torch.tensor([start == 0 for own in starts for start in own])
        self.rows = sum(own[-1] for own in starts if own)

    def __len__(self) -> int:
        return len(self.is_first)

    @torch.no_grad()
    def estimate(self, filter: Filter, like: Tensor, generator: torch.Generator) -> Any:
        """One state for each stretch. Where the filter is lost, it starts again from the prior."""
        found = []
        for log, starts in enumerate(self._starts):
            state, row = filter.initial_state(1, generator=generator), 0
            for start in starts:
                if start > row:
                    y, inputs, *_ = self._logs.window(torch.tensor([log]), row, start, like.dtype)
                    y, inputs = y.to(like.device), inputs_on(like.device, inputs)
                    with collecting_divergences():
                        result = filter(y, inputs, state=state, generator=generator)
                    state, row = result.state, start
                    if has_diverged(result)[0, -1]:
                        state = filter.initial_state(1, generator=generator)
                found.append(state)
        return found[0].map(lambda *parts: torch.cat(parts), *found[1:])
