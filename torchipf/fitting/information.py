"""The curvature of a score as Gauss and Newton take it, Σₜ JₜᵀSₜ⁻¹Jₜ, for any model.

Jₜ is the derivative of the prediction of yₜ by the parameters θ, and Sₜ the covariance of its error.
With a filter's gain K held fixed, which in a free run is zero, the state's derivative s follows

    s ← A·s + ∂f/∂θ        Jₜ = H·s + ∂h/∂θ        s ← s − K·Jₜ

The Jacobians of f and h are taken for many time steps at once. A parameter that acts through the
noise moves the gain and S themselves, so its derivatives are differences of runs of the filter.
A sample of segments estimates the sum well enough, since the gradient beside it is exact.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchipf import linalg
from torchipf.checks.arguments import Series, at_time
from torchipf.fitting.free_run import FreeRun, prepared
from torchipf.fitting.likelihood import Likelihood, Point, Score, allowed_to_fail
from torchipf.linalg.factors import marginal_cholesky, solve_factor
from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.conditional import Stage
from torchipf.model.derivatives import reached
from torchipf.model.tensors import Inputs, select

# A sample has this many observed values for each parameter, or more while that is cheap.
_VALUES_FOR_EACH, _CHEAP = 30, 4e7
_SEGMENTS, _SHORTEST = 8, 32
_ENTRIES_AT_ONCE = 2**21


class Information(NamedTuple):
    """Minus a Hessian, in the parameters and in what each sequence has of its own.

    Attributes:
        shared: (p, p). mixed: (batch, k, p). own: (batch, k, k).
    """

    shared: Tensor
    mixed: Tensor
    own: Tensor


class Segments(NamedTuple):
    """A sample of a record. Each tensor has the segments first, and then any time steps.

    A time step's `weight` is the count of those that it stands for, or 0 if it is not fitted.
    """

    sequence: Tensor
    start: Tensor
    series: Series
    weight: Tensor

    @staticmethod
    def of(
        score: Score, series: Series, random: np.random.Generator | None, every_start: bool
    ) -> "Segments":
        """Without `random`, the whole record."""
        fitted, size = score.fitted, score.filter.model.degrees_of_freedom
        (batch, time), count = fitted.shape, len(score.is_logarithm)
        values = float((~series.y[fitted].isnan()).sum() / fitted.sum())
        steps = max(_VALUES_FOR_EACH * count / values, _CHEAP / (size**2 * max(count, 200)))
        length = time
        if random is not None and steps < fitted.sum():
            parts = max(_SEGMENTS, 2 * batch) if every_start else _SEGMENTS
            length = min(max(int(steps / parts), _SHORTEST), time)

        counts = (
            nn.functional.pad(fitted, (0, -time % length)).view(batch, -1, length).sum(-1).cpu()
        )
        # A sequence's start has unknowns of its own, and a learnable prior acts only there.
        weights = torch.zeros(counts.shape, dtype=series.y.dtype)
        weights[: batch if every_start else 1, 0] = 1
        others = (counts * (weights == 0)).flatten().nonzero().flatten()
        wanted = max(math.ceil(steps / length) - int(weights.sum()), _SEGMENTS // 2)
        if random is not None and wanted < len(others):
            others = others[random.choice(len(others), wanted, replace=False)]
        weights.view(-1)[others] = float(counts[weights == 0].sum() / counts.view(-1)[others].sum())

        sequence, place = weights.nonzero().to(fitted.device).T
        times = place.unsqueeze(-1) * length + torch.arange(length, device=fitted.device)
        index = sequence.unsqueeze(-1), times.clamp_max(time - 1)
        active = times < time if series.active is None else (times < time) & series.active[index]
        y = select(active, series.y[index], series.y.new_full((), torch.nan))
        cut = Series(y, {name: u[index] for name, u in series.inputs.items()}, active)
        weight = weights[weights > 0].to(y).unsqueeze(-1) * (fitted[index] & active)
        return Segments(sequence, place * length, cut, weight)


@singledispatch
def information(score: Score, point: Point, random: np.random.Generator | None) -> Information:
    """At a point, from a sample of the record, or without `random` from all of it."""
    raise NotImplementedError


@information.register
@torch.no_grad()
def _of_a_free_run(score: FreeRun, point: Point, random: np.random.Generator | None) -> Information:
    states, errors = score.run(point.x, score.starts(point.x))
    sample = Segments.of(score, score.series, random, every_start=True)
    times = sample.start.unsqueeze(-1) + torch.arange(sample.weight.shape[1]).to(sample.start)
    before = states[sample.sequence.unsqueeze(-1), times.clamp_max(states.shape[1] - 1)]
    path = _Path(score.model, before, sample.series, score.parameters)
    scale = (
        sample.weight.unsqueeze(-1) * path.observed / score.variances(errors, score.fitted)[0]
    ).sqrt()

    # The first columns are those of the start, which only a sequence's first segment feels.
    is_first, root = sample.start == 0, score.prior.root
    size, count = root.shape[-1], len(score.is_logarithm)
    s = nn.functional.pad(root[sample.sequence].mT * is_first[:, None, None], (0, count))
    shared, own = s.new_zeros(count, count), torch.zeros_like(s)
    for span, J in path.derivatives(s, None, score.progress.check):
        J = (J * scale[:, span, :, None]).flatten(1, 2)
        own += J[..., :size].mT @ J
        shared.addmm_((rows := J.flatten(0, 1)[:, size:]).T, rows)
    own = own[is_first]
    return Information(shared, own[..., size:], own[..., :size] + torch.eye(size).to(own))


@information.register
@torch.no_grad()
def _of_a_filter(
    score: Likelihood, point: Point, random: np.random.Generator | None
) -> Information:
    model, whole = score.filter.model, score.result(point.x)
    series, _ = prepared(model, score.record)
    sample = Segments.of(score, series, random, every_start=False)
    y, inputs, lengths = sample.series.y, sample.series.inputs, sample.series.active.sum(1)  # type: ignore[union-attr]
    earlier = sample.sequence, (sample.start - 1).clamp_min(0)
    estimate = Gaussian.of(whole.mean[earlier], whole.variance[earlier].sqrt().diag_embed())

    def filtered() -> tuple[Tensor, Tensor, Tensor]:
        """The means and covariances before each time step of the sample, and the predictions."""
        prior = prepared(
            model,
            score.record._replace(
                y=series.y[:, :1], inputs=at_time(series.inputs, slice(1)), lengths=None
            ),
        )[1]
        start = prior.map(lambda a, b: select(sample.start == 0, a[sample.sequence], b), estimate)
        result = score.filter(y, inputs, lengths, state=start, return_covariance=True)
        pairs = (start.mean, result.mean), (start.covariance, result.covariance)
        mean, P = (torch.cat([first.unsqueeze(1), rest[:, :-1]], 1) for first, rest in pairs)
        return mean, P, result.predicted_observation

    before, P, predicted = filtered()
    through_noise = _reached_by_noise(model, before[:, 0], sample.series[0])
    direct = [p for p in score.parameters if id(p) not in through_noise]
    path = _Path(model, before, sample.series, direct)
    P, S = path.covariances(P)
    U = marginal_cholesky(S, path.observed)
    scale = sample.weight.sqrt()[..., None, None] * path.observed.unsqueeze(-1)

    def white(columns: Tensor, span: slice = slice(None)) -> Tensor:
        return solve_factor(U[:, span], columns * path.observed[:, span, :, None], transposed=True)

    # An entry without a gradient, such as one above a triangle, needs no run.
    is_direct = score.entries_of(path.parameters)
    indirect = np.flatnonzero(~is_direct & (point.gradient != 0))
    means = y.new_zeros(*path.observed.shape, len(indirect))
    spreads = y.new_zeros(*S.shape, len(indirect))
    for column, index in enumerate(indirect):
        score.progress.check()
        x, size = point.x.copy(), 1.0 if score.is_logarithm[index] else abs(point.x[index]) or 1.0
        x[index] += (step := torch.finfo(y.dtype).eps ** (1 / 3) * size)
        score.move_to(x)
        with allowed_to_fail():
            _, moved, other = filtered()
            means[..., column] = model.view.observation.space.minus(other, predicted) / step
            spreads[..., column] = white(white(path.covariances(moved)[1] - S).mT) / step
    score.move_to(point.x)

    columns = np.concatenate([np.flatnonzero(is_direct), indirect])
    gram = y.new_zeros(len(columns), len(columns))
    gain = solve_factor(U, white(path.H @ P)).mT
    s = y.new_zeros(len(y), P.shape[-1], int(is_direct.sum()))
    for span, J in path.derivatives(s, gain, score.progress.check):
        rows = (white(torch.cat([J, means[:, span]], -1), span) * scale[:, span]).nan_to_num(
            0, 0, 0
        )
        gram.addmm_(rows.flatten(0, 2).T, rows.flatten(0, 2))
    # A Gaussian's information on its covariance is tr(S⁻¹·∂S·S⁻¹·∂S) / 2.
    rows = (spreads * scale.unsqueeze(-1)).nan_to_num(0, 0, 0).flatten(0, 3)
    gram[s.shape[-1] :, s.shape[-1] :] += rows.T @ rows / 2
    shared, index = y.new_zeros(len(point.x), len(point.x)), torch.tensor(columns, device=y.device)
    shared[index.unsqueeze(-1), index] = gram
    return Information(shared, y.new_zeros(0, 0, len(point.x)), y.new_zeros(0, 0, 0))


@torch.enable_grad()
def _reached_by_noise(model: StateSpaceModel, x: Tensor, now: Series) -> set[int]:
    stages = zip(model.view.stages, (x.shape[-1], now.y.shape[-1]), strict=True)
    noises = [stage.disturbance(x, now.inputs, size) for stage, size in stages]
    return reached(*[noise.covariance for noise in noises])


class _Path:
    """A model linearised along segments, from the states `before` each time step.

    Attributes:
        A, H: (segments, time, ·, n), the Jacobians of f and h by the state.
        parameters: those of the given ones on which f or h depends.
    """

    def __init__(
        self, model: StateSpaceModel, before: Tensor, series: Series, given: Sequence[Tensor]
    ) -> None:
        view, self.inputs = model.view, series.inputs
        self.observed = view.observation.space.observed(series.y)
        self.f = _Linearised(model, view.dynamics, before, series.inputs, before.shape[-1], given)
        after = self.f.value
        self.h = _Linearised(model, view.observation, after, self.inputs, series.y.shape[-1], given)
        self.A, self.H = self.f.jacobian, self.h.jacobian
        used = set(map(id, (*self.f.learned.values(), *self.h.learned.values())))
        self.parameters = [p for p in given if id(p) in used]

    def covariances(self, P: Tensor) -> tuple[Tensor, Tensor]:
        """Of the predicted state and of the innovation, from that of the state before."""
        P = self.A @ P @ self.A.mT + self.f.noise()
        return P, self.H @ P @ self.H.mT + self.h.noise()

    def derivatives(
        self, s: Tensor, gain: Tensor | None, check: Callable[[], None]
    ) -> Iterator[tuple[slice, Tensor]]:
        """J for a few time steps at a time, from the first s (segments, n, columns).

        The last columns are the parameters'.
        """
        (count, time, size, _), width = self.A.shape, s.shape[-1]
        sizes = [p.numel() for p in self.parameters]
        first = width - sum(sizes) + np.cumsum([0, *sizes])
        places = {id(p): slice(first[i], first[i + 1]) for i, p in enumerate(self.parameters)}
        steps = max(_ENTRIES_AT_ONCE // (count * max(size, self.H.shape[-2]) * max(width, 1)), 1)
        for span in (slice(start, start + steps) for start in range(0, time, steps)):
            check()
            F, G = (part.by_parameters(span, places, width) for part in (self.f, self.h))
            A, H = self.A[:, span], self.H[:, span]
            if gain is None:
                for A_t, F_t in zip(A.unbind(1), F.unbind(1), strict=True):
                    s = F_t.baddbmm_(A_t, s)
                yield span, G + H @ F
                continue
            for A_t, F_t, H_t, G_t, K in zip(
                *[x.unbind(1) for x in (A, F, H, G, gain[:, span])], strict=True
            ):
                s = F_t.baddbmm_(A_t, s)
                s = s.baddbmm(K, G_t.baddbmm_(H_t, s), alpha=-1)
            yield span, G


class _Linearised(nn.Module):
    """The mean of a stage at states (segments, time, n), and its derivatives there."""

    def __init__(
        self,
        model: StateSpaceModel,
        stage: Stage,
        x: Tensor,
        inputs: Inputs,
        size: int,
        given: Sequence[Tensor],
    ) -> None:
        super().__init__()
        self.model, self.stage, self.x, self.inputs, self.size = model, stage, x, inputs, size
        self.value = self(x, inputs)
        function, _ = stage.around(x, inputs, size, jacobians=True)
        self.jacobian = stage.tangent(function, x, inputs, size)[1]
        with torch.enable_grad():
            total = self(x[:, :1], at_time(inputs, slice(1))).sum()
        wanted = reached(total) & set(map(id, given))
        self.learned = {name: p for name, p in self.named_parameters() if id(p) in wanted}
        self._method = self._by_differences
        if self.learned and self._can_be_batched(total):
            self._method = self._by_autograd

    def forward(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self.stage.expected(x, inputs, self.size)

    def noise(self) -> Tensor:
        return linalg.dense(
            self.stage.around(self.x, self.inputs, self.size, jacobians=True)[1].covariance
        )

    def by_parameters(self, span: slice, places: dict[int, slice], width: int) -> Tensor:
        """(segments, time, ·, width), with each parameter's derivatives in its place."""
        x, inputs = self.x[:, span], at_time(self.inputs, span)
        found = x.new_zeros(x.shape[1], len(x), self.size, width).transpose(0, 1)
        for name, part in self._method(x, inputs).items() if self.learned else ():
            found[..., places[id(self.learned[name])]] = part.reshape(*found.shape[:3], -1)
        return self.stage.in_chart(found, self.value[:, span])

    def _by_autograd(self, x: Tensor, inputs: Inputs) -> dict[str, Tensor]:
        def one(values: dict[str, Tensor], x: Tensor, inputs: Inputs) -> Tensor:
            arguments = x.unsqueeze(0), {name: u.unsqueeze(0) for name, u in inputs.items()}
            return torch.func.functional_call(self, values, arguments).squeeze(0)

        # Each row of a Jacobian holds all that the function computes, which grows with the rows.
        chunk = max(_ENTRIES_AT_ONCE // (64 * self.size**3), 1) if self.size > 8 else None
        batched = torch.func.vmap(torch.func.jacrev(one), (None, 0, 0), chunk_size=chunk)
        values = {name: p.detach() for name, p in self.learned.items()}
        return batched(values, x.flatten(0, 1), {k: u.flatten(0, 1) for k, u in inputs.items()})

    def _can_be_batched(self, total: Tensor) -> bool:
        """A branch on a value stops `vmap`, and it misses a parameter that a closure holds."""
        with suppress(RuntimeError, NotImplementedError), warnings.catch_warnings(action="ignore"):
            found = self._by_autograd(self.x[:, :1], at_time(self.inputs, slice(1))).values()
            expected = torch.autograd.grad(total, [*self.learned.values()])
            pairs = zip(found, expected, strict=True)
            return all(
                (a.sum((0, 1)) - b).norm() <= 1e-3 * b.norm() + 1e-6 * a.norm() for a, b in pairs
            )
        return False

    def _by_differences(self, x: Tensor, inputs: Inputs) -> dict[str, Tensor]:
        value, found = self(x, inputs), {}
        for name, parameter in self.learned.items():
            columns = []
            for index in np.ndindex(*parameter.shape):
                here = parameter[index].item()
                step = torch.finfo(x.dtype).eps ** 0.5 * (
                    max(abs(here), float(parameter.abs().mean())) or 1
                )
                parameter[index] = here + step
                try:
                    columns.append((self(x, inputs) - value) / step)
                finally:
                    parameter[index] = here
            found[name] = torch.stack(columns, -1)
        return found
