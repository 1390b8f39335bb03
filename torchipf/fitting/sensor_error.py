"""A bias or a coloured noise for any model's sensors, carried as further states."""

import math
import warnings
from collections.abc import Mapping, Sequence
from inspect import Signature
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.linalg import dense
from torchipf.model import Gaussian, NonAdditive, StateSpaceModel
from torchipf.model.functions import Part
from torchipf.model.noise import ConstantNoise
from torchipf.model.tensors import Inputs
from torchipf.nn.wrappers import signature
from torchipf.spaces import Product, Real


def with_sensor_error(
    model: StateSpaceModel,
    variance: float | Sequence[float] | None = None,
    correlation_time: float | None = 10.0,
    sensors: Mapping[str, Sequence[float]] | None = None,
) -> StateSpaceModel:
    """A model whose observations also have an error that persists: y = h(x) + σ·e + v.

    The states e follow the model's own. Each has the variance 1, and moves as
    eₜ = a·eₜ₋₁ + √(1 − a²)·wₜ with a = exp(−dt / correlation_time). σ² and the time are learnable,
    for each component of y. The two models share their parts and parameters.

    Args:
        model: it is left as it is.
        variance: σ², as one number or one for each component of y, where 0 adds no error.
            Default: that of the model's observation noise.
        correlation_time: in the unit of `dt` if the model takes that input, and otherwise in time
            steps. None gives a bias, which is constant within a sequence.
        sensors: for a y that comes from several sensors in turn, the input that names the sensor
            of each time step, and its values: `{"beacon": [1, 2, 3]}`. Each gets its own error.
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")
    if model.needs_data:
        raise ValueError(
            f"a sensor error needs a model with its scales, but this {type(model).__name__} has "
            "yet to take them from the data. Give it more states, which can describe such an error"
        )
    if correlation_time is not None and not 0 < correlation_time < math.inf:
        raise ValueError(
            f"correlation_time is {correlation_time}, but must be positive, or None for a bias"
        )
    if sensors is not None and not (
        isinstance(sensors, Mapping)
        and [isinstance(ids, list | tuple) and len(ids) > 0 for ids in sensors.values()] == [True]
    ):
        raise ValueError(f"sensors is {sensors!r}, but must be as {{'beacon': [1, 2, 3]}}")
    if model.process_noise is None or model.observation_noise is None:
        raise ValueError(
            "a sensor error needs functions and noises, but the model returns a distribution"
        )
    if model.prior_mean.requires_grad or model.prior_covariance.requires_grad:
        warnings.warn("with a sensor error the prior is no longer learned", stacklevel=2)

    error = SensorError(_variances(model, variance), correlation_time, sensors)
    error.to(model.prior_mean)
    timed = ("dt",) if model.view.takes("dt") and correlation_time is not None else ()
    prior, (moving, seeing) = model.prior.detach(), model.view.stages
    own_space = None if model.state_space is None else Product(moving.space, Real(error.size))
    extended = StateSpaceModel(
        _Dynamics(moving.function, error, timed),
        _Observation(seeing.function, error, tuple(sensors or ())),
        _like(model.process_noise, _ProcessNoise(moving.noise, error, timed)),
        model.observation_noise
        if isinstance(seeing.noise.function, ConstantNoise)
        else _like(model.observation_noise, _Extended(seeing.noise, error)),
        Gaussian(
            nn.functional.pad(prior.mean, (0, error.size)),
            torch.block_diag(prior.covariance, torch.eye(error.size).to(prior.mean)),
        ),
        () if own_space else [index % model.state_size for index in model.state_angles],
        model.observation_angles if model.observation_space is None else (),
        state_space=own_space,
        observation_space=model.observation_space,
    )
    extended.sensor_error = error
    return extended


def _like(original: Any, noise: nn.Module) -> nn.Module:
    return NonAdditive(noise) if isinstance(original, NonAdditive) else noise


def _variances(model: StateSpaceModel, given: float | Sequence[float] | None) -> Tensor:
    noise = model.observation_noise
    own = noise.variance.detach() if isinstance(noise, ConstantNoise) else None
    variances = own if given is None else torch.tensor(given, dtype=torch.float64).flatten()
    if variances is None:
        raise ValueError(
            "the model's observation noise is not constant, so the sensor error needs a variance "
            "for each component of y"
        )
    if own is not None and len(own) > 1:
        if len(variances) not in (1, len(own)):
            raise ValueError(f"variance has {len(variances)} values, but y has {len(own)}")
        variances = variances.expand(len(own))
    if not (variances.isfinite().all() and variances.min() >= 0 and variances.max() > 0):
        raise ValueError(f"variance is {variances.tolist()}, but needs one above 0, and none below")
    return variances


class SensorError(nn.Module):
    """The parameters of the errors, which are stored sensor by sensor."""

    placement: Tensor
    selector: str | None
    ids: Sequence[float]

    def __init__(
        self, variances: Tensor, time: float | None, sensors: Mapping[str, Sequence[float]] | None
    ) -> None:
        super().__init__()
        erring = variances > 0
        self.selector, self.ids = next(iter(sensors.items())) if sensors else (None, [0])
        self.size = len(self.ids) * int(erring.sum())
        self.log_variance = nn.Parameter(variances[erring].log())
        self.log_correlation_time = (
            None
            if time is None
            else nn.Parameter(torch.full_like(self.log_variance, math.log(time)))
        )
        self.register_buffer("placement", torch.diag(erring)[erring].to(variances))

    def log_decay(self, inputs: Inputs) -> Tensor:
        """log a, (..., size)."""
        if self.log_correlation_time is None:
            return self.placement.new_zeros(self.size)
        return -inputs.get("dt", 1.0) * (-self.log_correlation_time).exp().repeat(len(self.ids))

    def forward(self, e: Tensor, inputs: Inputs) -> Tensor:
        """What the states e (..., size) add to y."""
        if self.selector is not None:
            each = zip(self.ids, e.chunk(len(self.ids), -1), strict=True)
            e = torch.stack([own * (inputs[self.selector] == name) for name, own in each]).sum(0)
        return ((self.log_variance / 2).exp() * e) @ self.placement


class _Extended(nn.Module):
    """A part of the model, which is shown the model's own states alone."""

    error: SensorError

    def __init__(self, part: Part, error: SensorError, required: tuple[str, ...] = ()) -> None:
        super().__init__()
        self.base, self._part = part.function, part
        vars(self)["error"] = error  # The model holds it, so that its parameters have one name.
        state, *named = signature(required, [part]).parameters.values()
        draw = [] if part.inner is None else [state.replace(name="_draw")]
        self.__signature__ = Signature([state, *draw, *named])

    def forward(self, x: Tensor, /, *draw: Tensor, **inputs: Tensor) -> Any:
        if isinstance(self.base, ConstantNoise):
            return self.base()
        taken = {name: value for name, value in inputs.items() if self._part.takes(name)}
        return self.base(x[..., : -self.error.size].clone(), *draw, **taken)


