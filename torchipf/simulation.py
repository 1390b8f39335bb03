"""Drawing trajectories from a model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.checks.arguments import batched_prior, checked_inputs, row
from torchipf.checks.failures import blame
from torchipf.checks.probe import Trial
from torchipf.checks.shapes import Usage, audit_values, check_shapes
from torchipf.compiler.policy import check_fuse, is_short, open_route, options_of, seconds_in_torch
from torchipf.model.gaussian import Gaussian
from torchipf.model.noise import ConstantNoise
from torchipf.model.priors import draw_point
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_count
from torchipf.runtime.modes import full_precision, readable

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
    """Draw x₀ from the prior, then for each row move the state and observe it.

    The draws are reparameterised, so gradients reach the model unless you use `torch.no_grad()`.
    By default a long run is compiled. `fuse` forces or forbids that, as it does for a filter.
    """
    check_fuse(fuse)
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    x = draw_point(model.view.space, batched_prior(model, prior, batch_size), generator)
    given, inputs = inputs or {}, checked_inputs(model, inputs, (batch_size, steps), x)
    with full_precision(x):
        width = check_shapes(model.view, x, row(inputs, 0))
        if readable(x):
            called = (
                part for part in model.view.parts if not isinstance(part.function, ConstantNoise)
            )
            usage = Usage({part: {batch_size} for part in called}, set())
            audit_values(Trial(x, inputs, given, width), usage)

    def advance(x: Tensor, now: Any, generator: Generators) -> tuple[Tensor, Simulation]:
        inputs = now[1]
        x = model.view.dynamics.draw(x, inputs, x.shape[-1], generator)
        return x, Simulation(x, model.view.observation.draw(x, inputs, width, generator))

    # Nothing adds up here, so that a seed always gives the same numbers to the last digit.
    short = fuse is None and is_short(seconds_in_torch(steps, batch_size, x.shape[-1], False) / 3)
    route = open_route(
        model, model, x, row(inputs, 0), fuse=fuse, against="short" if short else None
    )
    clock = x.new_zeros(()).expand(batch_size, steps)
    scan = compiler.Scan(("the simulation", options_of(model)), advance, x, (clock, inputs))
    result: Simulation = route.run(scan, generator)[1]
    lost = ~torch.cat(result, -1).isfinite().all(-1)
    if readable(lost) and lost.any():
        step, sequence = lost.T.nonzero()[0].tolist()
        before = (result.states[:, step - 1] if step else x)[sequence].detach()
        now = {key: value[sequence, step] for key, value in inputs.items()}
        cause = blame(model, before, before.new_zeros(model.degrees_of_freedom), now) or (
            "the dynamics diverged, an input is not finite, or a noise returned no covariance"
        )
        raise ValueError(
            f"the simulation of sequence {sequence} is not finite at step {step}: {cause}"
        )
    return result
