"""Random numbers from the caller's generator, or from one generator for each sequence."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, TransformedDistribution

from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.scan import Generators, Supply, uniform

__all__ = ["Generators", "antithetic", "normal", "sample", "uniform"]


def normal(shape: Sequence[int], like: Tensor, generator: Generators) -> Tensor:
    """Standard normal draws of shape (batch, ...), with the dtype and device of `like`.

    They are Box and Muller's, from uniform draws, which can be made for many time steps at once.
    """
    count = math.prod(shape[1:])
    levels, turns = uniform((shape[0], 2, (count + 1) // 2), like, generator).unbind(1)
    radius, angle = (-2 * (1 - levels).log()).sqrt(), math.tau * turns
    return torch.cat([radius * angle.cos(), radius * angle.sin()], -1)[:, :count].reshape(shape)


def antithetic(like: Tensor, generator: Generators) -> Tensor:
    """Standard normal draws like (batch, N, d), in which neighbours come as opposite pairs."""
    batch_size, count, size = like.shape
    half = normal((batch_size, (count + 1) // 2, size), like, generator)
    pairs = torch.cat([half, -half], -1).view(batch_size, -1, size)
    return pairs[:, :count] if count % 2 else pairs


def sample(distribution: Distribution, like: Tensor, generator: Generators) -> Tensor:
    """One draw for each entry of `like` (batch, ..., d), reparameterised where that is possible.

    The distribution is of scalars. It describes one vector, or as many as `like` holds.
    """
    flat = like.flatten(0, -2) if like.ndim > 1 else like
    expanded = distribution.expand(flat.shape)
    draw = expanded.rsample if expanded.has_rsample else expanded.sample
    if type(expanded) is Normal:
        white = normal(like.shape, like, generator).reshape(flat.shape)
        return (expanded.loc + expanded.scale * white).reshape(like.shape).to(like.dtype)
    if type(expanded).icdf not in (Distribution.icdf, TransformedDistribution.icdf):
        levels = uniform(like.shape, like, generator).clamp_min(torch.finfo(like.dtype).eps)
        return expanded.icdf(levels.reshape(flat.shape)).reshape(like.shape).to(like.dtype)
    if isinstance(generator, Supply):
        raise NotCompilable(f"a {type(expanded).__name__} cannot be drawn from uniform numbers")
    if generator is None or like.is_meta:
        return draw().reshape(like.shape).to(like.dtype)
    if not isinstance(generator, torch.Generator):
        if len(distribution.batch_shape) < 2:
            pairs = zip(like, generator, strict=True)
            return torch.stack([sample(distribution, *pair) for pair in pairs])
        generator = generator[0]  # One for each vector cannot be taken apart by sequence.

    # torch.distributions takes no generator, so lend it a global one that is seeded from ours.
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    with torch.random.fork_rng(devices=[like.device] if like.is_cuda else []):
        cuda = torch.cuda.default_generators
        (cuda[like.device.index] if like.is_cuda else torch.default_generator).manual_seed(seed)
        return draw().reshape(like.shape).to(like.dtype)
