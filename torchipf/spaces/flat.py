"""Spaces whose stored numbers are their coordinates: real numbers, and angles."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.spaces.base import Space

# A step of more than π would wrap round to the other side.
LARGEST_TURN = 2.5


class Flat(Space):
    """A step is a sum, and a chart changes nothing."""

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return self.project(x + delta)

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return x - y

    def anchor(self, points: Tensor, weights: Tensor) -> Tensor:
        return points[..., 0, :]

    def origin(self, anchor: Tensor) -> Tensor:
        return anchor

    def chart(self, x: Tensor, anchor: Tensor) -> Tensor:
        return x

    def unchart(self, z: Tensor, anchor: Tensor) -> Tensor:
        return z


@dataclass(frozen=True)
class Real(Flat):
    """n real numbers, or without n as many as there are."""

    n: int | None = None


@dataclass(frozen=True)
class Wrapping(Flat):
    """Any count of real numbers, of which those at the `indices` wrap at ±π."""

    name: str
    indices: tuple[int, ...]

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return self.project(x - y)

    def project(self, x: Tensor) -> Tensor:
        return self._turned(x, x)

    def anchor(self, points: Tensor, weights: Tensor) -> Tensor:
        points = points.nan_to_num(0, 0, 0)  # A lost point has weight 0, but 0 × NaN is NaN.
        sine, cosine = (
            (weights.unsqueeze(-1) * part).sum(-2) for part in (points.sin(), points.cos())
        )
        return torch.atan2(sine, cosine)

    def chart(self, x: Tensor, anchor: Tensor) -> Tensor:
        return self._turned(x, x - anchor)

    def excess(self, x: Tensor, steps: Tensor) -> Tensor:
        return (steps.abs() * self._mask(steps)).amax(-1, keepdim=True) / LARGEST_TURN

    def check(self, size: int) -> None:
        if any(not -size <= index < size for index in self.indices):
            raise ValueError(f"{self.name} is {self.indices}, but there are {size} components")

    def _turned(self, x: Tensor, beyond: Tensor) -> Tensor:
        turns = (beyond.detach() / math.tau).round().nan_to_num(0, 0, 0)
        return x.sub(turns * self._mask(x), alpha=math.tau)

    def _mask(self, like: Tensor) -> Tensor:
        """Which of the last dimension's components are angles, made on the device."""
        size = like.shape[-1]
        position = torch.arange(size, device=like.device)
        return functools.reduce(operator.or_, [position == index % size for index in self.indices])


def with_angles(name: str, indices: Sequence[int]) -> Space:
    """The space that an argument such as `state_angles` is short for."""
    try:
        indices = tuple(map(operator.index, indices))
    except TypeError:
        raise TypeError(f"{name} is {indices!r}, but must list indices, such as (2,)") from None
    return Wrapping(name, indices) if indices else Real()
