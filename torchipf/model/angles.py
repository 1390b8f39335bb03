"""Arithmetic on vectors of which some components wrap at ±π."""

import functools
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor


class Angles:
    """The components of the state, or of the observation, that are angles."""

    def __init__(self, name: str, indices: Sequence[int]) -> None:
        self.name = name
        try:
            self.indices = tuple(map(operator.index, indices))
        except TypeError:
            raise TypeError(f"{name} is {indices!r}, but must list indices, such as (2,)") from None

    def __bool__(self) -> bool:
        return len(self.indices) > 0

    def check(self, size: int) -> None:
        if any(not -size <= index < size for index in self.indices):
            raise ValueError(f"{self.name} is {self.indices}, but there are {size} components")

    def mask(self, like: Tensor) -> Tensor:
        """Which of the last dimension's components are angles, made on the device."""
        size = like.shape[-1]
        position = torch.arange(size, device=like.device)
        return functools.reduce(operator.or_, [position == index % size for index in self.indices])

    def near(self, x: Tensor, reference: Tensor) -> Tensor:
        """x with each angle moved by whole turns to within π of the reference."""
        if not self.indices:
            return x
        return self._turned(x, x - reference)

    def wrap(self, x: Tensor) -> Tensor:
        """x with each angle in [−π, π]."""
        return self._turned(x, x) if self.indices else x

    def _turned(self, x: Tensor, excess: Tensor) -> Tensor:
        turns = (excess.detach() / math.tau).round().nan_to_num(0, 0, 0)
        return x.sub(turns * self.mask(x), alpha=math.tau)

    def gather(self, points: Tensor, weights: Tensor) -> Tensor:
        """Points (..., N, d) moved next to their circular mean, where ordinary moments hold."""
        if not self.indices:
            return points
        points = points.nan_to_num(0, 0, 0)  # A lost point has weight 0, but 0 × NaN is NaN.
        sine, cosine = (
            (weights.unsqueeze(-1) * part).sum(-2) for part in (points.sin(), points.cos())
        )
        return self.near(points, torch.atan2(sine, cosine).unsqueeze(-2))
