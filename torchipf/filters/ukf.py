"""The unscented Kalman filter."""

import math

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.bank import KalmanBank
from torchipf.model.angles import Angles
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs

# A sigma point more than π from the mean in an angle would wrap round to the other side.
_LARGEST_TURN = 2.5


class UKFBank(KalmanBank):
    """Unscented Kalman filters, with the scaled sigma points m ± γU, γ² = α²(n + κ).

    The points are drawn again after the prediction, so the update sees the process noise.

    Args:
        model: the model to filter.
        alpha: α. By default the one that gives γ = √3, a Gaussian's fourth moment, for any n.
        beta: β.
        kappa: κ.
        huber: the distance, in standard deviations, past which an observation is an outlier.
        checkpoint_steps: the rows between gradient checkpoints.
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
        size = model.state_size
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
        self._has_state_angles = bool(model._x_angles)
        self._lift = (math.sqrt(max(square, 0)) - 1) / size

    def _linearise(
        self, function: Map, belief: Gaussian, inputs: Inputs, size: int, angles: Angles
    ) -> linalg.Images:
        if self._has_state_angles or angles.indices:
            images = self._images_with_angles(function, belief, inputs, size, angles)
        else:
            points = linalg.sigma_points(belief.mean, belief.root, self._spread)
            images = function(points, inputs, size, disposable=True)
        return linalg.Images(images, self._spread, self._lift)

    def _images_with_angles(
        self, function: Map, belief: Gaussian, inputs: Inputs, size: int, angles: Angles
    ) -> Tensor:
        """Images on the centre's side of the cut. Points that turn too far are extrapolated."""
        root, reach = belief.root, belief.mean.new_ones(*belief.mean.shape, 1)
        if self.model._x_angles:
            turn = (root.abs() * self.model._x_angles.mask(root)).amax(-1, keepdim=True)
            reach = (turn * (self._spread / _LARGEST_TURN)).clamp_min(1)
        points = linalg.sigma_points(belief.mean, root / reach, self._spread)
        images = function(points, inputs, size, disposable=True)
        centre, others = images[..., :1, :], images[..., 1:, :]
        offsets = angles.wrap(others - centre) * torch.cat([reach, reach], -2)
        return torch.cat([centre, centre + offsets], -2)
