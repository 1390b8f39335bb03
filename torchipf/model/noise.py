"""The forms of noise that a user gives: fixed, learnable, a distribution, or non-additive."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Laplace, Normal, StudentT, Transform, Uniform

from torchipf.linalg import dense, diagonal
from torchipf.model.disturbance import moments
from torchipf.model.tensors import as_float, check_covariance, register
from torchipf.runtime import internals
from torchipf.runtime.modes import known_zero, readable


class ConstantNoise(nn.Module):
    """Noise that depends on neither state nor inputs. It returns a covariance or distribution."""

    @property
    def covariance(self) -> Tensor:
        """(d, d)."""
        return dense(self())

    @property
    def variance(self) -> Tensor:
        """(d,)."""
        return diagonal(self())


class FixedNoise(ConstantNoise):
    """A (d, d) covariance or (d,) variances, used as they were given."""

    value: Tensor

    def __init__(self, name: str, value: Any) -> None:
        super().__init__()
        value = as_float(value)
        if value.ndim not in (1, 2) or value.shape[0] != value.shape[-1]:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but must be a (d, d) covariance "
                "or (d,) variances"
            )
        register(self, "value", value)
        check_covariance(name, self())

    def forward(self) -> Tensor:
        if self.value.ndim == 1:
            return self.value.unsqueeze(0)
        # People write independent noise as a matrix, and its variances alone are much cheaper.
        variances = self.value.diagonal()
        return variances.unsqueeze(0) if known_zero(self.value - variances.diag()) else self.value


class DiagonalNoise(ConstantNoise):
    """Learnable independent noise. The parameters are the logarithms of the variances.

    Args:
        variance: (d,) positive variances to start from.
        tied: learn one factor for all components, in place of one each. A list such as
            [0, 0, 1] gives each component's group, and each group gets one factor.
    """

    proportions: Tensor
    _groups: list[int] | None = None

    def __init__(self, variance: Any, *, tied: bool | Sequence[int] = False) -> None:
        super().__init__()
        variance = as_float(variance).detach()
        if variance.ndim != 1:
            raise ValueError(f"variance has shape {tuple(variance.shape)}, but must be (d,)")
        if readable(variance) and not (variance.isfinite() & (variance > 0)).all():
            raise ValueError("variance must be finite and positive to be learned")
        level = variance.mean(0, keepdim=True) if tied else variance
        if isinstance(tied, Sequence):
            self._groups = _checked_groups(tied, len(variance))
            groups = torch.tensor(self._groups, device=variance.device)
            level = torch.stack([variance[groups == group].mean() for group in groups.unique()])
        self.log_variance = nn.Parameter(level.log())
        self.register_buffer("proportions", variance / self._for_each(level))

    def forward(self) -> Tensor:
        return (self._for_each(_positive(self.log_variance)) * self.proportions).unsqueeze(0)

    def _for_each(self, level: Tensor) -> Tensor:
        return level if self._groups is None else torch.stack([level[i] for i in self._groups])


def _checked_groups(tied: Sequence[int], size: int) -> list[int]:
    if len(tied) != size or set(tied) != set(range(len(set(tied)))):
        raise ValueError(
            f"tied is {tied}, but must give each of the {size} components a group, counted from 0"
        )
    return list(map(int, tied))


class FullNoise(ConstantNoise):
    """Learnable correlated noise: (SL)(SL)ᵀ, with S diagonal and L unit lower triangular.

    L has no units, so one learning rate suits components of any scale.

    Args:
        covariance: the (d, d) positive definite matrix, or (d,) variances, to start from.
    """

    def __init__(self, covariance: Any) -> None:
        super().__init__()
        matrix = FixedNoise("covariance", covariance).covariance.detach()
        lower, info = torch.linalg.cholesky_ex(matrix)
        if readable(info) and info != 0:
            raise ValueError("covariance must be positive definite to be learned")
        scale = lower.diagonal()
        self.log_scale = nn.Parameter(scale.log())
        self.mixing = nn.Parameter((lower / scale.unsqueeze(-1)).tril(-1).contiguous())

    def forward(self) -> Tensor:
        scale = _positive(self.log_scale)
        lower = scale.unsqueeze(-1) * self.mixing.tril(-1) + torch.diag(scale)
        return lower @ lower.mT


@torch.no_grad()
def rescale(noise: Any, factors: Tensor) -> None:
    """Multiply the learnable variances within a noise, by one factor or by one for each."""
    for part in noise.modules() if isinstance(noise, nn.Module) else ():
        if isinstance(part, DiagonalNoise | FullNoise):
            name, power = ("log_scale", 0.5) if isinstance(part, FullNoise) else ("log_variance", 1)
            logarithm, change = part.get_parameter(name), power * factors.log()
            if logarithm.requires_grad:
                fits = change.shape == logarithm.shape
                logarithm += (change if fits else change.mean()).to(logarithm)


def _positive(logarithm: Tensor) -> Tensor:
    """exp, kept from rounding to zero even when it is squared."""
    return logarithm.exp() + torch.finfo(logarithm.dtype).tiny ** 0.5


class DistributionNoise(ConstantNoise):
    """A `torch.distributions` object whose tensors move, save and learn with the module."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        names: list[str] = []

        def hold(tensor: Tensor) -> _Slot:
            names.append(f"tensor_{len(names)}")
            register(self, names[-1], _unbroadcast(tensor))
            return _Slot(names[-1], tensor.shape)

        self._template = _substitute(distribution, Tensor, hold)

    def forward(self) -> Distribution:
        return _substitute(self._template, _Slot, self._held)

    @property
    def kind(self) -> type[Distribution]:
        return type(self._template)

    def _held(self, slot: "_Slot") -> Tensor:
        return getattr(self, slot.name).expand(slot.shape)

    @property
    def covariance(self) -> Tensor:
        return getattr(self(), "covariance_matrix", torch.diag(self.variance))

    @property
    def variance(self) -> Tensor:
        return torch.atleast_1d(moments(self())[1])


