"""Choosing ancestors from weights (batch, N). Particle i gets N·wᵢ copies on average."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf.model.randomness import Generators, uniform


def invert(weights: Tensor, levels: Tensor) -> Tensor:
    """The particles at `levels` in [0, 1) of the cumulative weights, never one of weight 0."""
    # A parallel sum rounds each entry in its own order, so it can rise or fall over a zero.
    cumulative = torch.where(weights > 0, weights.cumsum(-1), 0).cummax(-1).values
    # Rounding can bring a level up to 1, and leave the sum of the weights below it.
    below_one = 1 - torch.finfo(weights.dtype).eps
    targets = levels.clamp_max(below_one) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, targets, right=True).clamp_max(weights.shape[-1] - 1)


def _slots(weights: Tensor) -> Tensor:
    return torch.arange(weights.shape[-1], dtype=weights.dtype, device=weights.device)


def stratified(weights: Tensor, offsets: Tensor) -> Tensor:
    """One level in each of N equal intervals. With one offset for all, this is systematic."""
    return invert(weights, (_slots(weights) + offsets) / weights.shape[-1])


def residual(weights: Tensor, levels: Tensor) -> Tensor:
    """⌊N·wᵢ⌋ certain copies of each particle, and independent draws for the other places."""
    expected = weights * weights.shape[-1]
    copies = expected.floor()
    filled, slots = copies.cumsum(-1), _slots(weights).expand_as(weights).contiguous()
    certain = torch.searchsorted(filled, slots, right=True)
    return torch.where(slots < filled[..., -1:], certain, invert(expected - copies, levels))


class Scheme(NamedTuple):
    """A way to choose `ancestors` from weights and uniform draws, of which one may serve all."""

    ancestors: Callable[[Tensor, Tensor], Tensor]
    shares_a_draw: bool = False

    def draw(self, like: Tensor, generator: Generators) -> Tensor:
        return uniform((like.shape[0], 1) if self.shares_a_draw else like.shape, like, generator)


SCHEMES = {
    "systematic": Scheme(stratified, shares_a_draw=True),
    "stratified": Scheme(stratified),
    "multinomial": Scheme(invert),
    "residual": Scheme(residual),
}
