"""The loop over time in eager torch. It defines what a compiled loop must compute."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from torchipf.compiler import draws
from torchipf.compiler.draws import Generators
from torchipf.runtime import trees
from torchipf.runtime.precision import full_precision

# The time steps whose outputs wait as small tensors before they are stacked.
_STACKED_AT_ONCE = 64

_CONSTANTS: ContextVar[dict[Any, Any] | None] = ContextVar("constants", default=None)

Run = Callable[["Scan", Generators], tuple[Any, Any]]


@dataclass(frozen=True)
class Scan:
    """`step(state, now, generator)` gives the next state and the outputs of one time step.

    The tensors of the `state` are (batch, ...). Those of the `series` are (batch, time, ...), and
    `now` is one time step of them. Steps of one `name` compute the same thing for the same owner.
    `backwards` starts at the last time step.
    """

    name: tuple[Any, ...]
    step: Callable[[Any, Any, Generators], tuple[Any, Any]]
    state: Any
    series: Any
    backwards: bool = False

    @property
    def length(self) -> int:
        return trees.flatten(self.series)[0][0].shape[1]

    def over(self, state: Any, span: slice) -> "Scan":
        return replace(self, state=state, series=trees.transform(lambda x: x[:, span], self.series))

    def eager(self, generator: Generators) -> tuple[Any, Any]:
        """The last state, and the outputs as (batch, time, ...)."""
        state, order, outputs = self.state, -1 if self.backwards else 1, _Outputs(self.length)
        with full_precision(trees.flatten(state)[0][0]), _holding_constants():
            for span in self._spans(_STACKED_AT_ONCE):
                tensors, structure = trees.flatten(self.over(state, span).series)
                # Unlike indexing, this has one backward operation for all the time steps.
                steps, found = list(zip(*[x.unbind(1) for x in tensors], strict=True)), []
                for now in steps[::order]:
                    state, output = self.step(state, trees.unflatten(structure, now), generator)
                    state = trees.normalised(state)
                    found.append(output)
                outputs.put(span, trees.transform(lambda *x: torch.stack(x, 1), *found[::order]))
        return state, outputs.tree

    def in_segments(self, length: int, run: Run, generator: Generators) -> tuple[Any, Any]:
        """The same, from runs over at most `length` time steps each."""
        state, outputs = self.state, _Outputs(self.length)
        for span in self._spans(length):
            state, output = run(self.over(state, span), generator)
            outputs.put(span, output)
        return state, outputs.tree

    def checkpointed(self, length: int, run: Run, generator: Generators) -> tuple[Any, Any]:
        """In segments that keep no activations: the backward pass repeats each, draws and all."""

        def segment(scan: Scan, generator: Generators) -> tuple[Any, Any]:
            start, unused = draws.copy_of(generator), [generator]
            # The tensor tells torch on which device to save and restore the global generator.
            return checkpoint(
                lambda _: run(scan, unused.pop() if unused else draws.copy_of(start)),
                trees.flatten(scan.series)[0][0].detach(),
                use_reentrant=False,
            )

        return self.in_segments(length, segment, generator)

    def _spans(self, length: int) -> list[slice]:
        spans = [slice(first, first + length) for first in range(0, self.length, length)]
        return spans[::-1] if self.backwards else spans


class _Outputs:
    """The outputs of so many time steps, filled in a segment at a time."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.tree: Any = None

    def put(self, span: slice, segment: Any) -> None:
        if span.start == 0 and span.stop >= self.steps:
            self.tree = segment
            return
        if self.tree is None:
            self.tree = trees.transform(
                lambda x: x.new_empty(len(x), self.steps, *x.shape[2:]), segment
            )
        for room, part in zip(trees.flatten(self.tree)[0], trees.flatten(segment)[0], strict=True):
            room[:, span] = part


def constants() -> dict[Any, Any] | None:
    """Within an eager loop, where a step may keep what depends on parameters alone."""
    return None if torch.compiler.is_compiling() else _CONSTANTS.get()


@contextmanager
def _holding_constants() -> Iterator[None]:
    token = None if torch.compiler.is_compiling() else _CONSTANTS.set({})
    try:
        yield
    finally:
        if token is not None:
            _CONSTANTS.reset(token)
