"""Random numbers from the caller's generator, or from one generator for each sequence."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

Generators = torch.Generator | Sequence[torch.Generator] | None


def normal(shape: Sequence[int], like: Tensor, generator: Generators) -> Tensor:
    """Standard normal draws of shape (batch, ...), with the dtype and device of `like`."""
    return _draw(torch.randn, shape, like, generator)


def antithetic(like: Tensor, generator: Generators) -> Tensor:
    """Standard normal draws like (batch, N, d), in which neighbours come as opposite pairs."""
    batch_size, count, size = like.shape
    half = normal((batch_size, (count + 1) // 2, size), like, generator)
    return torch.cat([half, -half], -1).view(batch_size, -1, size)[:, :count]


def uniform(shape: Sequence[int], like: Tensor, generator: Generators) -> Tensor:
    """Draws from [0, 1) of shape (batch, ...), with the dtype and device of `like`."""
    return _draw(torch.rand, shape, like, generator)


def _draw(
    sampler: Callable[..., Tensor], shape: Sequence[int], like: Tensor, generator: Generators
) -> Tensor:
    if generator is None or like.is_meta:
        return sampler(shape, dtype=like.dtype, device=like.device)
    if isinstance(generator, torch.Generator):
        draws = sampler(shape, dtype=like.dtype, device=generator.device, generator=generator)
        return draws.to(like.device)
    if len(generator) != shape[0]:
        raise ValueError(f"generator lists {len(generator)} generators for {shape[0]} sequences")
    return torch.stack([_draw(sampler, shape[1:], like, each) for each in generator])


def sample(distribution: Distribution, like: Tensor, generator: Generators) -> Tensor:
    """One draw for each vector in `like` (batch, ..., d), reparameterised where that is possible.

    The distribution describes one vector, or as many as `like` holds.
    """
    flat = like.flatten(0, -2)
    distribution = distribution.expand(flat.shape[: 2 - len(distribution.event_shape)])
    draw = distribution.rsample if distribution.has_rsample else distribution.sample
    if generator is None or like.is_meta:
        return draw().reshape(like.shape).to(like.dtype)
    if not distribution.event_shape and type(distribution).icdf is not Distribution.icdf:
        levels = uniform(like.shape, like, generator).clamp_min(torch.finfo(like.dtype).eps)
        return distribution.icdf(levels.reshape(flat.shape)).reshape(like.shape).to(like.dtype)

    # torch.distributions takes no generator, so lend it a global one that is seeded from ours.
    first = generator if isinstance(generator, torch.Generator) else generator[0]
    seed = int(torch.randint(2**62, (), generator=first, device=first.device))
    with torch.random.fork_rng(devices=[like.device] if like.is_cuda else []):
        cuda = torch.cuda.default_generators
        (cuda[like.device.index] if like.is_cuda else torch.default_generator).manual_seed(seed)
        return draw().reshape(like.shape).to(like.dtype)
