"""Drawing trajectories from a model."""

from typing import Any, NamedTuple

from torch import Tensor

from torchipf import checks
from torchipf.checks.arguments import at_time, batched_prior, checked_inputs
from torchipf.compiler import Scan, policy
from torchipf.compiler.scan import Generators
from torchipf.model.gaussian import Gaussian, draw_point
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_count
from torchipf.runtime.precision import full_precision

__all__ = ["Simulation", "simulate"]


class Simulation(NamedTuple):
    """True `states` (batch, time, n) and their `observations` (batch, time, m)."""

    states: Tensor
    observations: Tensor


def simulate(
    model: StateSpaceModel,
    steps: int,
    batch_size: int = 1,
    *,
    inputs: Inputs | None = None,
    prior: Gaussian | None = None,
    generator: Generators = None,
    fuse: bool | None = None,
) -> Simulation:
    """Draw x₀ from the prior, then in each time step move the state and observe it.

    The draws are reparameterised, so gradients reach the model unless you use `torch.no_grad()`.
    By default a long run is compiled. `fuse` forces or forbids that, as it does for a filter.
    """
    policy.check_fuse(fuse)
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    x = draw_point(model.view.space, batched_prior(model, prior, batch_size), generator)
    given, inputs = inputs or {}, checked_inputs([model], inputs, (batch_size, steps), x)
    with full_precision(x):
        width = checks.check_simulated_model(model, x, inputs, given)

    def step(x: Tensor, now: Any, generator: Generators) -> tuple[Tensor, Simulation]:
        _, inputs = now
        x = model.view.dynamics.draw(x, inputs, x.shape[-1], generator)
        return x, Simulation(x, model.view.observation.draw(x, inputs, width, generator))

    clock = x.new_zeros(()).expand(batch_size, steps)  # Without inputs, only this has the length.
    route = policy.for_a_simulation(model, x, at_time(inputs, 0), steps, fuse)
    _, result = route.run(Scan(("the simulation",), step, x, (clock, inputs)), generator)
    checks.check_simulation(model, x, inputs, *result)
    return result
