"""The loop over time in eager torch, which defines what a compiled loop must compute.

All that a step draws are uniform numbers. Torch makes them one after another, so a block for many
time steps holds just what those would have drawn one by one. That gives a compiled run, an eager
run and a run in segments the same draws.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchipf.runtime import trees
from torchipf.runtime.precision import full_precision

# The time steps whose outputs wait as small tensors before they are stacked.
_STACKED_AT_ONCE = 64
_CONSTANTS: ContextVar[dict[Any, Any] | None] = ContextVar("constants", default=None)


class Supply(NamedTuple):
    """In place of a generator: hands out the `next` numbers of a given shape."""

    next: Callable[[Sequence[int]], Tensor]


Generators = torch.Generator | Sequence[torch.Generator] | Supply | None


def uniform(shape: Sequence[int], like: Tensor, generator: Generators) -> Tensor:
    """Draws from [0, 1) of shape (batch, ...), with the dtype and device of `like`."""
    if isinstance(generator, Supply):
        return generator.next(shape)
    if generator is None or like.is_meta:
        return torch.rand(shape, dtype=like.dtype, device=like.device)
    if isinstance(generator, torch.Generator):
        return _from(generator, shape, like.dtype).to(like.device)
    if len(generator) != shape[0]:
        raise ValueError(f"generator lists {len(generator)} generators for {shape[0]} sequences")
    return torch.stack([_from(each, shape[1:], like.dtype) for each in generator]).to(like.device)


def _from(generator: torch.Generator, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.rand(shape, dtype=dtype, device=generator.device, generator=generator)


def draw_block(
    shapes: Sequence[Sequence[int]], steps: int, like: Tensor, generator: Generators
) -> list[Tensor]:
    """For a step that draws (batch, *shape) for each shape in turn: (batch, time, *shape)."""
    if not shapes:
        return []
    batch_size, sizes = len(like), [math.prod(shape) for shape in shapes]
    if generator is None or isinstance(generator, torch.Generator):
        drawn = uniform((steps, batch_size * sum(sizes)), like, generator)
        pieces = drawn.split([batch_size * size for size in sizes], 1)
        parts = [piece.view(steps, batch_size, -1).transpose(0, 1) for piece in pieces]
    else:
        parts = list(uniform((batch_size, steps, sum(sizes)), like, generator).split(sizes, 2))
    return [part.view(batch_size, steps, *shape) for part, shape in zip(parts, shapes, strict=True)]


def replay_draws(blocks: Sequence[Tensor], backwards: bool) -> Supply:
    """The draws of `draw_block`, for steps that ask for them one by one."""
    steps = list(zip(*[part.unbind(1) for part in blocks], strict=True))
    draws = (part for step in (reversed(steps) if backwards else steps) for part in step)
    return Supply(lambda _: next(draws))


def _copy_of(generator: Generators) -> Generators:
    """Generators that will repeat the draws that these make next."""
    if generator is None or isinstance(generator, Supply):
        return generator
    if isinstance(generator, torch.Generator):
        return generator.clone_state()
    return [each.clone_state() for each in generator]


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
            start, unused = _copy_of(generator), [generator]
            # The tensor tells torch on which device to save and restore the global generator.
            return checkpoint(
                lambda _: run(scan, unused.pop() if unused else _copy_of(start)),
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
