"""Parts that several systems use, and a system made of those and of any dynamics."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel
from torchipf.model.tensors import check_choice, check_count


def fully_observed(
    dynamics: Callable[..., Tensor],
    size: int,
    *,
    process_variance: float = 1.0,
    observation_variance: float = 1.0,
    prior_variance: float = 1.0,
) -> StateSpaceModel:
    """xₜ = dynamics(xₜ₋₁) + w and yₜ = xₜ + v in `size` components, from N(0, prior_variance·I).

    Each noise has one learnable variance, which starts at the given value.
    """
    check_count("size", size)
    return StateSpaceModel(
        dynamics=dynamics,
        observation=StridedObservation(every=1, sine=False),
        process_noise=isotropic(process_variance, size, learnable=True),
        observation_noise=isotropic(observation_variance, size, learnable=True),
        prior=Gaussian(torch.zeros(size), torch.full((size,), float(prior_variance))),
    )


def isotropic(
    variance: float, size: int, shape: str = "gaussian", *, learnable: bool = False
) -> Any:
    """Independent noise of one variance. Learnable noise is Gaussian, with that one parameter."""
    check_choice("noise", shape, ("gaussian", "uniform"))
    variances = torch.full((size,), float(variance))
    if learnable:
        return DiagonalNoise(variances, tied=True)
    if shape == "uniform" and variance > 0:
        half_width = torch.full((size,), math.sqrt(3 * variance))
        return torch.distributions.Uniform(-half_width, half_width)
    return variances


class StridedObservation(nn.Module):
    """Every k-th component, as x + sin x or as it is."""

    def __init__(self, every: int, sine: bool) -> None:
        super().__init__()
        self.every, self.sine = every, sine

    def forward(self, x: Tensor) -> Tensor:
        seen = x[..., :: self.every].contiguous()  # Torch does not vectorise a strided sine.
        return seen + seen.sin() if self.sine else seen

    def jacobian(self, x: Tensor) -> Tensor:
        seen = x[..., :: self.every]
        matrix = x.new_zeros(*seen.shape, x.shape[-1])
        slopes = matrix[..., :: self.every].diagonal(dim1=-2, dim2=-1)
        slopes.copy_(1 + seen.cos() if self.sine else torch.ones_like(seen))
        return matrix
