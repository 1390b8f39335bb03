"""Calling a model's parts on made-up states and a call's own inputs, away from the filter."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchipf.model.disturbance import DistributedDisturbance
from torchipf.model.functions import Map, Part, width_of
from torchipf.model.tensors import Inputs
from torchipf.runtime.internals import unvalidated

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass
class Probe:
    """What a call will give to the parts.

    Attributes:
        x: (batch, n), a state from which each sequence starts.
        inputs: (batch, time, k), as the parts get them.
        given: the same inputs as the caller gave them, in any shape that broadcasts.
        width: the number of components of y.
        counted: (batch, time), the time steps whose results matter. By default all do.
    """

    x: Tensor
    inputs: Inputs
    given: Inputs
    width: int
    counted: Tensor | None = None

    def __post_init__(self) -> None:
        self.x = first_states(self.x)
        self._telling = {key: self._telling_times(value) for key, value in self.inputs.items()}

    def states(self, sequence: int = 0) -> Tensor:
        """A few states (batch, n) near one sequence's."""
        return scattered(self.x[sequence].expand(neutral_count(self.x.shape[-1], self.width), -1))

    def inputs_at(self, part: Part, time: int) -> dict[str, Tensor]:
        """The inputs (batch, k) that a part takes at one time."""
        return {key: u[:, time].detach() for key, u in self.inputs.items() if part.takes(key)}

    def telling(self, part: Part) -> dict[int, set[int]]:
        """The times at which a part's inputs are likeliest to show a fault, with the sequences."""
        found: dict[int, set[int]] = {}
        for key in filter(part.takes, self.inputs):
            for time, sequences in self._telling[key]:
                found.setdefault(time, set()).update(sequences)
        return found or {0: {0, len(self.x) - 1}}

    def cases(self, part: Part) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """States (batch, n) with the inputs (batch, k) of one sequence, for each telling time."""
        for time, sequences in self.telling(part).items():
            inputs = self.inputs_at(part, time)
            for sequence in sequences if inputs else (0,):
                x = self.states(sequence)
                yield x, {k: u[sequence].expand(len(x), -1) for k, u in inputs.items()}

    def _telling_times(self, value: Tensor) -> list[tuple[int, list[int]]]:
        """Where an input is largest, and where the sequences differ most: the two far apart."""
        value = value.detach().real.to(self.x.dtype).nan_to_num(0, 0, 0)
        level = value @ (1 + spread_out(value.new_empty(value.shape[-1])))
        counted = torch.ones_like(level).bool() if self.counted is None else self.counted
        low, lowest = level.where(counted, torch.inf).min(0)
        high, highest = level.where(counted, -torch.inf).max(0)
        # Padding may be all that differs, and it reaches a function that mixes batch elements.
        apart = high - low if (high > low).any() else level.amax(0) - level.amin(0)
        scores = value.abs().amax(-1).where(counted, 0).amax(0), apart.where(counted.any(0), 0)
        times = [int(score.argmax()) for score in scores if score.any()] or [0]
        return [(t, [int(lowest[t]), int(highest[t])]) for t in times if counted[:, t].any()]


def neutral_count(*sizes: int | None) -> int:
    """A batch size that matches no other size, so that a wrong shape cannot pass by chance."""
    return next(count for count in (5, 7, 11) if count not in sizes)


def spread_out(like: Tensor) -> Tensor:
    """Numbers in (0, 1) that show no pattern, and take nothing from a random generator."""
    index = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (index * _GOLDEN + index.sqrt()).frac().reshape(like.shape)


def reach(x: Tensor) -> Tensor:
    """A move for each component that shows in its type, yet stays in a domain such as [0, 1]."""
    length = (x.abs().clamp_max(1) / 4).maximum(64 * torch.finfo(x.dtype).eps * x.abs())
    return torch.where(x == 0, 1 / 4, -x.sign() * length)


def scattered(x: Tensor) -> Tensor:
    """States that all differ, each near its own one of x."""
    return x + reach(x) * spread_out(x)


def attempt(part: Part, x: Tensor, inputs: Inputs) -> Tensor | None:
    """The numbers (batch, ...) that a part gives for x (batch, n), or None if it cannot.

    The states are made up, so a part that raises on them is not at fault.
    """
    with suppress(Exception), unvalidated():
        value = part.call(x.clone(), inputs)
        if isinstance(value, Distribution):
            return _fingerprint(value, x.new_zeros(len(x), width_of(value)))
        if not isinstance(part, Map):  # One matrix may serve the whole batch.
            value = value.expand(len(x), *value.shape[-2:])
        value = value.reshape(len(x), -1)
        return value.real.to(torch.promote_types(value.real.dtype, x.dtype))
    return None


def _fingerprint(distribution: Distribution, zeros: Tensor) -> Tensor:
    """Two densities for each batch element, and the moments where there are any."""
    noise = DistributedDisturbance(distribution, zeros)
    numbers = []
    with suppress(NotImplementedError):
        numbers += [noise.log_density(zeros + shift).unsqueeze(-1) for shift in (0, 1)]
    with suppress(NotImplementedError):
        covariance = noise.covariance
        numbers += [zeros + noise.mean, covariance.expand(len(zeros), -1, -1).flatten(1)]
    return torch.cat(numbers, -1)


Check = Callable[[], str | None]
_CHECKS: ContextVar[list[Check] | None] = ContextVar("checks", default=None)


def open_checks() -> list[Check] | None:
    """During a model check, the list to which a module may add a check of its own arguments."""
    return None if torch.compiler.is_compiling() else _CHECKS.get()


def self_checks(part: Part, x: Tensor, inputs: Inputs) -> str | None:
    """What the modules inside a part have to say against these arguments."""
    checks: list[Check] = []
    token = _CHECKS.set(checks)
    try:
        attempt(part, x, inputs)
    finally:
        _CHECKS.reset(token)
    for check in checks:
        with suppress(Exception):  # As in `attempt`.
            if complaint := check():
                return complaint
    return None


def first_states(x: Tensor) -> Tensor:
    """One state (batch, n) of each sequence's (batch, ..., n)."""
    return x.detach().reshape(len(x), -1, x.shape[-1])[:, 0]
