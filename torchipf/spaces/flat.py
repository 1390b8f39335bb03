"""Spaces whose stored numbers are their coordinates: real numbers, angles and intervals."""

import functools
import math
import operator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.linalg import truncation
from torchipf.linalg.truncation import Bound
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
        points = points.nan_to_num(0, 0, 0)  # A diverged point has weight 0, but 0 × NaN is NaN.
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


# A sigma point goes at most this fraction of the way to a limit, and shrinks at most so many times.
_FRACTION_OF_ROOM, _MOST_EXCESS = 0.95, 64


@dataclass(frozen=True)
class Interval(Flat):
    """One number from `low` to `high`, either of which may be infinite. A step stops at a limit.

    Variances are in the number's own units. A prior is truncated at the limits, and a bank's mean
    and variance are those of a Gaussian that is truncated there.
    """

    low: float
    high: float
    size = 1

    def __post_init__(self) -> None:
        vars(self).update(low=float(self.low), high=float(self.high))
        if not self.low < self.high:
            raise ValueError(f"Interval needs low < high, but got {self.low} and {self.high}")

    def __repr__(self) -> str:
        return f"Interval({self.low:g}, {self.high:g})"

    def bounds(self, size: int) -> tuple[Bound, ...]:
        return (Bound(0, self.low, self.high),)

    def confine(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def excess(self, x: Tensor, steps: Tensor) -> Tensor:
        room = torch.minimum(x - self.low, self.high - x).clamp_max(torch.finfo(x.dtype).max)
        room = torch.maximum(_FRACTION_OF_ROOM * room.unsqueeze(-2), steps.abs() / _MOST_EXCESS)
        return steps.abs() / torch.where(room > 0, room, 1)

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        z, deviations = truncation.settle(z, deviations, Bound(0, self.low, self.high))
        return self.confine(z), deviations
