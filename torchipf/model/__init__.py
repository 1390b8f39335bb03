"""What a user describes: a state-space model, its noise and its prior."""

from torchipf.model.gaussian import Gaussian
from torchipf.model.inner_noise import NonAdditive
from torchipf.model.noise import DiagonalNoise, FullNoise
from torchipf.model.state_space import StateSpaceModel

__all__ = [
    "DiagonalNoise",
    "FullNoise",
    "Gaussian",
    "NonAdditive",
    "StateSpaceModel",
]
