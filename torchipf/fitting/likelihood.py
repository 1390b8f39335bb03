"""A filter's log-likelihood of some data, as a function of one vector of parameters."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchipf.checks.failures import UNKNOWN_CAUSE, collecting_divergences, describe
from torchipf.filters import Filter, FilterResult

Array = NDArray[np.float64]

# Time steps are summed into at most this many terms, which bounds the memory of their gradients.
_MOST_TERMS = 8192


class Point(NamedTuple):
    """Parameters, with the log-likelihood and its gradient there."""

    x: Array
    value: float
    gradient: Array


class Likelihood:
    """Sets a filter's learnable parameters from a vector, and runs it.

    Args:
        filter: whose parameters those are.
        run: filters the data with the given generator.
        scored: (batch, time), the time steps that count.
        seed: of a particle filter's draws, which are the same at every point but for `draw`.
    """

    def __init__(
        self,
        filter: Filter,
        run: Callable[[torch.Generator], FilterResult],
        scored: Tensor,
        seed: int,
    ) -> None:
        self._run, self._scored, self._seed = run, scored, seed
        named = {name: p for name, p in filter.named_parameters() if p.requires_grad}
        self.parameters = list(named.values())
        self.is_logarithm = np.concatenate(
            [
                np.full(p.numel(), name.split(".")[-1].startswith("log_"))
                for name, p in named.items()
            ]
        )
        self.evaluations = 0

    @property
    def x(self) -> Array:
        """The parameters as they stand."""
        return _flat(self.parameters)

    @torch.no_grad()
    def move_to(self, x: Array) -> None:
        pieces = torch.tensor(x).split([parameter.numel() for parameter in self.parameters])
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))

    def result(self, x: Array, draw: int = 0) -> FilterResult:
        self.move_to(x)
        self.evaluations += 1
        return self._run(torch.Generator(self._scored.device).manual_seed(self._seed + draw))

    def start(self) -> Point:
        """The point at which the model stands. Here a fault is the user's to see."""
        with collecting_divergences() as divergences:
            point = self._point(self.x)
        if not math.isfinite(point.value):
            cause = f"Perhaps {UNKNOWN_CAUSE}"
            if divergences:
                cause = f"The filter diverged in {describe(divergences)}"
            raise ValueError(
                f"the likelihood or its gradient is not finite at the starting values. {cause}"
            )
        return point

    def at(self, x: Array) -> Point:
        """A candidate point, whose value is −∞ if the model fails there."""
        with collecting_divergences(), warnings.catch_warnings(action="ignore"):
            try:
                return self._point(x)
            except (ValueError, torch.linalg.LinAlgError):  # Such as a variance below zero.
                return Point(x, -math.inf, np.full_like(x, np.nan))

    @torch.no_grad()
    def terms(self, x: Array, draw: int = 0) -> Array:
        """The log-likelihoods of successive groups of time steps, or NaN. It takes no gradient."""
        with collecting_divergences(), warnings.catch_warnings(action="ignore"):
            try:
                each = _flat([self.result(x, draw).log_likelihood[self._scored]])
            except (ValueError, torch.linalg.LinAlgError):
                return np.array([np.nan])
        return np.add.reduceat(each, np.arange(0, len(each), math.ceil(len(each) / _MOST_TERMS)))

    def gradient_of(self, value: Tensor) -> Array:
        """The gradient of a scalar that was computed from the parameters."""
        if not value.requires_grad:
            return np.zeros(len(self.is_logarithm))
        return _flat(
            torch.autograd.grad(value, self.parameters, retain_graph=True, materialize_grads=True)
        )

    @torch.enable_grad()
    def _point(self, x: Array) -> Point:
        total = self.result(x).log_likelihood[self._scored].sum()
        gradient = self.gradient_of(total) if total.isfinite() else np.full_like(x, np.nan)
        return Point(x.copy(), total.item() if np.isfinite(gradient).all() else -math.inf, gradient)


def _flat(tensors: Iterable[Tensor]) -> Array:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors]).numpy()
