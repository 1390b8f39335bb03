"""Uniform random numbers, which are all that a step draws.

Torch makes them one after another, so a block for many time steps holds just what those would have
drawn one by one. That gives a compiled run, an eager run and a run in segments the same draws.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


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


def block(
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


def again(blocks: Sequence[Tensor], backwards: bool) -> Supply:
    """The draws of `block`, for steps that ask for them one by one."""
    steps = list(zip(*[part.unbind(1) for part in blocks], strict=True))
    draws = (part for step in (reversed(steps) if backwards else steps) for part in step)
    return Supply(lambda _: next(draws))


def copy_of(generator: Generators) -> Generators:
    """Generators that will repeat the draws that these make next."""
    if generator is None or isinstance(generator, Supply):
        return generator
    if isinstance(generator, torch.Generator):
        return generator.clone_state()
    return [each.clone_state() for each in generator]
