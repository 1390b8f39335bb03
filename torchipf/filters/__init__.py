"""The filters, all behind one call, and the pieces for writing another: see docs/extending.md."""

from typing import TYPE_CHECKING

from torchipf import compat
from torchipf.filters.base import Filter
from torchipf.filters.bootstrap import BootstrapParticleFilter, PointFilter
from torchipf.filters.ekf import EKFBank
from torchipf.filters.ensemble import EnsembleKalmanFilter, Localisation
from torchipf.filters.implicit import ImplicitParticleFilter
from torchipf.filters.iterative import IterativeImplicitFilter
from torchipf.filters.kalman import KalmanBank
from torchipf.filters.proposal import KalmanProposalFilter
from torchipf.filters.ukf import UKFBank
from torchipf.results import Evidence, FilterResult, LostSequenceWarning, Summary
from torchipf.runtime.trees import TensorGroup

__all__ = [
    "BootstrapParticleFilter",
    "EKFBank",
    "EnsembleKalmanFilter",
    "Evidence",
    "Filter",
    "FilterResult",
    "ImplicitParticleFilter",
    "IterativeImplicitFilter",
    "KalmanBank",
    "KalmanProposalFilter",
    "Localisation",
    "LostSequenceWarning",
    "PointFilter",
    "Summary",
    "TensorGroup",
    "UKFBank",
]


if not TYPE_CHECKING:
    __getattr__ = compat.old_names(__name__)
