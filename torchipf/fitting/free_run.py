"""The simulation objective: how closely the model follows y from the inputs alone.

Each sequence runs without noise from a start of its own, which is fitted under the prior. The score
is the log-likelihood of the errors as white noise of their own variance, so that the components of
y count alike in any units.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchipf.checks.arguments import Series, at_time, batched_prior, checked_series
from torchipf.checks.probe import first_states
from torchipf.compiler import Scan, policy
from torchipf.evaluation.metrics import active_steps
from torchipf.filters import Filter
from torchipf.fitting.likelihood import Array, Record, Score
from torchipf.fitting.parameters import network_weights
from torchipf.fitting.progress import Progress
from torchipf.fitting.sensitivities import reached_by_noise
from torchipf.fitting.sensor_error import SensorError
from torchipf.model import StateSpaceModel
from torchipf.model.derivatives import reached
from torchipf.model.gaussian import Gaussian, moments_on
from torchipf.model.tensors import select

# Any fit runs often enough to be worth compiling.
_RUNS = 10_000
# So many pieces fill the processor's vectors, and none is shorter than this.
_PIECES, _SHORTEST_PIECE = 16, 2000


def prior_of(model: StateSpaceModel, record: Record) -> Gaussian:
    """For each sequence, as a filter starts from it."""
    prior = batched_prior(model, record.prior, len(record.y)).to(record.y.dtype)
    return moments_on(model.view.space, prior)


def free_run(
    model: StateSpaceModel, x: Tensor, series: Series, fuse: bool | None = None
) -> tuple[Tensor, Tensor]:
    """The states and observations (batch, time, ·) that follow x (batch, n) without noise."""
    view, width = model.view, series.y.shape[-1]

    def step(x: Tensor, now: Any, _: Any) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        _, inputs, active = now
        following = view.dynamics.expected(x, inputs, x.shape[-1])
        x = following if active is None else select(active, following, x)
        return x, (x, view.observation.expected(x, inputs, width))

    clock = x.new_zeros(()).expand(series.y.shape[:2])  # Without inputs, only this has the length.
    route = policy.for_a_simulation(model, x, at_time(series.inputs, 0), _RUNS, fuse)
    scan = Scan(("the free run",), step, x, (clock, series.inputs, series.active))
    return route.run(scan, None)[1]


@torch.enable_grad()
def moving_parameters(filter: Filter, record: Record) -> list[nn.Parameter]:
    """The learnable ones on which a free run depends.

    Not among them is what only scales a noise whose mean is zero, nor a sensor's error.
    """
    model = filter.model
    series, prior = checked_series([model], *record[:3]), prior_of(model, record)
    # Away from the prior's mean, which may be zero and then hides every factor.
    x = model.view.space.plus(prior.mean, 0.1 * prior.root.detach().sum(-2))
    results = free_run(model, x, series[:1], fuse=False)
    used = reached(*results)
    found = [p for p in filter.parameters() if p.requires_grad and id(p) in used]
    if not found:
        return []
    total = torch.cat(results, -1).sin().sum()
    slopes = torch.autograd.grad(total, found, materialize_grads=True)
    noisy = reached_by_noise(model, x.detach(), series[0]) - set(map(id, network_weights(filter)))
    errors = {id(p) for m in model.modules() if isinstance(m, SensorError) for p in m.parameters()}
    pairs = zip(found, slopes, strict=True)
    return [p for p, slope in pairs if id(p) not in errors and (id(p) not in noisy or slope.any())]


class FreeRun(Score):
    """Its vector ends with each sequence's start, in standard deviations of the prior."""

    def __init__(self, filter: Filter, record: Record, progress: Progress) -> None:
        super().__init__(filter, record, progress)
        self.model = filter.model
        self.prior = prior_of(self.model, record).detach()
        self.model.view.analyse(first_states(self.prior.mean), self.series[0].inputs)
        self.observed = self.model.view.observation.space.observed(self.series.y)
        # An error of exactly zero would have an infinite likelihood.
        limits = torch.finfo(record.y.dtype)
        size = self.series.y.nan_to_num().abs().amax((0, 1))
        size = size if size.shape == self.observed.shape[-1:] else size.max()
        self._least_variance = (
            (limits.eps * size.where(size > 0, 1)).square().clamp_min(limits.tiny)
        )
        self._learns_its_start = record.prior is None and self.model.prior_mean.requires_grad

    def _mean_start(self) -> Tensor:
        return prior_of(self.model, self.record).mean if self._learns_its_start else self.prior.mean

    @torch.enable_grad()
    def start_slopes(self) -> Tensor:
        """The derivatives (n, parameters) of the prior's mean."""
        mean = self._mean_start()[0]
        step = self.model.view.space.minus(mean, mean.detach())
        return torch.tensor(np.stack([self.gradient_of(each) for each in step])).to(mean)

    @property
    def x(self) -> Array:
        return np.concatenate([super().x, np.zeros(self.prior.root.shape[:2].numel())])

    def starts(self, x: Array) -> Tensor:
        own = torch.tensor(x[len(self.is_logarithm) :]).to(self.prior.root)
        return own.view(self.prior.root.shape[:2])

    def run(self, x: Array, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The states from the start on, (batch, 1 + time, n), and the errors of y."""
        self.progress.count_a_run()
        self.move_to(x)
        view, steps = self.model.view, (starts.unsqueeze(-2) @ self.prior.root).squeeze(-2)
        start = view.space.plus(self._mean_start(), steps)
        states, predicted = free_run(self.model, start, self.series, self.filter.fuse)
        errors = view.observation.space.difference(self.series.y, predicted)
        return torch.cat([start.unsqueeze(1), states], 1), errors

    def variances(self, errors: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """Of each component of y over some time steps (batch, time), and its count of values."""
        known = self.observed & counted.unsqueeze(-1)
        count = known.sum((0, 1))
        squares = errors.where(known, 0).square().sum((0, 1))
        return squares / count.clamp_min(1) + self._least_variance, count

    @torch.no_grad()
    def errors(self, x: Array) -> Tensor:
        """(batch, time, m), with NaN for what is missing or not scored."""
        known = self.observed & self.record.scored.unsqueeze(-1)
        return self.run(x, self.starts(x))[1].where(known, torch.nan)

    @torch.no_grad()
    def in_pieces(self) -> "FreeRun":
        """A few long sequences as pieces side by side, which run several times as fast.

        A later piece's prior lies at the state of the present run, and is as wide as its range.
        """
        (batch, time), series, space = self.record.scored.shape, self.series, self.model.view.space
        count = min(math.ceil(_PIECES / batch), time // _SHORTEST_PIECE)
        if count < 2 or self._learns_its_start:
            return self
        length, states = math.ceil(time / count), self.run(x := self.x, self.starts(x))[0]

        def cut(whole: Tensor) -> Tensor:
            """Past the end it repeats the last time step."""
            times = torch.arange(count * length, device=whole.device).clamp_max(time - 1)
            return whole[:, times].reshape(batch * count, length, *whole.shape[2:])

        first = torch.arange(count, device=states.device).repeat(batch) * length
        lengths = active_steps(series.y, self.record.lengths).sum(1).repeat_interleave(count)
        lengths = (lengths - first).clamp(0, length)
        spread = space.minus(states, states[:, :1]).square().mean((0, 1)).sqrt()
        own = self.prior.map(lambda part: part.repeat_interleave(count, 0))
        later = Gaussian.of(
            cut(states)[:, 0], torch.diag(spread + own.variance[0].sqrt()).expand_as(own.root)
        )
        y = cut(series.y)
        record = Record(
            y,
            {name: cut(u) for name, u in series.inputs.items()},
            lengths,
            own.map(partial(select, first == 0), later),
            cut(self.record.scored) & active_steps(y, lengths),
        )
        return FreeRun(self.filter, record, self.progress)

    def _scores(self, x: Array) -> tuple[Tensor, Tensor, list[Tensor]]:
        starts = self.starts(x).requires_grad_()
        _, errors = self.run(x, starts)

        def score(counted: Tensor) -> Tensor:
            variance, count = self.variances(errors, counted)
            return -(count * (2 * math.pi * math.e * variance).log()).sum() / 2

        value = score(self.fitted) - starts.square().sum() / 2
        return value, score(self.held_out), [starts]

    def _not_finite(self, cause: str) -> str:
        return (
            "the free run or its gradient is not finite at the starting values, as with an "
            'unstable or chaotic model. Start from other values, or use objective="likelihood"'
        )
