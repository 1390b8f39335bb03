"""What is checked once a loop has run, and the diagnosis of a sequence that diverged."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.checks.arguments import Series
from torchipf.checks.gradients import GuardedCall, guard
from torchipf.checks.model import check_covariances, gradient_flaw
from torchipf.checks.precision import warn_of_rounding
from torchipf.linalg import diagonal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs
from torchipf.results import FilterResult, LostSequenceWarning, fields_of
from torchipf.runtime.modes import known_finite, readable
from torchipf.runtime.trees import TensorGroup

UNKNOWN_CAUSE = (
    "the model returned NaN, the estimate diverged, or the observation is impossible under the "
    "model"
)
_EXAMINED = 10
# The states that are tried. They spread wider than the estimate, as sigma points and particles do.
_STATES, _SPREAD = 64, 1.5


def check_result(
    filter: Any, start: TensorGroup, series: Series, filtered: FilterResult, result: FilterResult
) -> None:
    """Report divergence and rounding. The `result` is the `filtered` one, or the smoother's."""
    if readable(series.y):
        _report_divergence(filter, start, series, filtered)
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
        cause = _diagnose_step(model, before, before.new_zeros(model.degrees_of_freedom), now) or (
            "the dynamics diverged, an input is not finite, or a noise returned no covariance"
        )
        raise ValueError(
            f"the simulation of sequence {sequence} is not finite at step {step}: {cause}"
        )


class Divergence(NamedTuple):
    """The first step at which a sequence is not finite, and the part at fault if one is found."""

    sequence: int | str
    step: int
    cause: str | None


_COLLECTED: ContextVar[list[Divergence] | None] = ContextVar("divergences", default=None)


@contextmanager
def collecting_divergences() -> Iterator[list[Divergence]]:
    """Yield a list that gets the block's divergences in place of a warning.

    This is for a caller that filters in segments, and alone knows where those lie in the data.
    """
    found: list[Divergence] = []
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


def has_diverged(result: FilterResult) -> Tensor:
    """(batch, time): the time steps whose estimate or likelihood is not finite."""
    return ~(result.mean.sum(-1) + result.variance.sum(-1) + result.log_likelihood).isfinite()


def describe(divergences: Sequence[Divergence]) -> str:
    """The places of the first divergences, and each of their causes once."""
    named, rest = divergences[:_EXAMINED], len(divergences) - _EXAMINED
    places = ", ".join(f"sequence {each.sequence} at step {each.step}" for each in named)
    causes = "; ".join(dict.fromkeys(each.cause or UNKNOWN_CAUSE for each in named))
    return f"{places}{f' and {rest:,} more' if rest > 0 else ''}: {causes}"


def _report_divergence(
    filter: Any, start: TensorGroup, series: Series, result: FilterResult
) -> None:
    """Raise if an indefinite noise is the cause, and otherwise warn."""
    if known_finite(result.mean, result.variance, result.log_likelihood):
        return
    diverged = has_diverged(result)
    if not diverged.any():
        return
    first, steps = fields_of(filter.summarise(start, False)), diverged.int().argmax(1).tolist()

    def cause(sequence: int, step: int) -> str | None:
        before, at = (vars(result), (sequence, step - 1)) if step else (first, (sequence,))
        mean, variance = before["mean"][at].detach(), before["variance"][at].detach()
        inputs = {key: value[sequence] for key, value in series[step].inputs.items()}
        for model, jacobians in filter.models().items():
            if model.state_size == len(mean) and not model.view.missing_inputs(inputs):
                check_covariances(
                    model.view, mean, inputs, f" for sequence {sequence} at step {step}"
                )
                if found := _diagnose_step(model, mean, variance, inputs, jacobians=jacobians):
                    return found
        return None

    # A sequence that came in diverged has no cause to find, and must not use up the examinations.
    arrived = (first["mean"].sum(-1) + first["variance"].sum(-1)).isfinite().tolist()
    sequences = diverged.any(1).nonzero().flatten().tolist()
    causes = {i: cause(i, steps[i]) for i in [i for i in sequences if arrived[i]][:_EXAMINED]}
    found = [Divergence(i, steps[i], causes.get(i)) for i in sequences]
    if (collected := _COLLECTED.get()) is not None:
        collected += found
        return
    message = (
        f"{type(filter).__name__} diverged in {describe(found)}. The other sequences are unaffected"
    )
    warnings.warn(message, LostSequenceWarning, stacklevel=3)


@torch.no_grad()
def _diagnose_step(
    model: StateSpaceModel,
    mean: Tensor,
    variance: Tensor,
    inputs: Inputs,
    *,
    jacobians: bool = False,
) -> str | None:
    """The first part that is not finite in a step from `mean` (n,), or else from around it.

    `inputs` are the time step's, each (k,). The answer reads as "dynamics returned NaN".
    """
    if not (mean.isfinite().all() and variance.isfinite().all()):
        return None
    inputs = {key: value.unsqueeze(0) for key, value in inputs.items()}
    generator = torch.Generator().manual_seed(0)
    state, noise = _SPREAD * torch.randn(2, 1, _STATES, len(variance), generator=generator).to(mean)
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
