"""Dynamics of your choice, seen whole through noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.tensors import check_count
from torchipf.systems.lorenz96 import RingObservation
from torchipf.systems.noise import isotropic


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
        observation=RingObservation(every=1, sine=False),
        process_noise=isotropic(process_variance, size, learnable=True),
        observation_noise=isotropic(observation_variance, size, learnable=True),
        prior=Gaussian(torch.zeros(size), torch.full((size,), float(prior_variance))),
    )
