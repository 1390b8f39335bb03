"""The derivatives Jₜ of a model's predictions by its parameters θ, whoever wrote the model.

With a filter's gain K held fixed, which in a free run is zero, the state's derivative s follows

    s ← A·s + ∂f/∂θ        Jₜ = H·s + ∂h/∂θ        s ← s − K·Jₜ

The Jacobians of f and h need no earlier derivative, so they are taken for many time steps at once.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor, nn

from torchipf import linalg
from torchipf.checks.arguments import Series, at_time
from torchipf.model import StateSpaceModel
from torchipf.model.conditional import Stage
from torchipf.model.derivatives import reached, value_and_jacobian
from torchipf.model.tensors import Inputs

_ENTRIES_AT_ONCE = 2**21


@torch.enable_grad()
def reached_by_noise(model: StateSpaceModel, x: Tensor, now: Series) -> set[int]:
    """The ids of the parameters on which a filter's Q or R depends, at states (batch, n)."""
    stages = zip(model.view.stages, (x.shape[-1], now.y.shape[-1]), strict=True)
    noises = [stage.around(x, now.inputs, size, jacobians=True)[1] for stage, size in stages]
    return reached(*[noise.covariance for noise in noises])


class Path:
    """A model linearised along segments, from the states `before` each time step.

    Attributes:
        A, H: (segments, time, ·, n), the Jacobians of f and h by the state.
        parameters: those of the given ones on which f or h depends.
    """

    def __init__(
        self, model: StateSpaceModel, before: Tensor, series: Series, given: Sequence[Tensor]
    ) -> None:
        view, inputs = model.view, series.inputs
        self.observed = view.observation.space.observed(series.y)
        self.f = _Linearised(model, view.dynamics, before, inputs, before.shape[-1], given)
        after = self.f.value
        self.h = _Linearised(model, view.observation, after, inputs, series.y.shape[-1], given)
        self.A, self.H = self.f.jacobian, self.h.jacobian
        used = set(map(id, (*self.f.learned.values(), *self.h.learned.values())))
        self.parameters = [p for p in given if id(p) in used]

    def covariances(self, P: Tensor) -> tuple[Tensor, Tensor]:
        """Of the predicted state and of the innovation, from that of the state before."""
        P = self.A @ P @ self.A.mT + self.f.noise()
        return P, self.H @ P @ self.H.mT + self.h.noise()

    def derivatives(
        self,
        s: Tensor,
        parameters: Sequence[Tensor],
        gain: Tensor | None,
        check: Callable[[], None],
    ) -> Iterator[tuple[slice, Tensor]]:
        """J for a few time steps at a time, from the first s (segments, n, columns).

        The last columns are those of the `parameters`.
        """
        (count, time, size, _), width = self.A.shape, s.shape[-1]
        sizes = [p.numel() for p in parameters]
        first = width - sum(sizes) + np.cumsum([0, *sizes])
        places = {id(p): slice(first[i], first[i + 1]) for i, p in enumerate(parameters)}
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
        raw, self.jacobian = stage.tangent(function, x, inputs, size)
        if stage.space.flat and stage.space.bounds(size):
            self.jacobian = value_and_jacobian(stage.space.project, raw, size)[1] @ self.jacobian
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
        chunk = max(_ENTRIES_AT_ONCE // (4 * self.size**3), 4)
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
