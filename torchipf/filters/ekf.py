"""The extended Kalman filter."""

from torch import Tensor

from torchipf import linalg
from torchipf.filters.kalman import KalmanBank
from torchipf.model.conditional import Stage
from torchipf.model.functions import Map
from torchipf.model.gaussian import Gaussian
from torchipf.model.tensors import Inputs


class EKFBank(KalmanBank):
    """Extended Kalman filters: g(x) ≈ g(m) + J(x − m), for the dynamics and the observation.

    J comes from autograd and stays in the graph, unless the function has its own `jacobian`.

    Args:
        model: the model to filter.
        huber: the distance, in standard deviations, past which an observation is an outlier.
        checkpoint_steps: the time steps between gradient checkpoints.
        fuse: whether a sequence runs as one compiled loop. By default it does where that pays.
    """

    needs_jacobians = True

    def linearise(
        self, stage: Stage, function: Map, belief: Gaussian, inputs: Inputs, size: int
    ) -> tuple[Tensor, linalg.Images]:
        value, jacobian = stage.tangent(function, belief.mean, inputs, size)
        origin = stage.space.origin(value)
        return value, linalg.Images(linalg.tangent_images(belief.root, origin, jacobian.mT))
