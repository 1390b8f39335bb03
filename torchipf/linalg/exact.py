"""What an update must do for a sensor without noise, lest it take rounding for news.

Reading a component exactly leaves exact zeros in the Cholesky factor. A combination cannot: the
next reading's deviations would be pure rounding, and conditioning on them would erase a direction
at random. So the pivot that vanished keeps a *trace*, well above rounding and far below anything
else. The next reading finds only the trace, is known by that for a repeat, and renews it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchipf.linalg.factors import diagonal, lengths, rounding

# A component that shrinks to this fraction of its deviation holds nothing but earlier traces. Those
# of float32 are too like a wide prior's accurate sensor to be told apart, and are left alone.
_LEFT_OVER = 1e-8


class Traces(NamedTuple):
    """The deviations (..., n) of a prior, and what its pivots (..., n) hold of earlier traces."""

    deviations: Tensor
    present: Tensor
    spent: Tensor


def traces_in(mean: Tensor, root: Tensor) -> Traces:
    """Whether any pivot is a trace, and the size below which a small one counts as `spent`."""
    deviations, pivots = lengths(root), diagonal(root).detach()
    trace = _trace(mean, deviations)
    present = ((pivots > 0) & (pivots <= 1.5 * trace)).any(-1, True)
    small = pivots <= torch.minimum(128 * trace, deviations / 8)
    return Traces(deviations, present, torch.minimum(pivots, trace) / 2 * small)


def straightened(deviations: Tensor, noiseless: Tensor, blur: Tensor | float) -> Tensor:
    """[A; B] without a remainder B that is only rounding, and would pass for a sensor's noise."""
    A, B = deviations.chunk(2, -2)
    least = 4 * torch.finfo(A.dtype).eps ** 0.5 * lengths(A) + rounding(lengths(A), blur)
    straight = noiseless & (lengths(B) <= least)
    return torch.cat([A, torch.where(straight.unsqueeze(-2), 0, B)], -2)


def reads_a_trace(cross: Tensor, prior: Traces) -> Tensor:
    """Whether each exact reading (..., m) explains next to nothing of any component."""
    fractions = cross.detach().abs() / (prior.deviations + (prior.deviations == 0)).unsqueeze(-2)
    return prior.present & (fractions.sum(-1) < 0.25)


def contradicts(white: Tensor, scales: Tensor, size: Tensor) -> Tensor:
    """Whether a repeat misses by more than rounding, given the pivots that whitened it."""
    miss = white.abs() * (scales + (scales == 0))
    return miss > torch.finfo(white.dtype).eps ** 0.5 * size + 10 * scales


def leave_traces(mean: Tensor, root: Tensor, prior: Traces, some_exact: Tensor) -> Tensor:
    """A posterior's factor, with zeros for a known component and a trace for a combination."""
    deviations = lengths(root)
    left_over = _LEFT_OVER * prior.deviations * prior.present
    known = some_exact & (
        deviations <= rounding(prior.deviations, mean.detach().abs() / 4) + left_over
    )
    # A first trace is fainter, since it adds to any process noise that may follow.
    trace = _trace(mean, deviations * ~known, (1 + 7 * prior.present) / 8)
    trace = trace * (some_exact & (diagonal(root) == 0))
    return torch.where(known.unsqueeze(-2), 0, root + torch.diag_embed(trace))


def _trace(mean: Tensor, deviations: Tensor, fraction: Tensor | float = 1.0) -> Tensor:
    """ε^⅔ of each deviation, and more where the means are large, since a reading rounds those."""
    eps, size = torch.finfo(mean.dtype).eps, mean.detach().abs() / 4
    offset = torch.where(deviations > 0, size / deviations, 0).amax(-1, True)
    trace = eps ** (2 / 3) * (deviations * (1 + offset.clamp_max(4 * eps ** (-1 / 6))) + size)
    return torch.minimum(fraction * trace, deviations / 16)
