"""What a user describes: a state-space model, its noise and its prior."""

from torchipf.model.gaussian import Gaussian
from torchipf.model.noise import DiagonalNoise, FullNoise, NonAdditive
from torchipf.model.state_space import StateSpaceModel

__all__ = [
    "DiagonalNoise",
    "FullNoise",
    "Gaussian",
    "NonAdditive",
    "StateSpaceModel",
]
