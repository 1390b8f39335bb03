"""Differentiable Kalman filter banks and implicit particle filters for PyTorch."""

from torchipf import systems
from torchipf.filters import (
    BootstrapParticleFilter,
    EKFBank,
    Filter,
    FilterResult,
    ImplicitParticleFilter,
    LostSequenceWarning,
    UKFBank,
)
from torchipf.model import DiagonalNoise, FullNoise, Gaussian, Simulation, StateSpaceModel, simulate

__all__ = [
    "BootstrapParticleFilter",
    "DiagonalNoise",
    "EKFBank",
    "Filter",
    "FilterResult",
    "FullNoise",
    "Gaussian",
    "ImplicitParticleFilter",
    "LostSequenceWarning",
    "Simulation",
    "StateSpaceModel",
    "UKFBank",
    "simulate",
    "systems",
]
