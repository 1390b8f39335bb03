"""The filters, all behind one call."""

from torchipf.filters.bootstrap import BootstrapParticleFilter
from torchipf.filters.driver import Filter
from torchipf.filters.ekf import EKFBank
from torchipf.filters.implicit import ImplicitParticleFilter
from torchipf.filters.results import FilterResult, LostSequenceWarning
from torchipf.filters.ukf import UKFBank

__all__ = [
    "BootstrapParticleFilter",
    "EKFBank",
    "Filter",
    "FilterResult",
    "ImplicitParticleFilter",
    "LostSequenceWarning",
    "UKFBank",
]