class _Dynamics(_Extended):
    def forward(self, x: Tensor, /, *draw: Tensor, **inputs: Tensor) -> Tensor:
        size = self.error.size
        faded = x[..., -size:] * self.error.log_decay(inputs).exp()
        if draw:
            faded, draw = faded + draw[0][..., -size:], (draw[0][..., :-size],)
        return torch.cat([super().forward(x, *draw, **inputs), faded], -1)


class _Observation(_Extended):
    def forward(self, x: Tensor, /, *draw: Tensor, **inputs: Tensor) -> Tensor:
        offset = self.error(x[..., -self.error.size :], inputs)
        return super().forward(x, *draw, **inputs) + offset


class _ProcessNoise(_Extended):
    def forward(self, x: Tensor, /, *draw: Tensor, **inputs: Tensor) -> Tensor:
        own = super().forward(x, **inputs)
        if isinstance(own, Distribution):
            raise ValueError(
                "a sensor error needs the process noise as a covariance, but it is a distribution"
            )
        own = own.expand(len(x), *own.shape[-2:])
        renewed = -(2 * self.error.log_decay(inputs)).expm1().expand(len(x), -1).unsqueeze(-2)
        if own.shape[-2] == 1:
            return torch.cat([own, renewed], -1)
        pad, size = nn.functional.pad, own.shape[-1]
        return torch.cat([pad(own, (0, self.error.size)), pad(dense(renewed), (size, 0))], -2)