def is_definite_by_kind(noise: Any) -> bool:
    """Whether every valid value of a noise's parameters gives each component a variance."""
    if type(noise) is DistributionNoise:
        return noise.kind in (Normal, Uniform, Laplace, StudentT)
    return type(noise) is DiagonalNoise


def as_noise(name: str, value: Any) -> Any:
    """Any form of noise as something to call."""
    if isinstance(value, Distribution):
        return DistributionNoise(value)
    return value if callable(value) else FixedNoise(name, value)


class _Slot(NamedTuple):
    """Where the module holds one of a distribution's tensors, and what it is broadcast to."""

    name: str
    shape: torch.Size


def _unbroadcast(tensor: Tensor) -> Tensor:
    """The parameter that a distribution has broadcast to this tensor, if it has."""
    base = internals.viewed(tensor)
    if isinstance(base, nn.Parameter) and tensor.grad_fn and "Expand" in tensor.grad_fn.name():
        return base if hasattr(tensor.grad_fn.next_functions[0][0], "variable") else tensor
    return tensor


def _substitute(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """A copy of a distribution, with everything of one kind replaced at any depth."""
    if isinstance(value, kind):
        return replace(value)
    if isinstance(value, list):
        return [_substitute(item, kind, replace) for item in value]
    if not isinstance(value, (Distribution, Transform)):
        return value
    twin = copy.copy(value)
    vars(twin).update({key: _substitute(item, kind, replace) for key, item in vars(twin).items()})
    if isinstance(twin, Distribution):
        # Validation reads from the device, and raises where the density is simply zero.
        internals.stop_validating(twin)
    return twin


class NonAdditive(nn.Module):
    """Marks a noise that the function takes as its second argument: f(x, w, <inputs>).

    Args:
        noise: any form of noise, with any number k of components. The function gets (batch, k).
    """

    def __init__(self, noise: Any) -> None:
        super().__init__()
        if noise is None or isinstance(noise, NonAdditive):
            raise TypeError(f"NonAdditive got {type(noise).__name__}, but needs a form of noise")
        self.noise = as_noise("the noise of NonAdditive", noise)
