"""The extended Kalman filter."""

from torchipf import linalg
from torchipf.filters.bank import KalmanBank
from torchipf.model.angles import Angles
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map
from torchipf.model.tensors import Inputs


class EKFBank(KalmanBank):
    """Extended Kalman filters: g(x) ≈ g(m) + J(x − m), for the dynamics and the observation.

    J comes from autograd and stays in the graph, unless the function has its own `jacobian`.

    Args:
        model: the model to filter.
        huber: the distance, in standard deviations, past which an observation is an outlier.
        checkpoint_steps: the rows between gradient checkpoints.
        fuse: whether a sequence runs as one compiled loop. By default it does where that pays.
    """

    _needs_jacobians = True

    def _linearise(
        self, function: Map, belief: Gaussian, inputs: Inputs, size: int, angles: Angles
    ) -> linalg.Images:
        value, jacobian = function.linearise(belief.mean, inputs, size)
        return linalg.Images(linalg.tangent_images(belief.root, value, jacobian.mT))
