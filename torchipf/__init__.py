"""Differentiable Kalman filter banks and implicit particle filters for PyTorch."""

from torchipf import nn, systems
from torchipf.filters import (
    BootstrapParticleFilter,
    EKFBank,
    EnsembleKalmanFilter,
    Filter,
    FilterResult,
    ImplicitParticleFilter,
    IterativeImplicitFilter,
    KalmanProposalFilter,
    Localisation,
    LostSequenceWarning,
    UKFBank,
)
from torchipf.model import DiagonalNoise, FullNoise, Gaussian, Simulation, StateSpaceModel, simulate

__all__ = [
    "BootstrapParticleFilter",
    "DiagonalNoise",
    "EKFBank",
    "EnsembleKalmanFilter",
    "Filter",
    "FilterResult",
    "FullNoise",
    "Gaussian",
    "ImplicitParticleFilter",
    "IterativeImplicitFilter",
    "KalmanProposalFilter",
    "Localisation",
    "LostSequenceWarning",
    "Simulation",
    "StateSpaceModel",
    "UKFBank",
    "nn",
    "simulate",
    "systems",
]
