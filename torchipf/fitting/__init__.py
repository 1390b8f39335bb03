"""Maximum likelihood for models with up to a few hundred parameters, with standard errors."""

from torchipf.fitting.estimation import FitResult, fit
from torchipf.fitting.sensor_error import with_sensor_error

__all__ = ["FitResult", "fit", "with_sensor_error"]
