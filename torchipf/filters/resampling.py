"""Choosing ancestors from weights (batch, N). Particle i gets N·wᵢ copies on average."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchipf.model.randomness import Generators, uniform


def invert(weights: Tensor, levels: Tensor) -> Tensor:
    """The particles at `levels` in [0, 1) of the cumulative weights, never one of weight 0."""
    cumulative = weights.cumsum(-1)
    # Rounding can bring a level up to 1, and leave the sum of the weights below it.
    below_one = 1 - torch.finfo(weights.dtype).eps
    targets = levels.clamp_max(below_one) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, targets, right=True).clamp_max(weights.shape[-1] - 1)


def _slots(weights: Tensor) -> Tensor:
    return torch.arange(weights.shape[-1], dtype=weights.dtype, device=weights.device)


def systematic(weights: Tensor, generator: Generators) -> Tensor:
    """Evenly spaced levels with one random offset."""
    offset = uniform((weights.shape[0], 1), weights, generator)
    return invert(weights, (_slots(weights) + offset) / weights.shape[-1])


def stratified(weights: Tensor, generator: Generators) -> Tensor:
    """One random level in each of N equal intervals."""
    offsets = uniform(weights.shape, weights, generator)
    return invert(weights, (_slots(weights) + offsets) / weights.shape[-1])


def multinomial(weights: Tensor, generator: Generators) -> Tensor:
    """Independent levels."""
    return invert(weights, uniform(weights.shape, weights, generator))


def residual(weights: Tensor, generator: Generators) -> Tensor:
    """⌊N·wᵢ⌋ certain copies of each particle, and independent draws for the other places."""
    expected = weights * weights.shape[-1]
    copies = expected.floor()
    filled, slots = copies.cumsum(-1), _slots(weights).expand_as(weights).contiguous()
    certain = torch.searchsorted(filled, slots, right=True)
    return torch.where(slots < filled[..., -1:], certain, multinomial(expected - copies, generator))


SCHEMES: dict[str, Callable[[Tensor, Generators], Tensor]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}
