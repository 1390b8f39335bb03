"""Naming the sequences that a call lost, which a step cannot do without reading from the device."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf.checks.arguments import Rows
from torchipf.linalg import diagonal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs
from torchipf.results import FilterResult, LostSequenceWarning, Summary
from torchipf.runtime.modes import known_finite

UNKNOWN_CAUSE = (
    "the model returned NaN, the estimate diverged, or the observation is impossible under the "
    "model"
)
_EXAMINED = 10


class Divergence(NamedTuple):
    """The first step at which a sequence is not finite, and the part to blame if one is found."""

    sequence: int | str
    step: int
    cause: str | None


_COLLECTED: ContextVar[list[Divergence] | None] = ContextVar("losses", default=None)


@contextmanager
def collecting_divergences() -> Iterator[list[Divergence]]:
    """Yield a list that gets the block's losses in place of a warning.

    This is for a caller that filters in pieces, and alone knows where those lie in the data.
    """
    losses: list[Divergence] = []
    token = _COLLECTED.set(losses)
    try:
        yield losses
    finally:
        _COLLECTED.reset(token)


def has_diverged(result: FilterResult) -> Tensor:
    """(batch, time): the rows whose estimate or likelihood is not finite."""
    return ~(result.mean.sum(-1) + result.variance.sum(-1) + result.log_likelihood).isfinite()


def describe(losses: Sequence[Divergence]) -> str:
    """The places of the first losses, and each of their causes once."""
    named, rest = losses[:_EXAMINED], len(losses) - _EXAMINED
    places = ", ".join(f"sequence {loss.sequence} at step {loss.step}" for loss in named)
    causes = "; ".join(dict.fromkeys(loss.cause or UNKNOWN_CAUSE for loss in named))
    return f"{places}{f' and {rest:,} more' if rest > 0 else ''}: {causes}"


def report_lost(
    name: str,
    model: StateSpaceModel,
    result: FilterResult,
    rows: Rows,
    start: Callable[[], Summary],
    jacobians: bool,
) -> None:
    """Raise if an indefinite noise is to blame, and otherwise warn.

    `start` gives the estimate before the first row. `jacobians` is whether the filter takes them.
    """
    if known_finite(result.mean, result.variance, result.log_likelihood):
        return
    lost = has_diverged(result)
    if not lost.any():
        return
    first, steps = start(), lost.int().argmax(1).tolist()

    def cause(sequence: int, step: int) -> str | None:
        before, at = (result, (sequence, step - 1)) if step else (first, (sequence,))
        mean, variance = before.mean[at].detach(), before.variance[at].detach()
        inputs = {key: value[sequence] for key, value in rows[step].inputs.items()}
        model.view.check_noise(mean, inputs, f" for sequence {sequence} at step {step}")
        return blame(model, mean, variance, inputs, jacobians=jacobians)

    # A sequence that came in lost has no cause to find, and must not use up the examinations.
    arrived = (first.mean.sum(-1) + first.variance.sum(-1)).isfinite().tolist()
    sequences = lost.any(1).nonzero().flatten().tolist()
    causes = {i: cause(i, steps[i]) for i in [i for i in sequences if arrived[i]][:_EXAMINED]}
    losses = [Divergence(i, steps[i], causes.get(i)) for i in sequences]
    if (collected := _COLLECTED.get()) is not None:
        collected += losses
        return
    message = f"{name} lost {describe(losses)}. The other sequences are unaffected"
    warnings.warn(message, LostSequenceWarning, stacklevel=2)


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
