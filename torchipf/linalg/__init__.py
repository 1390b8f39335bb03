"""The few operations that every filter shares. Internal: nothing here is a stable interface.

Vectors are rows. Three conventions hold throughout:

- The Cholesky factor of P is the upper triangular U with P = UᵀU, so each row is one direction of
  spread. A variable that holds one is called `root`, as `Gaussian.root` is.
- *Deviations* are any (k, d) matrix D that stands for the covariance DᵀD.
- A covariance of shape (..., 1, d) is diagonal, and holds only its variances.
"""

from torchipf.linalg.factors import (
    cholesky_factor,
    dense,
    diagonal,
    gaussian_log_density,
    is_definite,
    is_semidefinite,
)
from torchipf.linalg.kalman import (
    Images,
    cholesky_of_sum,
    moments,
    predict,
    sigma_points,
    smooth_back,
    tangent_images,
    update,
)
from torchipf.linalg.mixtures import (
    is_uneven,
    mixture_moments,
    reweigh,
    split,
    squared_score,
    weights_and_size,
)

__all__ = [
    "Images",
    "cholesky_factor",
    "cholesky_of_sum",
    "dense",
    "diagonal",
    "gaussian_log_density",
    "is_definite",
    "is_semidefinite",
    "is_uneven",
    "mixture_moments",
    "moments",
    "predict",
    "reweigh",
    "sigma_points",
    "smooth_back",
    "split",
    "squared_score",
    "tangent_images",
    "update",
    "weights_and_size",
]
