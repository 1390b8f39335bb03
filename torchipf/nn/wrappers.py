"""Parts made from other functions and noises. Each takes the inputs that those name.

A model hands each part the inputs that its signature names. A module that learns those names at
construction takes `**inputs`, and states them in its `__signature__`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from inspect import Parameter, Signature
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.checks.probe import open_checks
from torchipf.linalg import dense
from torchipf.linalg.integration import changing_rk4
from torchipf.model import DiagonalNoise
from torchipf.model.functions import Map, NoiseSource, Part
from torchipf.model.noise import as_noise
from torchipf.model.tensors import Inputs, as_float, check_count, register

# e²⁰ is 5e8: more than any real noise varies, and little enough for float32 to square.
_LARGEST_LOG_FACTOR = 20.0
# A step is too long if halving it changes the result by this fraction of the distance covered.
_STEP_ERROR = 0.02
_MOST_DOUBLINGS = 8

# A rate of change, given the fraction of the time step that has passed and the state.
_Field = Callable[[float, Tensor], Tensor]


def signature(required: Iterable[str], parts: Iterable[Part] = ()) -> Signature:
    """The signature that names the `required` inputs, and all that the parts take."""
    parts = list(parts)
    needed = [*required, *(name for part in parts for name in part.required)]
    parameters = [Parameter("_x", Parameter.POSITIONAL_ONLY)]
    for name in dict.fromkeys([*needed, *(name for part in parts for name in part.named)]):
        default = Parameter.empty if name in needed else None
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
    if any(part.takes_all for part in parts):
        parameters.append(Parameter("_others", Parameter.VAR_KEYWORD))
    return Signature(parameters)


class Wrapper(nn.Module):
    """A module whose functions are attributes, which a user may replace later."""

    def __init__(self, required: tuple[str, ...] = (), **functions: Callable[..., Tensor]) -> None:
        super().__init__()
        self._required = required
        self._maps = {name: Map(name, function) for name, function in functions.items()}
        for name, function in functions.items():
            setattr(self, name, function)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_maps", ()):
            self._maps[name] = Map(name, value)
            if isinstance(getattr(self, name, None), nn.Module):
                delattr(self, name)
            self.__signature__ = signature(self._required, self._maps.values())
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the names of the functions, and none of the classes that call them."""
        return super().__getstate__() | {"_maps": dict.fromkeys(self._maps)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._maps = {name: Map(name, getattr(self, name)) for name in self._maps}

    def _evaluate(self, name: str, x: Tensor, inputs: Inputs, size: int) -> Tensor:
        """A function's values, refused unless (..., size): another width might broadcast."""
        value = self._maps[name](x, inputs)
        if value.shape[-1] != size:
            raise ValueError(
                f"the {name} of {type(self).__name__} returned {value.shape[-1]} components, "
                f"but expected {size}"
            )
        return value


class RK4(Wrapper):
    """The dynamics of dx/dt = field(x, <inputs>) over one time step, by classical Runge–Kutta.

    Inputs are held constant over the time step, unless they are interpolated. If the field has a
    `jacobian`, so has the step. A filter warns if the step is too long for the field near the state
    from which it starts.

    Args:
        field: (..., n) -> (..., n), a function or a module.
        dt: the length of a time step. By default it is the input `dt`.
        substeps: the number of equal Runge–Kutta steps in a time step.
        interpolate: inputs that change along a straight line over the time step, each with the
            name of the input that holds its value at the start, as in {"u": "u_before"}.
    """

    def __init__(
        self,
        field: Callable[..., Tensor],
        dt: float | None = None,
        substeps: int = 1,
        interpolate: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(interpolate, Mapping | None):
            raise TypeError(f'interpolate is {interpolate!r}, but must be as {{"u": "u_before"}}')
        starts = dict(interpolate or {})
        super().__init__((*(["dt"] if dt is None else []), *starts, *starts.values()), field=field)
        for name in starts:
            if not self._maps["field"].takes(name):
                raise ValueError(f"interpolate has {name!r}, which the field does not take")
        check_count("substeps", substeps)
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"dt is {dt}, but must be a positive number, or None for the input dt")
        self.dt, self.substeps, self.interpolate = dt, substeps, starts

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        def field(fraction: float, x: Tensor) -> Tensor:
            return self._evaluate("field", x, self._inputs_at(fraction, inputs), x.shape[-1])

        dt = inputs["dt"] if self.dt is None else self.dt
        if (checks := open_checks()) is not None:
            checks.append(partial(self._check_step, field, x.clone(), dt))
        return _integrate(field, x, dt, self.substeps)

    def _inputs_at(self, fraction: float, inputs: Inputs) -> Inputs:
        """The inputs once a fraction of the time step has passed."""
        moved = {
            name: inputs[start] + fraction * (inputs[name] - inputs[start])
            for name, start in self.interpolate.items()
        }
        return {**inputs, **moved}

    @property
    def jacobian(self) -> Callable[..., Tensor] | None:
        return None if self._maps["field"].jacobian is None else self._jacobian

    def _jacobian(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        """Integrate n unit tangents along with the state, which is the first of n + 1 rows."""
        size = x.shape[-1]

        def field(fraction: float, rows: Tensor) -> Tensor:
            now = self._inputs_at(fraction, inputs)
            rate, slope = self._maps["field"].linearise(rows[..., 0, :], now, size)
            return torch.cat([rate.unsqueeze(-2), rows[..., 1:, :] @ slope.mT], -2)

        identity = torch.eye(size, dtype=x.dtype, device=x.device).expand(*x.shape, size)
        rows = torch.cat([x.unsqueeze(-2), identity], -2)
        dt = inputs["dt"].unsqueeze(-1) if self.dt is None else self.dt
        return _integrate(field, rows, dt, self.substeps)[..., 1:, :].mT

    def _check_step(self, field: _Field, x: Tensor, dt: float | Tensor) -> str | None:
        """Double the substeps until the result for most of the states x (batch, n) stands still."""
        if not field(0, x).isfinite().all():
            return None
        spread = x.amax(0) - x.amin(0)
        rounding = 32 * torch.finfo(x.dtype).eps * x.abs()
        count, coarse = self.substeps, _integrate(field, x, dt, self.substeps)
        for _ in range(_MOST_DOUBLINGS):
            fine = _integrate(field, x, dt, 2 * count)
            allowed = _STEP_ERROR * (fine - x).abs().maximum(spread) + rounding
            if ((coarse - fine).abs() <= allowed).all(-1).sum() > len(x) // 2:
                break
            count, coarse = 2 * count, fine
        if count == self.substeps:
            return None
        return (
            f"the step of RK4 with substeps={self.substeps} is too long for its field, and a "
            f"shorter one gives another result. Set substeps={count} or more"
        )


def _integrate(field: _Field, x: Tensor, dt: float | Tensor, substeps: int) -> Tensor:
    for step in range(substeps):
        start, middle, end = (partial(field, (step + half / 2) / substeps) for half in range(3))
        x = changing_rk4(start, middle, end, x, dt / substeps)
    return x


class Corrected(Wrapper):
    """known(x, <inputs>) + correction(x, <inputs>), as a field, a step or an observation.

    Args:
        known: the physics that you trust, a function or a module.
        correction: what it leaves out, such as an `MLP` with `start_at_zero=True`.
    """

    def __init__(self, known: Callable[..., Tensor], correction: Callable[..., Tensor]) -> None:
        super().__init__(known=known, correction=correction)

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        value = self._maps["known"](x, inputs)
        return value + self._evaluate("correction", x, inputs, value.shape[-1])


class VaryingNoise(Wrapper):
    """Independent noise whose variances are variance · exp(network(x, <inputs>)), as (..., 1, d).

    Args:
        variance: (d,) positive variances to start from. They are learned too.
        network: (..., n) -> (..., d), such as an `MLP` with `start_at_zero=True`.
    """

    def __init__(self, variance: Any, network: Callable[..., Tensor]) -> None:
        super().__init__(network=network)
        self.level = DiagonalNoise(variance)

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        level = self.level()
        log_factor = self._evaluate("network", x, inputs, level.shape[-1])
        factor = log_factor.clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR).exp()
        return level * factor.unsqueeze(-2)


class Diffusion(nn.Module):
    """Process noise that grows with the input `dt`: the covariance is rate · dt.

    Args:
        rate: the covariance that k components gain in a unit of time, in any Gaussian form.
        order: with 2, the state is k positions and then their k velocities, and the noise drives
            the velocities: the covariance is [[dt³/3, dt²/2], [dt²/2, dt]] ⊗ rate. With 3, it
            drives k accelerations after those.
    """

    def __init__(self, rate: Any, order: int = 1) -> None:
        super().__init__()
        check_count("order", order)
        self.rate, self.order = as_noise("rate", rate), order
        self.__signature__ = signature(["dt"], [Part("rate", self.rate)])

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        rate, dt = _covariance("rate", self.rate, x, inputs), inputs["dt"].unsqueeze(-1)
        if self.order == 1:
            return rate * dt

        def block(i: int, j: int) -> Tensor:
            """Between what lies i and j integrations from the noise."""
            power = i + j + 1
            return dense(rate) * dt**power / (math.factorial(i) * math.factorial(j) * power)

        depths = range(self.order)[::-1]
        return torch.cat([torch.cat([block(i, j) for j in depths], -1) for i in depths], -2)


class SharedNoise(nn.Module):
    """k sources of noise that d components share: the covariance is G · source · Gᵀ.

    Args:
        source: the sources' covariance, in any Gaussian form.
        gain: G, how much of each source each component gets: a (d, k) matrix, or a function of
            the state and inputs that returns (batch, d, k).
    """

    gain: Tensor | Callable[..., Tensor]

    def __init__(self, source: Any, gain: Any) -> None:
        super().__init__()
        self.source = as_noise("source", source)
        parts = [Part("source", self.source)]
        if callable(gain):
            self.gain = gain
            parts.append(Part("gain", gain))
        else:
            register(self, "gain", as_float(gain))
        self.__signature__ = signature([], parts)

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        source, gain = dense(_covariance("source", self.source, x, inputs)), self.gain
        gain = (gain if isinstance(gain, Tensor) else Part("gain", gain).call(x, inputs)).to(x)
        if gain.ndim < 2 or gain.shape[-1] != source.shape[-1]:
            raise ValueError(
                f"the gain of SharedNoise has shape {tuple(gain.shape)}, but expected "
                f"(d, {source.shape[-1]}): a column for each source"
            )
        return dense(gain @ source @ gain.mT)


def _covariance(name: str, noise: Callable[..., Any], x: Tensor, inputs: Inputs) -> Tensor:
    covariance = NoiseSource(name, noise).evaluate(x, inputs)
    if not isinstance(covariance, Tensor):
        raise TypeError(f"{name} is a {type(covariance).__name__}, but must give a covariance")
    return covariance.to(x)
