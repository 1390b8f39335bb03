"""The unscented Kalman filter."""

import math

from torch import Tensor

from torchipf import linalg
from torchipf.filters.kalman import KalmanBank
from torchipf.model.conditional import Stage
from torchipf.model.functions import Map
from torchipf.model.gaussian import Gaussian
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs


class UKFBank(KalmanBank):
    """Unscented Kalman filters, with the scaled sigma points m ± γU, γ² = α²(n + κ).

    The points are drawn again after the prediction, so the update sees the process noise.

    Args:
        model: the model to filter.
        alpha: α. By default the one that gives γ = √3, a Gaussian's fourth moment, for any n.
        beta: β.
        kappa: κ.
        huber: the distance, in standard deviations, past which an observation is an outlier.
        checkpoint_steps: the time steps between gradient checkpoints.
        fuse: whether a sequence runs as one compiled loop. By default it does where that pays.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
        huber: float | None = None,
        checkpoint_steps: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        super().__init__(model, huber=huber, checkpoint_steps=checkpoint_steps, fuse=fuse)
        size = model.degrees_of_freedom
        if not size + kappa > 0:
            raise ValueError(f"kappa is {kappa}, but must exceed −n = {-size}")
        alpha = math.sqrt(3 / (size + kappa)) if alpha is None else alpha
        if not alpha > 0:
            raise ValueError(f"alpha is {alpha}, but must be positive")
        self._spread = alpha * math.sqrt(size + kappa)
        # Solve (1 + n·lift)² = 1 + n(β − α²)/γ², which makes the covariance a sum of squares.
        square = 1 + size * (beta - alpha**2) / self._spread**2
        if not square > -1e-12:
            raise ValueError(
                f"beta is {beta}, but below −α²κ/n = {-(alpha**2) * kappa / size:.3g} "
                "the unscented covariance can be indefinite"
            )
        self._lift = (math.sqrt(max(square, 0)) - 1) / size

    def linearise(
        self, stage: Stage, function: Map, belief: Gaussian, inputs: Inputs, size: int
    ) -> tuple[Tensor, linalg.Images]:
        anchor, values = stage.at_sigma_points(function, belief, self._spread, inputs, size)
        return anchor, linalg.Images(values, self._spread, self._lift)
