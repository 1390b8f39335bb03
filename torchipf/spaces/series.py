"""Functions of a turn's squared angle θ², with finite derivatives of every order at θ = 0."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Below this θ², five terms of each series are exact in float64.
_SMALL = 4e-3


def smooth(square: Tensor, formula: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """formula(θ), or for a small θ its power series in θ²."""
    small = square < _SMALL
    near = torch.full_like(square, series[-1])
    for coefficient in reversed(series[:-1]):
        near = near * square + coefficient
    return torch.where(small, near, formula(torch.where(small, 1, square).sqrt()))


def half_cosine(square: Tensor) -> Tensor:
    """cos(θ/2)."""
    return smooth(square / 4, torch.cos, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320))


def chord(square: Tensor) -> Tensor:
    """sin(θ/2) / (θ/2): the length of an arc's chord over that of the arc."""
    return smooth(square / 4, lambda t: t.sin() / t, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880))
