"""The filters, all behind one call."""

from torchipf.filters.base import Filter
from torchipf.filters.bootstrap import BootstrapParticleFilter
from torchipf.filters.ekf import EKFBank
from torchipf.filters.ensemble import EnsembleKalmanFilter, Localisation
from torchipf.filters.implicit import ImplicitParticleFilter
from torchipf.filters.iterative import IterativeImplicitFilter
from torchipf.filters.proposal import KalmanProposalFilter
from torchipf.filters.ukf import UKFBank
from torchipf.results import FilterResult, LostSequenceWarning

__all__ = [
    "BootstrapParticleFilter",
    "EKFBank",
    "EnsembleKalmanFilter",
    "Filter",
    "FilterResult",
    "ImplicitParticleFilter",
    "IterativeImplicitFilter",
    "KalmanProposalFilter",
    "Localisation",
    "LostSequenceWarning",
    "UKFBank",
]
