"""How far the members of a mixture overlap."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.filters.particles import Particles
from torchipf.linalg.factors import solve_factor, with_unit_pivots
from torchipf.model.gaussian import Gaussian
from torchipf.spaces import Space

# The most members that each is compared with. Of more, an evenly spaced sample stands for all.
_SAMPLE = 100


class Crowd(NamedTuple):
    """For each member (batch, N): its `company`, the count of those in it, and their `weight`.

    Another member counts as exp(−d²/2), if its mean lies d of this one's deviations away. A member
    counts itself.
    """

    company: Tensor
    weight: Tensor


def survey(space: Space, state: Particles) -> Crowd:
    """The crowd around each member. It takes no gradient."""
    members, weights = state.members.detach(), state.log_weights.detach().exp()
    total = weights.shape[-1]
    stride = math.ceil(total / _SAMPLE)
    sample = members.mean[:, None, ::stride], weights[:, None, ::stride]
    count, weight = compiler.mapped(partial(_within, space, *sample), members.mean, members)
    # A member that is in the sample has met itself, but stands for no others.
    itself = (torch.arange(total, device=weights.device) % stride == 0).to(weights.dtype)
    scale = total / sample[1].shape[-1]
    return Crowd(
        1 + scale * (count - itself).clamp_min(0),
        weights + scale * (weight - itself * weights).clamp_min(0),
    )


def _within(
    space: Space, means: Tensor, weights: Tensor, member: Gaussian
) -> tuple[Tensor, Tensor]:
    offsets = space.minus(means, member.mean.unsqueeze(-2))
    identity = torch.eye(offsets.shape[-1], dtype=offsets.dtype, device=offsets.device)
    squares = (offsets @ solve_factor(with_unit_pivots(member.root), identity)).square().sum(-1)
    # This also drops lost members, and spares the processor numbers that underflow.
    overlap = torch.where(squares < 40, (-squares.clamp_max(40) / 2).exp(), 0)
    return overlap.sum(-1), (overlap * weights).sum(-1)
