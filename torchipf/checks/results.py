"""What is checked once a loop has run."""

from typing import Any

import torch
from torch import Tensor

from torchipf.checks.arguments import Series
from torchipf.checks.failures import diagnose_step, report_divergence
from torchipf.checks.gradients import GuardedCall, guard
from torchipf.checks.model import gradient_flaw
from torchipf.checks.precision import warn_of_rounding
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs
from torchipf.results import FilterResult
from torchipf.runtime.modes import readable
from torchipf.runtime.trees import TensorGroup


def check_result(
    filter: Any, start: TensorGroup, series: Series, filtered: FilterResult, result: FilterResult
) -> None:
    """Report divergence and rounding. The `result` is the `filtered` one, or the smoother's."""
    if readable(series.y):
        report_divergence(filter, start, series, filtered)
        warn_of_rounding(result, series.y)
        _guard_gradient(filter, start, series, filtered.mean, result)


def check_step_result(
    filter: Any, start: TensorGroup, now: Series, result: FilterResult, is_first: bool
) -> None:
    """Only the first step of its kind reads from the device."""
    if readable(now.y):
        if is_first:
            warn_of_rounding(result, now.y)
        if torch.is_grad_enabled() and filter.takes_jacobians():
            _guard_gradient(filter, start, now.as_sequence(), result.mean.unsqueeze(1), result)


def _guard_gradient(
    filter: Any, start: TensorGroup, series: Series, means: Tensor, result: FilterResult
) -> None:
    """Have the backward pass speak up where a second derivative fails it."""
    if torch.is_grad_enabled() and filter.takes_jacobians():
        call = GuardedCall(series, start, means.detach())
        guard(filter.model, result, call, gradient_flaw(filter, start))


def check_simulation(
    model: StateSpaceModel, start: Tensor, inputs: Inputs, states: Tensor, observations: Tensor
) -> None:
    """Refuse a simulation that is not finite, and name the cause."""
    diverged = ~torch.cat([states, observations], -1).isfinite().all(-1)
    if readable(diverged) and diverged.any():
        step, sequence = diverged.T.nonzero()[0].tolist()
        before = (states[:, step - 1] if step else start)[sequence].detach()
        now = {key: value[sequence, step] for key, value in inputs.items()}
        cause = diagnose_step(model, before, before.new_zeros(model.degrees_of_freedom), now) or (
            "the dynamics diverged, an input is not finite, or a noise returned no covariance"
        )
        raise ValueError(
            f"the simulation of sequence {sequence} is not finite at step {step}: {cause}"
        )
