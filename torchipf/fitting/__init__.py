"""Fitting a model of up to a few thousand parameters, by its likelihood or its free run."""

from torchipf.fitting.estimation import FitResult, fit
from torchipf.fitting.sensor_error import with_sensor_error

__all__ = ["FitResult", "fit", "with_sensor_error"]
