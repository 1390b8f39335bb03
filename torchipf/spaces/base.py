"""What a filter may ask of a space. All of it follows from `plus` and `minus`."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Space(ABC):
    """A set of points (..., size), with steps (..., dimension) between them.

    Means are points. Variances, covariances and additive noise describe steps.

    A filter does its linear algebra in a *chart*: coordinates around an `anchor`, in which a step
    is a sum. In general they are the steps from the anchor. A flat space keeps its stored numbers
    as its coordinates, so that it costs nothing.
    """

    size: int | None = None

    @abstractmethod
    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        """The point that the step `delta` leads to from x."""

    @abstractmethod
    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        """The step that leads from y to x."""

    def mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """The mean (..., size) of points (..., N, size) with weights (..., N) that sum to one."""
        anchor = self.anchor(points, weights)
        z = (weights.unsqueeze(-1) * self.chart(points, anchor.unsqueeze(-2))).sum(-2)
        return self.point(z, anchor)

    def project(self, x: Tensor) -> Tensor:
        """The point that any stored numbers stand for, in its usual form."""
        return x

    def anchor(self, points: Tensor, weights: Tensor) -> Tensor:
        """A point (..., size) in the midst of weighted points (..., N, size)."""
        heaviest = weights.argmax(-1, keepdim=True).unsqueeze(-1)
        anchor = points.gather(-2, heaviest.expand(*points.shape[:-2], 1, points.shape[-1]))
        step = (weights.unsqueeze(-1) * self.minus(points, anchor)).sum(-2)
        return self.plus(anchor.squeeze(-2), step)

    def origin(self, anchor: Tensor) -> Tensor:
        """The anchor's own coordinates."""
        return torch.zeros_like(self.minus(anchor, anchor))

    def chart(self, x: Tensor, anchor: Tensor) -> Tensor:
        """The coordinates of points."""
        return self.minus(x, anchor)

    def unchart(self, z: Tensor, anchor: Tensor) -> Tensor:
        """The points of coordinates, which change smoothly with them."""
        return self.plus(anchor, z)

    def point(self, z: Tensor, anchor: Tensor) -> Tensor:
        """The points of coordinates, in their usual form."""
        return self.project(self.unchart(z, anchor))

    def place(self, z: Tensor, root: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the root on the space, of the Gaussian with mean z in a chart."""
        return self.point(z, anchor), root

    def excess(self, x: Tensor, steps: Tensor) -> Tensor | None:
        """How many times too long each of the steps (..., k, dimension) is, as (..., k, 1).

        A step suits if `minus` undoes it, taken either way from x. None says that all steps do.
        """
        return None

    def check(self, size: int) -> None:
        """Refuse points of a size that is not this space's."""
        return None
