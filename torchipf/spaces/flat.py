"""Spaces whose stored numbers are their coordinates: real numbers, and angles."""

import functools
import math
import operator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.spaces.base import LARGEST_TURN, Space


class Flat(Space):
    """A step is a sum, and a chart changes nothing."""

    flat = True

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

    def observed(self, y: Tensor) -> Tensor:
        return ~y.isnan()

    def difference(self, y: Tensor, x: Tensor) -> Tensor:
        return self.minus(y.nan_to_num(0), x)

    def reading(self, y: Tensor, anchor: Tensor) -> Tensor:
        return self.chart(y, anchor)


@dataclass(frozen=True)
class Real(Flat):
    """So many real numbers, or without a size as many as there are."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None and (type(self.size) is not int or self.size < 1):
            raise ValueError(f"Real got {self.size!r}, but needs a whole number of at least 1")

    def __repr__(self) -> str:
        return f"Real({self.size or ''})"


@dataclass(frozen=True)
class Wrapping(Flat):
    """Any count of real numbers, of which those at the `indices` wrap at ±π."""

    indices: tuple[int, ...]

    @property
    def angles(self) -> tuple[int, ...]:
        return self.indices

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

    def check(self, size: int, name: str, owner: str) -> None:
        if any(not -size <= index < size for index in self.indices):
            shorthand = name.replace("space", "angles")
            raise ValueError(f"{shorthand} is {self.indices}, but there are {size} components")

    def _turned(self, x: Tensor, beyond: Tensor) -> Tensor:
        turns = (beyond.detach() / math.tau).round().nan_to_num(0, 0, 0)
        return x.sub(turns * self._mask(x), alpha=math.tau)

    def _mask(self, like: Tensor) -> Tensor:
        """Which of the last dimension's components are angles, made on the device."""
        size = like.shape[-1]
        position = torch.arange(size, device=like.device)
        return functools.reduce(operator.or_, [position == index % size for index in self.indices])


class Angle(Wrapping):
    """One angle in radians, which wraps at ±π."""

    size = 1
    check = Space.check

    def __init__(self) -> None:
        super().__init__((0,))

    def __repr__(self) -> str:
        return "Angle()"
