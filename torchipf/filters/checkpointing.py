"""Gradient checkpointing that replays the caller's generators."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from torchipf.compiler.draws import Generators, Supply

T = TypeVar("T")


def recomputed(run: Callable[[Generators], T], generator: Generators, like: torch.Tensor) -> T:
    """`run(generator)`, keeping no activations: the backward pass repeats it, draws and all.

    `like` tells torch on which device to save and restore the global generator.
    """
    start, unused = _copy(generator), [generator]

    def run_or_repeat(_: torch.Tensor) -> T:
        return run(unused.pop() if unused else _copy(start))

    return checkpoint(run_or_repeat, like.detach(), use_reentrant=False)


def _copy(generator: Generators) -> Generators:
    if generator is None or isinstance(generator, Supply):
        return generator
    if isinstance(generator, torch.Generator):
        return generator.clone_state()
    return [each.clone_state() for each in generator]
