"""Refusing a part whose result for one batch element depends on the others.

An element must get, in the batch of the real call, what it gets alone. So `dt[0]` passes where all
sequences share dt, and `v.norm()` in a batch of one. Kernels round differently for different batch
sizes, and a discontinuity can make that large, so a difference needs a cause as well.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchipf.checks.probe import Probe, attempt, scattered
from torchipf.model.functions import Part
from torchipf.model.tensors import Inputs, select
from torchipf.runtime.observer import Observer

Evaluate = Callable[[Tensor, Inputs], Tensor | None]

# A larger batch than this matches no size of a model, and would show nothing new.
_LARGEST_BATCH = 4096
# The fraction of a result by which the others may move it. A solver that stops when the whole
# batch has converged does so by design, up to its own tolerance.
_TOLERANCE, _SOLVER_TOLERANCE = 1e-5, 1e-2
# A fraction of a result that no rounding reaches, even in bfloat16.
_GROSS = 0.05
# Takes a number off any boundary that it lies on, and keeps it within a domain such as [0, 1].
_SHRINK = 0.9371


def check_independence(part: Part, probe: Probe, copies: int) -> None:
    """Try a part as the filter calls it, on `copies` states for each sequence."""
    copies = min(copies, max(2, _LARGEST_BATCH // len(probe.x)))
    evaluate = partial(attempt, part)
    x = scattered(probe.x.repeat_interleave(copies, 0))
    for time, sequences in probe.telling(part).items():
        inputs = {
            key: u.repeat_interleave(copies, 0) for key, u in probe.inputs_at(part, time).items()
        }
        together = evaluate(x, inputs)
        indices = {min(sequences) * copies, *(each * copies + copies - 1 for each in sequences)}
        if together is not None and any(_mixed(evaluate, x, inputs, together, i) for i in indices):
            arguments = " or ".join(["x", *inputs])
            raise ValueError(
                f"{part.name} mixes batch elements, or draws random numbers: one gets another "
                f"result in a batch of {len(x)} than alone. Each element of {arguments} belongs to "
                "another state: give dim=-1 to operations such as roll, norm and cross, use a cell "
                "in place of a recurrent layer, and leave randomness to the noise"
            )


def _mixed(evaluate: Evaluate, x: Tensor, inputs: Inputs, together: Tensor, index: int) -> bool:
    """Whether an element gets another result alone, by more than rounding can explain."""
    alone = _alone(evaluate, x, inputs, index, together.shape[-1])
    if alone is None or torch.equal(alone, together[index]):
        return False
    gap = _gap(alone, together[index])
    if not (gap > _allowed(together, _TOLERANCE)).any():
        return False
    with Observer() as observer:
        evaluate(x, inputs)
    iterates = observer.branches or observer.exits
    wrong = gap > _allowed(together, _SOLVER_TOLERANCE if iterates else _TOLERANCE)

    # With the same batch size and place an element rounds the same, whatever the others hold.
    kept = torch.arange(len(x), device=x.device) == index
    for change in (lambda value: value[index].expand_as(value), _shrunk):
        others = {key: select(kept, value, change(value)) for key, value in inputs.items()}
        again = evaluate(select(kept, x, change(x)), others)
        if again is not None and (_gap(again[index], together[index]) >= gap / 100)[wrong].any():
            return True

    # What is left depends on the count alone, as len(x) does. That shows at any state.
    if not _gross(alone, together[index]):
        return False
    x, inputs = _shrunk(x), {key: _shrunk(value) for key, value in inputs.items()}
    again, alone = evaluate(x, inputs), _alone(evaluate, x, inputs, index, together.shape[-1])
    return again is not None and alone is not None and _gross(alone, again[index])


def _alone(evaluate: Evaluate, x: Tensor, inputs: Inputs, index: int, width: int) -> Tensor | None:
    """One element's result alone. A function that calls `squeeze()` may need it twice."""
    for count in (1, 2):
        own = {key: value[index].expand(count, -1) for key, value in inputs.items()}
        result = evaluate(x[index].expand(count, -1), own)
        if result is not None and result.shape[-1] == width:
            return result[0]
    return None


def _shrunk(value: Tensor) -> Tensor:
    return value * _SHRINK if value.is_floating_point() else torch.zeros_like(value)


def _gap(a: Tensor, b: Tensor) -> Tensor:
    """|a − b|, which is zero between two NaN and infinite beside one."""
    same = (a == b) | (a.isnan() & b.isnan())
    return torch.where(same, 0, (a - b).abs().nan_to_num(torch.inf, torch.inf))


def _allowed(results: Tensor, tolerance: float) -> Tensor:
    """For each column, its rounding and a fraction of its size, to which no offset adds."""
    results = results.nan_to_num(0, 0, 0)
    largest = results.abs().amax(0)
    size = results.amax(0) - results.amin(0) + largest.clamp_max(1)
    return tolerance * size + 32 * torch.finfo(results.dtype).eps * largest


def _gross(a: Tensor, b: Tensor) -> bool:
    return bool(_gap(a, b).max() > _GROSS * a.nan_to_num(0, 0, 0).abs().max())
