"""The model that every filter, the simulator and training share."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.model.angles import Angles
from torchipf.model.audit import audit_map, audit_noise
from torchipf.model.gaussian import Gaussian
from torchipf.model.noise import ConstantNoise, DistributionNoise, FixedNoise
from torchipf.model.parts import Map, NoiseSource, Part
from torchipf.model.tensors import Inputs, check_covariance, register
from torchipf.model.trial import neutral_count

_PARTS = {
    "dynamics": ("_f", Map),
    "observation": ("_h", Map),
    "process_noise": ("_Q", NoiseSource),
    "observation_noise": ("_R", NoiseSource),
}


class StateSpaceModel(nn.Module):
    """xₜ = f(xₜ₋₁) + wₜ and yₜ = h(xₜ) + vₜ, with x₀ from the prior, one step before the first row.

    Each function gets states of shape (rows, n), and by keyword the inputs that its signature
    names, as (rows, k). It must treat the rows independently.

    Args:
        dynamics: f, (..., n) -> (..., n). If it has a `jacobian` attribute, called in the same
            way and returning (..., n, n), that is used in place of autograd.
        observation: h, (..., n) -> (..., m), also with an optional `jacobian`.
        process_noise: the noise w: a (n, n) covariance, (n,) variances, a `DiagonalNoise` or
            `FullNoise`, a `torch.distributions` object, or a function of xₜ₋₁ and inputs that
            returns (..., n, n), variances as (..., 1, n), or a distribution. It may be singular.
        observation_noise: the noise v, in the same forms. A function gets xₜ.
        prior: the distribution of x₀.
        state_angles: the components of x that wrap at ±π.
        observation_angles: the components of y that do.
    """

    prior_mean: Tensor
    prior_covariance: Tensor
    # The four parts, ready to be called on any leading dimensions.
    _f: Map
    _h: Map
    _Q: NoiseSource
    _R: NoiseSource
    # The kinds of call whose trial the parts have passed, each with what bars its gradient.
    _audited: dict[Hashable, str | None]

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        observation: Callable[..., Tensor],
        process_noise: Any,
        observation_noise: Any,
        prior: Gaussian,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.prior = prior
        self.dynamics: Any = dynamics
        self.observation: Any = observation
        self.process_noise: Any = process_noise
        self.observation_noise: Any = observation_noise
        self._x_angles = Angles("state_angles", state_angles)
        self._y_angles = Angles("observation_angles", observation_angles)
        self._x_angles.check(self.state_size)
        if isinstance(self.process_noise, ConstantNoise):
            self._Q.check_shape(self.process_noise(), 0, self.state_size, "the prior")

    def __setattr__(self, name: str, value: Any) -> None:
        """Let a part be replaced after construction, in any form that the constructor takes."""
        if name in _PARTS:
            attribute, kind = _PARTS[name]
            if kind is NoiseSource and isinstance(value, Distribution):
                value = DistributionNoise(value)
            elif kind is NoiseSource and not callable(value):
                value = FixedNoise(name, value)
            vars(self).update({attribute: kind(name, value), "_audited": {}})
            if not isinstance(value, nn.Module):
                self._modules.pop(name, None)
        super().__setattr__(name, value)

    @property
    def prior(self) -> Gaussian:
        return Gaussian(self.prior_mean, self.prior_covariance)

    @prior.setter
    def prior(self, prior: Gaussian) -> None:
        if not isinstance(prior, Gaussian):
            raise TypeError(f"prior is a {type(prior).__name__}, but must be a torchipf.Gaussian")
        prior._check("prior")
        given = getattr(prior, "_given", None) or (prior.mean, prior.covariance)
        for name, tensor in zip(("prior_mean", "prior_covariance"), given, strict=True):
            if hasattr(self, name):
                delattr(self, name)
            register(self, name, tensor)

    @property
    def state_size(self) -> int:
        return self.prior_mean.shape[-1]

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self._x_angles.indices

    @property
    def observation_angles(self) -> tuple[int, ...]:
        return self._y_angles.indices

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self._f, self._h, self._Q, self._R

    def _takes(self, key: str) -> bool:
        """Whether some part takes the input called `key`."""
        return any(part.takes(key) for part in self._parts)

    def _refuse_unknown(self, inputs: Inputs) -> None:
        for key in inputs:
            if not self._takes(key):
                known = sorted({name for part in self._parts for name in part.named})
                raise ValueError(
                    f"inputs has {key!r}, which no part of the model takes "
                    f"(they take {', '.join(map(repr, known)) or 'none'})"
                )

    def _check_input_names(self, inputs: Inputs) -> None:
        self._refuse_unknown(inputs)
        for part in self._parts:
            for key in part.required:
                if key not in inputs:
                    raise ValueError(f"{part.name} takes {key!r}, but inputs has no such entry")

    def _audit(
        self,
        like: Tensor,
        inputs: Inputs,
        width: int | None = None,
        *,
        jacobians: bool = False,
        gradients: bool = False,
    ) -> int:
        """Try every part on a state like (batch, ..., n), and return the observation's width.

        `inputs` are one row's, and `width` is that of y where it is known. The flags say whether
        Jacobians, and gradients, will be taken through the parts. No value is read.
        """
        size = self.state_size
        rows = neutral_count(size, width)
        with torch.inference_mode(False), torch.enable_grad():
            x = like.detach().flatten(0, -2)[:1].repeat(1, rows, 1).requires_grad_(gradients)
            inputs = {key: value[:1].detach() for key, value in inputs.items()}
            audit_map(self._f, x, inputs, size, "the state", jacobian=jacobians)
            width = audit_map(self._h, x, inputs, width, "y", jacobian=jacobians)
            audit_noise(self._Q, x, inputs, size, "the state")
            audit_noise(self._R, x, inputs, width, "y")
        self._y_angles.check(width)
        return width

    def _check_noise(
        self, x: Tensor | None = None, inputs: Inputs | None = None, at: str = ""
    ) -> None:
        """Refuse an indefinite noise: a constant one, or given x, one that is a function."""
        for part in (self._Q, self._R):
            if isinstance(part.function, FixedNoise):
                check_covariance(part.name, part.function())
            elif x is not None and not isinstance(part.function, ConstantNoise):
                value = part.evaluate(x, inputs or {})
                if isinstance(value, Tensor) and value.isfinite().all():
                    check_covariance(f"what {part.name} returned{at}", value)

    def train(self, mode: bool = True) -> "StateSpaceModel":
        self._audited = {}  # Dropout and BatchNorm may have just come to life.
        return super().train(mode)
