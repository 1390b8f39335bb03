"""Random points that are spread more evenly than independent ones.

Point j is the fractional part of j·stride + shift. The shift is uniform, and so each point is too.
Any run of neighbours is evenly spread as well, which suits the copies that resampling makes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchipf.model.randomness import Generators, uniform

_GOLDEN = (math.sqrt(5) - 1) / 2
# With a single stride, a member's successive draws would be tied to those of every other member.
_CHOICES = 16
_MOST_AXES = 13


def normal(count: int, size: int, like: Tensor, generator: Generators) -> Tensor:
    """Standard normal points (batch, count, size), in up to 13 dimensions, the first most even."""
    choice = (_CHOICES * uniform((len(like),), like, generator)).long().clamp_max(_CHOICES - 1)
    # Made entry by entry, since a step copies nothing to the device.
    entries = [like.new_full((), stride) for row in _STRIDES for stride in row[:size]]
    strides = torch.stack(entries).view(_CHOICES, size)
    levels = _points(count, strides.index_select(0, choice).unsqueeze(1), like, generator)
    return _quantile(levels)


def scattered(count: int, size: int, like: Tensor, generator: Generators) -> Tensor:
    """Uniform points (batch, count, size) in [0, 1), in any number of dimensions."""
    axes = torch.arange(1, size + 1, dtype=like.dtype, device=like.device)
    return _points(count, _fraction(_GOLDEN * axes**1.5), like, generator)


def _points(count: int, strides: Tensor, like: Tensor, generator: Generators) -> Tensor:
    places = torch.arange(count, dtype=like.dtype, device=like.device).unsqueeze(-1)
    shift = uniform((len(like), 1, strides.shape[-1]), like, generator)
    return _fraction(_fraction(places * strides) + shift)


def _fraction(x: Tensor) -> Tensor:
    return x - x.floor()


def _quantile(levels: Tensor) -> Tensor:
    """The standard normal's, to five digits, by arithmetic that compiles to vector instructions."""
    z = (2 * levels - 1).clamp(-1 + 1e-7, 1 - 1e-7)
    depth = (-((1 - z) * (1 + z)).log()).clamp_min(0).sqrt() / 2 - 1
    ratio = torch.zeros_like(z)
    for coefficient in _QUANTILE:
        ratio = ratio * depth + coefficient
    return z * ratio


def _quantile_polynomial() -> list[float]:
    """The coefficients of x/z in the depth √(−log(1 − z²))/2 − 1, where z = erf(x/√2)."""
    x = np.linspace(0.01, 5.4, 200)
    z = np.array([math.erf(each / math.sqrt(2)) for each in x])
    return list(np.polyfit(np.sqrt(-np.log(1 - z * z)) / 2 - 1, x / z, 12).tolist())


def _good_strides(size: int) -> list[list[float]]:
    """Strides that keep points apart, each component the best of a few given the earlier ones."""
    random, lags = np.random.RandomState(0), np.arange(1, 129)
    strides, gaps = np.zeros((_CHOICES, size)), np.zeros((_CHOICES, 1, len(lags)))
    rows = np.arange(_CHOICES)
    for axis in range(size):
        tried = random.random_sample((_CHOICES, 16 if axis == 0 else 64, 1))
        squares = gaps + (tried * lags - np.rint(tried * lags)) ** 2
        best = (squares * lags ** (2 / (axis + 1))).min(-1).argmax(-1)
        strides[:, axis], gaps = tried[rows, best, 0], squares[rows, best][:, None]
    return list(strides.tolist())


_QUANTILE, _STRIDES = _quantile_polynomial(), _good_strides(_MOST_AXES)
