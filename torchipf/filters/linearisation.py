"""A stage of the model as a line plus noise, fitted at any Gaussian and applied to any other."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.linalg import Images
from torchipf.linalg.factors import solve_factor, with_unit_pivots
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian
from torchipf.spaces.base import Space


class Linearisation(NamedTuple):
    """z ≈ z̄ + (x − m)A + remainder + `noise`, fitted at the Gaussian `point`, N(m, UᵀU).

    The `images` hold z̄, the slopes UA and the remainder, in the chart at the `anchor`.
    """

    anchor: Tensor
    images: Images
    noise: Disturbance
    point: Gaussian

    def moved_to(self, belief: Gaussian, space: Space) -> "Linearisation":
        """The same line, with the images of another Gaussian on the state's `space`."""
        point, size = self.point, self.point.root.shape[-1]
        mean, deviations = linalg.moments(*self.images)
        slopes, remainder = deviations[..., :size, :], deviations[..., size:, :]
        A = solve_factor(with_unit_pivots(point.root), slopes)
        _, root = space.carry(space.chart(point.mean, belief.mean), belief.root, belief.mean)
        offset = space.minus(belief.mean, point.mean).unsqueeze(-2)
        values = torch.cat([mean.unsqueeze(-2) + offset @ A, root @ A, remainder], -2)
        return Linearisation(self.anchor, Images(values), self.noise, belief)


def with_some_spread(point: Gaussian, belief: Gaussian) -> Gaussian:
    """The point, with a trace of the belief's covariance added if it has less in some direction.

    A line has a slope only along the directions in which its point has variance, and an exact
    sensor leaves some with none. The trace is the best step of a central difference.
    """
    trace = torch.finfo(point.root.dtype).eps ** (1 / 3) * belief.root
    is_thin = (linalg.diagonal(point.root) < linalg.diagonal(trace)).any(-1)[..., None, None]
    deviations = torch.cat([point.root, trace], -2)
    widened = linalg.cholesky_of_sum(deviations, torch.zeros_like(trace[..., :1, :]))
    return Gaussian.of(point.mean, torch.where(is_thin, widened, point.root))
