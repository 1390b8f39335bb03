"""Which part of a model is not finite, once a step has turned out so."""

from contextlib import suppress

import torch
from torch import Tensor

from torchipf.linalg import diagonal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs

# The states that are tried. They spread wider than the estimate, as sigma points and particles do.
_TRIALS, _SPREAD = 64, 1.5


@torch.no_grad()
def blame(
    model: StateSpaceModel,
    mean: Tensor,
    variance: Tensor,
    inputs: Inputs,
    *,
    jacobians: bool = False,
) -> str | None:
    """The first part that is not finite in a step from `mean` (n,), or else from around it.

    `inputs` are the row's, each (k,). The answer reads as "dynamics returned NaN".
    """
    if not (mean.isfinite().all() and variance.isfinite().all()):
        return None
    inputs = {key: value.unsqueeze(0) for key, value in inputs.items()}
    generator = torch.Generator().manual_seed(0)
    state, noise = _SPREAD * torch.randn(2, 1, _TRIALS, len(variance), generator=generator).to(mean)
    # A part may refuse these made-up states, as a distribution refuses a negative scale.
    with suppress(ValueError, RuntimeError, IndexError):
        at_mean = _fault(model, mean.view(1, 1, -1), 0, inputs, jacobians)
        around = model.view.space.plus(mean, state * variance.sqrt())
        return at_mean or _fault(model, around, noise, inputs, False)
    return None


def _fault(
    model: StateSpaceModel, x: Tensor, white: Tensor | float, inputs: Inputs, jacobians: bool
) -> str | None:
    for stage in model.view.stages:
        function = stage.function
        value = function(x, inputs)
        size = value.shape[-1]
        if not value.isfinite().all():
            return f"{function.name} returned {'NaN' if value.isnan().any() else 'infinity'}"
        if jacobians and not function.linearise(x, inputs, size)[1].isfinite().all():
            return f"the Jacobian of {function.name} is not finite"
        function, noise = stage.around(x, inputs, size)
        variance = diagonal(noise.covariance)
        if not variance.isfinite().all():
            return f"{stage.noise.name} has no finite covariance"
        if stage is model.view.dynamics:
            x = stage.space.plus(function(x, inputs), white * variance.sqrt())
    return None
