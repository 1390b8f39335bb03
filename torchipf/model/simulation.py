"""Drawing trajectories from a model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchipf.linalg.runtime import full_precision, readable
from torchipf.model.arguments import batched_prior, checked_inputs, row
from torchipf.model.audit import Usage, audit_values
from torchipf.model.blame import blame
from torchipf.model.gaussian import Gaussian
from torchipf.model.noise import ConstantNoise
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_count
from torchipf.model.trial import Trial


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
) -> Simulation:
    """Draw x₀ from the prior, then for each row move the state and observe it.

    The draws are reparameterised, so gradients reach the model unless you use `torch.no_grad()`.
    """
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    x = first = batched_prior(model, prior, batch_size).sample(generator)
    given, inputs = inputs or {}, checked_inputs(model, inputs, (batch_size, steps), x)
    states, observations = [], []
    with full_precision(x):
        width = model._audit(x, row(inputs, 0))
        if readable(x):
            called = (part for part in model._parts if not isinstance(part.function, ConstantNoise))
            usage = Usage({part: {batch_size} for part in called}, set())
            audit_values(Trial(x, inputs, given, width), usage)
        for t in range(steps):
            now = row(inputs, t)
            x = model._Q(x, now, x.shape[-1]).add_draw(model._f(x, now), generator)
            x = model._x_angles.wrap(x)
            y = model._R(x, now, width).add_draw(model._h(x, now), generator)
            states.append(x)
            observations.append(model._y_angles.wrap(y))
    result = Simulation(torch.stack(states, 1), torch.stack(observations, 1))
    lost = ~torch.cat(result, -1).isfinite().all(-1)
    if readable(lost) and lost.any():
        step, sequence = lost.T.nonzero()[0].tolist()
        before = (states[step - 1] if step else first)[sequence].detach()
        now = {key: value[sequence, step] for key, value in inputs.items()}
        cause = blame(model, before, torch.zeros_like(before), now) or (
            "the dynamics diverged, an input is not finite, or a noise returned no covariance"
        )
        raise ValueError(
            f"the simulation of sequence {sequence} is not finite at step {step}: {cause}"
        )
    return result
