"""Learnable parts for a `StateSpaceModel`, and a filter as a layer of a larger network."""

from torchipf.nn.layer import FilterLayer
from torchipf.nn.networks import MLP, ConvolutionField, QuadraticField
from torchipf.nn.neural_model import NeuralModel
from torchipf.nn.wrappers import RK4, Corrected, Diffusion, SharedNoise, VaryingNoise

__all__ = [
    "MLP",
    "RK4",
    "ConvolutionField",
    "Corrected",
    "Diffusion",
    "FilterLayer",
    "NeuralModel",
    "QuadraticField",
    "SharedNoise",
    "VaryingNoise",
]
