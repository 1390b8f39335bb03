"""What a filter may ask of a space. All of it follows from `plus` and `minus`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.linalg.truncation import Bound

# A step of more than π would wrap round to the other side.
LARGEST_TURN = 2.5

Calls = dict[str, tuple[Callable[..., Tensor], tuple[Tensor, Tensor]]]


class Space(ABC):
    """A manifold: points (..., size), with steps (..., degrees of freedom) between them.

    A step is a tangent vector. `plus` is the retraction, and `minus` is its inverse.

    Means are points. Variances, covariances and additive noise describe steps. The stable
    interface is `plus`, `minus` and `mean`, and a space of your own needs only the first two.

    A filter does its linear algebra in a *chart*: coordinates around an `anchor`, in which a step
    is a sum. In general they are the steps from the anchor. A `flat` space keeps its stored
    numbers as its coordinates, so that it costs nothing.
    """

    flat = False
    # Whether `carry` mixes a step's components, so that a Cholesky factor is no longer triangular.
    mixes = False

    @abstractmethod
    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        """The point that the step `delta` leads to from x."""

    @abstractmethod
    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        """The step that leads from y to x."""

    def mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """The mean (..., size) of points (..., N, size) with weights (..., N) that sum to one."""
        mean = self.anchor(points, weights)
        for _ in range(1 if self.flat else 4):
            z = self.chart(points, mean.unsqueeze(-2))
            mean = self.point((weights.unsqueeze(-1) * z).sum(-2), mean)
        return mean

    # Sizes

    size: int | None = None

    def freedom(self, size: int) -> int:
        """The degrees of freedom of points of so many stored numbers."""
        return size

    def check(self, size: int, name: str, owner: str) -> None:
        """Refuse the `owner`'s points, unless their size suits the argument called `name`."""
        if self.size not in (None, size):
            raise ValueError(
                f"{name} is {self}, whose points have {self.size} numbers, but {owner} has {size}"
            )

    def bounds(self, size: int) -> tuple[Bound, ...]:
        """The coordinates that have limits."""
        return ()

    @property
    def angles(self) -> tuple[int, ...]:
        """The stored numbers that wrap at ±π."""
        return ()

    def step_names(self, names: Sequence[str]) -> list[str]:
        """Names for the degrees of freedom, from those of the stored numbers."""
        freedom = self.freedom(len(names))
        return (
            [*names] if freedom == len(names) else [f"{names[0]}_step_{i}" for i in range(freedom)]
        )

    # Points

    def confine(self, x: Tensor) -> Tensor:
        """The nearest point to any stored numbers: what a model's functions get."""
        return x

    def project(self, x: Tensor) -> Tensor:
        """The same in its usual form, where a point has several: what a filter reports."""
        return self.confine(x)

    def anchor(self, points: Tensor, weights: Tensor) -> Tensor:
        """A point (..., size) in the midst of weighted points (..., N, size), some of them NaN."""
        heaviest = weights.argmax(-1, keepdim=True).unsqueeze(-1)
        first = points.gather(-2, heaviest.expand(*points.shape[:-2], 1, points.shape[-1]))
        step = (weights.unsqueeze(-1) * self.difference(points, first)).sum(-2)
        return self.plus(first.squeeze(-2), step)

    # Charts

    def origin(self, anchor: Tensor) -> Tensor:
        """The anchor's own coordinates."""
        return anchor.new_zeros(*anchor.shape[:-1], self.freedom(anchor.shape[-1]))

    def chart(self, x: Tensor, anchor: Tensor) -> Tensor:
        """The coordinates of points."""
        return self.minus(x, anchor)

    def unchart(self, z: Tensor, anchor: Tensor) -> Tensor:
        """The stored numbers of coordinates, which change smoothly with them."""
        return self.plus(anchor, z)

    def point(self, z: Tensor, anchor: Tensor) -> Tensor:
        """The points of coordinates."""
        return self.project(self.unchart(z, anchor))

    def excess(self, x: Tensor, steps: Tensor) -> Tensor | None:
        """How many times too long each of the steps (..., k, d) from x is, as (..., k, 1).

        A step suits if `minus` undoes it, taken either way. None says that all steps do.
        """
        return None

    # Gaussians

    def place(self, z: Tensor, root: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and Cholesky factor on the space, of the Gaussian with mean z in a chart."""
        mean, root = self.carry(z, root, anchor)
        if self.mixes:
            root = linalg.cholesky_of_sum(root, root.new_zeros(1, root.shape[-1]))
        return mean, root

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The point of z, and deviations (..., k, d) around z transported to steps from it."""
        return self.point(z, anchor), deviations

    # Observations with missing values

    def observed(self, y: Tensor) -> Tensor:
        """The degrees of freedom that an observation fixes, where NaN marks a missing number."""
        return (~y.isnan().any(-1, keepdim=True)).expand(*y.shape[:-1], self.freedom(y.shape[-1]))

    def difference(self, y: Tensor, x: Tensor) -> Tensor:
        """`minus`, which stays finite and means nothing in what y has not `observed`."""
        return self.minus(torch.where(y.isnan(), x.detach(), y), x)

    def reading(self, y: Tensor, anchor: Tensor) -> Tensor:
        """`chart`, with NaN in what y has not `observed`, and none in the gradient."""
        z = self.origin(anchor) + self.difference(y, anchor)
        return torch.where(self.observed(y), z, torch.nan)

    # What a user wrote

    is_own = False

    def named(self, name: str) -> "Space":
        """The same space as the argument called `name`, for errors and compiled loops."""
        return self

    def calls(self, x: Tensor) -> Calls:
        """The user's own functions in this space, by name, each with arguments at the point x."""
        return {}


def turns_too_far(turns: Tensor) -> Tensor:
    """The `excess` of steps that turn by these rotation vectors."""
    return turns.square().sum(-1, keepdim=True).clamp_min(1).sqrt() / LARGEST_TURN
