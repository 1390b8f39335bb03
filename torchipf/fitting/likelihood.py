"""What `fit` maximises, as a function of one vector: here the log-likelihood of a filter."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchipf.checks.arguments import Series, checked_series
from torchipf.checks.failures import UNKNOWN_CAUSE, collecting_divergences, describe
from torchipf.filters import Filter, FilterResult
from torchipf.fitting.progress import Progress
from torchipf.model import Gaussian
from torchipf.model.tensors import Inputs

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Time steps are summed into at most this many terms, which bounds the memory of their gradients.
_MOST_TERMS = 8192


class Record(NamedTuple):
    """The arguments of a filter's call, and the time steps (batch, time) that are `scored`."""

    y: Tensor
    inputs: Inputs | None
    lengths: Tensor | Sequence[int] | None
    prior: Gaussian | None
    scored: Tensor


class Point(NamedTuple):
    """A vector, with the score and its gradient there, and the score of any held-out steps."""

    x: Array
    value: float
    gradient: Array
    held_out: float = 0.0


class Score(ABC):
    """A log-likelihood of a record, as a function of a filter's learnable parameters.

    Attributes:
        held_out: (batch, time), the scored time steps that do not count towards the value.
        is_logarithm: for each entry of the parameters.
        best: the point of the highest value so far.
    """

    def __init__(self, filter: Filter, record: Record, progress: Progress) -> None:
        self.filter, self.record, self.progress = filter, record, progress
        named = {name: p for name, p in filter.named_parameters() if p.requires_grad}
        self.parameters: list[nn.Parameter] = list(named.values())
        self.is_logarithm = self.entries_of(
            [p for name, p in named.items() if name.split(".")[-1].startswith("log_")]
        )
        self.held_out = torch.zeros_like(record.scored)
        self.best: Point | None = None

    @abstractmethod
    def _scores(self, x: Array) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Of the fitted and of the held-out time steps, and any unknowns beside the parameters."""

    @cached_property
    def series(self) -> Series:
        """The record as the filter's loop sees it."""
        return checked_series([self.filter.model], *self.record[:3])

    @property
    def evaluations(self) -> int:
        return self.progress.runs

    @property
    def fitted(self) -> Tensor:
        return self.record.scored & ~self.held_out

    @property
    def x(self) -> Array:
        """The parameters as they stand."""
        return flat(self.parameters)

    def values_in(self, steps: Tensor) -> int:
        """The count of observed values in some time steps (batch, time), and at least 1."""
        return max(int((~self.record.y[steps].isnan()).sum()), 1)

    def entries_of(self, chosen: Iterable[Tensor]) -> Mask:
        """The mask of some of the parameters in the vector."""
        ids = set(map(id, chosen))
        return np.concatenate([np.full(p.numel(), id(p) in ids) for p in self.parameters])

    @torch.no_grad()
    def move_to(self, x: Array) -> None:
        pieces = torch.tensor(x[: len(self.is_logarithm)]).split(
            [p.numel() for p in self.parameters]
        )
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))

    def start(self) -> Point:
        """The point at which the model stands. Here a fault is the user's to see."""
        with collecting_divergences() as divergences, torch.enable_grad():
            point = self.best = self._point(self.x)
        if not math.isfinite(point.value):
            cause = f"Perhaps {UNKNOWN_CAUSE}"
            if divergences:
                cause = f"The filter diverged in {describe(divergences)}"
            raise ValueError(self._not_finite(cause))
        return point

    def _not_finite(self, cause: str) -> str:
        return f"the likelihood or its gradient is not finite at the starting values. {cause}"

    def at(self, x: Array, least: float = -math.inf) -> Point:
        """A candidate point. Its value is −∞ if the model fails there, or does not beat `least`."""
        point = Point(x, -math.inf, np.full_like(x, np.nan))
        with allowed_to_fail(), torch.enable_grad():
            point = self._point(x, least)
        if self.best is None or point.value > self.best.value:
            self.best = point
            self.progress.show(f"log-likelihood {point.value:,.1f}")
        return point

    def gradient_of(self, value: Tensor, *others: Tensor) -> Array:
        """The gradient of a scalar that was computed from the parameters, and from any others."""
        sources = [*self.parameters, *others]
        if not value.requires_grad:
            return np.zeros(sum(source.numel() for source in sources))
        return flat(torch.autograd.grad(value, sources, retain_graph=True, materialize_grads=True))

    def _point(self, x: Array, least: float = -math.inf) -> Point:
        value, held_out, others = self._scores(x)
        is_wanted = value > least and (value + held_out).isfinite()
        gradient = self.gradient_of(value, *others) if is_wanted else np.full_like(x, np.nan)
        height = value.item() if np.isfinite(gradient).all() else -math.inf
        return Point(x.copy(), height, gradient, held_out.item())


class Likelihood(Score):
    """Σₜ log p(yₜ | earlier y). A particle filter makes the draws of `seed` at every point."""

    def __init__(self, filter: Filter, record: Record, progress: Progress, seed: int) -> None:
        super().__init__(filter, record, progress)
        self._seed = seed
        self._latest: tuple[Array, Tensor, Tensor] | None = None

    def result(self, x: Array, draw: int = 0) -> FilterResult:
        self.progress.count_a_run()
        self.move_to(x)
        generator = torch.Generator(self.record.y.device).manual_seed(self._seed + draw)
        return self.filter(*self.record[:4], generator=generator)

    @torch.no_grad()
    def terms(self, x: Array, draw: int = 0) -> Array:
        """The log-likelihoods of successive groups of time steps, or NaN. It takes no gradient."""
        each = np.array([np.nan])
        with allowed_to_fail():
            each = flat([self.result(x, draw).log_likelihood[self.fitted]])
        return np.add.reduceat(each, np.arange(0, len(each), math.ceil(len(each) / _MOST_TERMS)))

    def estimates(self, x: Array) -> tuple[Tensor, Tensor]:
        """Move to x, and give the filter's means and variances. A search has just had them."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            result = self.result(x)
            return result.mean, result.variance
        self.move_to(x)
        return self._latest[1:]

    def _scores(self, x: Array) -> tuple[Tensor, Tensor, list[Tensor]]:
        each = (result := self.result(x)).log_likelihood
        self._latest = x.copy(), result.mean.detach(), result.variance.detach()
        return each[self.fitted].sum(), each[self.held_out].sum(), []


@contextmanager
def allowed_to_fail() -> Iterator[None]:
    """Leave the block without a word where a model refuses its values, as a variance below zero."""
    with (
        collecting_divergences(),
        warnings.catch_warnings(action="ignore"),
        suppress(ValueError, torch.linalg.LinAlgError),
    ):
        yield


def flat(tensors: Iterable[Tensor]) -> Array:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors]).numpy()
