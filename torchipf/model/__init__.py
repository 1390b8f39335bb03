"""What a user describes: a state-space model, its noise and its prior."""

from typing import TYPE_CHECKING

from torchipf import compat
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


if not TYPE_CHECKING:
    __getattr__ = compat.old_names(__name__)
