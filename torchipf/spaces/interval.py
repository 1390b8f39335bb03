"""A number with limits."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.linalg import truncation
from torchipf.linalg.truncation import Bound
from torchipf.spaces.flat import Flat

# A sigma point goes at most this share of the way to a limit, and shrinks at most so many times.
_SHARE_OF_ROOM, _MOST_EXCESS = 0.95, 64


@dataclass(frozen=True)
class Interval(Flat):
    """One number from `low` to `high`, either of which may be infinite. A step stops at a limit.

    Variances are in the number's own units. A prior is cut off at the limits, and a bank's mean
    and variance are those of a Gaussian that is cut off there.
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
        room = torch.maximum(_SHARE_OF_ROOM * room.unsqueeze(-2), steps.abs() / _MOST_EXCESS)
        return steps.abs() / torch.where(room > 0, room, 1)

    def carry(self, z: Tensor, rows: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        z, rows = truncation.settle(z, rows, Bound(0, self.low, self.high))
        return self.confine(z), rows
