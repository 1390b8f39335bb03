"""Naming the sequences that a call lost, which a step cannot do without reading from the device."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torch import Tensor

from torchipf.filters.results import FilterResult, LostSequenceWarning, Summary
from torchipf.filters.rows import Rows
from torchipf.fusion.modes import known_finite
from torchipf.model.blame import blame
from torchipf.model.state_space import StateSpaceModel

UNKNOWN_CAUSE = (
    "the model returned NaN, the estimate diverged, or the observation is impossible under the "
    "model"
)
_EXAMINED = 10


class Loss(NamedTuple):
    """The first step at which a sequence is not finite, and the part to blame if one is found."""

    sequence: int | str
    step: int
    cause: str | None


_COLLECTED: ContextVar[list[Loss] | None] = ContextVar("losses", default=None)


@contextmanager
def collecting_losses() -> Iterator[list[Loss]]:
    """Yield a list that gets the block's losses in place of a warning.

    This is for a caller that filters in pieces, and alone knows where those lie in the data.
    """
    losses: list[Loss] = []
    token = _COLLECTED.set(losses)
    try:
        yield losses
    finally:
        _COLLECTED.reset(token)


def is_lost(result: FilterResult) -> Tensor:
    """(batch, time): the rows whose estimate or likelihood is not finite."""
    return ~(result.mean.sum(-1) + result.variance.sum(-1) + result.log_likelihood).isfinite()


def describe(losses: Sequence[Loss]) -> str:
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
    lost = is_lost(result)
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
    losses = [Loss(i, steps[i], causes.get(i)) for i in sequences]
    if (collected := _COLLECTED.get()) is not None:
        collected += losses
        return
    message = f"{name} lost {describe(losses)}. The other sequences are unaffected"
    warnings.warn(message, LostSequenceWarning, stacklevel=2)
