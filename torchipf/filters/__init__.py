"""The filters, all behind one call."""

from torchipf.filters.bootstrap import BootstrapParticleFilter
from torchipf.filters.driver import Filter
from torchipf.filters.ekf import EKFBank
from torchipf.filters.ensemble import EnsembleKalmanFilter
from torchipf.filters.implicit import ImplicitParticleFilter
from torchipf.filters.iterative import IterativeImplicitFilter
from torchipf.filters.localisation import Localisation
from torchipf.filters.proposal import KalmanProposalFilter
from torchipf.filters.results import FilterResult, LostSequenceWarning
from torchipf.filters.ukf import UKFBank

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
