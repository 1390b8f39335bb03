"""Differentiable Kalman filter banks and implicit particle filters for PyTorch."""

import importlib
from typing import TYPE_CHECKING

from torchipf import compat, saving

__version__ = "0.1.0"

saving.allow_loading()
compat.install()

__all__ = [
    "BootstrapParticleFilter",
    "DiagonalNoise",
    "EKFBank",
    "EnsembleKalmanFilter",
    "Filter",
    "FilterResult",
    "FitResult",
    "FullNoise",
    "Gaussian",
    "ImplicitParticleFilter",
    "IterativeImplicitFilter",
    "KalmanProposalFilter",
    "Localisation",
    "LostSequenceWarning",
    "NonAdditive",
    "Simulation",
    "StateSpaceModel",
    "UKFBank",
    "export",
    "fit",
    "nn",
    "simulate",
    "spaces",
    "systems",
    "with_sensor_error",
]

_SUBPACKAGES = ("evaluation", "filters", "fitting", "linalg", "model", "nn", "spaces", "systems")

# Torch takes seconds to import, which `torchipf --help` should not pay for. So a name is imported
# when it is first used.
if TYPE_CHECKING:
    from torchipf import evaluation as evaluation
    from torchipf import nn, spaces, systems
    from torchipf.exporting import export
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
    from torchipf.fitting import FitResult, fit, with_sensor_error
    from torchipf.model import (
        DiagonalNoise,
        FullNoise,
        Gaussian,
        NonAdditive,
        StateSpaceModel,
    )
    from torchipf.simulation import Simulation, simulate
else:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in __all__:
            return compat.old_names(__name__)(name)
        packages = ("model", "filters", "simulation", "fitting", "exporting")
        homes = (importlib.import_module(f"{__name__}.{package}") for package in packages)
        globals()[name] = getattr(next(home for home in homes if name in home.__all__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_SUBPACKAGES})
