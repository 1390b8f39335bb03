"""Scoring filters. Importing this needs torch alone."""

from torchipf.evaluation.diagnosis import diagnose
from torchipf.evaluation.metrics import coverage, crps, ess, nees, nis, rmse, spread

__all__ = ["coverage", "crps", "diagnose", "ess", "nees", "nis", "rmse", "spread"]
