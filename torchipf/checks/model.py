"""The model check, which refuses a model that would otherwise be silently wrong in a filter."""

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchipf import compiler, linalg
from torchipf.checks.arguments import Series, at_time
from torchipf.checks.gradients import missing_curvature, noise_mean, squared
from torchipf.checks.independence import check_independence
from torchipf.checks.precision import rounded_input
from torchipf.checks.probe import Probe, check_shapes, first_states, self_checks
from torchipf.compiler.trace.capture import Capture
from torchipf.model.conditional import Stage
from torchipf.model.disturbance import Disturbance
from torchipf.model.functions import Map, NoiseSource, Part
from torchipf.model.noise import ConstantNoise, FixedNoise
from torchipf.model.state_space import StateSpaceModel, View
from torchipf.model.tensors import Inputs, check_covariance
from torchipf.runtime import internals
from torchipf.runtime.internals import twin
from torchipf.runtime.modes import readable, transformed
from torchipf.runtime.trees import TensorGroup

AnyPart = TypeVar("AnyPart", bound=Part)

# Training goes back and forth between a few calls, such as those of several files.
_REMEMBERED = 32


class _Passed(NamedTuple):
    """A kind of call that has passed: what bars its gradient, and the latest such `calls`."""

    gradient_flaw: str | None
    calls: tuple[Hashable, ...]


class _Usage(NamedTuple):
    """The `batch_sizes` that a filter gives each part, and the parts that it has `linearised`.

    A noise counts as linearised if its mean was added to a function.
    """

    batch_sizes: dict[Part, set[int]]
    linearised: set[Part]


def check_model(
    filter: Any, state: TensorGroup, series: Series, given: Inputs, capture: Capture | None
) -> None:
    """Before a sequence call, whose inputs were `given`. One that has passed is not tried again.

    Only the `capture` of a compiled call can show that the model is still the same.
    """
    if torch.compiler.is_compiling():
        return
    kind, first = _kind(filter, state), series[0]
    call = None if capture is None else _what_is_seen(capture, series, given)
    earlier = filter.model.view.checked.get(kind, _Passed(None, ())).calls
    is_new = call is None or call not in earlier
    if is_new:
        _check_shapes(filter, filter.model, state, first)
    if readable(series.y):
        for model in filter.models():
            check_covariances(model.view)
        filter.check_model(state.tensors()[0].detach(), first.inputs, first.y.shape[-1])
        if is_new:
            calls = earlier if call is None else (call, *earlier[: _REMEMBERED - 1])
            filter.model.view.checked[kind] = _Passed(
                _check_values(filter, state, series, given), calls
            )


def check_first_step(filter: Any, state: TensorGroup, now: Series, given: Inputs) -> bool:
    """Before a `step`. Only the first of its kind is checked, and this says whether it is that."""
    if torch.compiler.is_compiling() or compiler.is_tracing():
        return False
    checked, kind = filter.model.view.checked, _kind(filter, state)
    if kind in checked:
        return False
    _check_shapes(filter, filter.model, state, now)
    if readable(now.y):
        checked[kind] = _Passed(_check_values(filter, state, now.as_sequence(), given), ())
    return True


def check_simulated_model(model: StateSpaceModel, x: Tensor, inputs: Inputs, given: Inputs) -> int:
    """Before a simulation from x (batch, n). Returns the number of components of y."""
    width = check_shapes(model.view, x, at_time(inputs, 0))
    if readable(x):
        called = (part for part in model.view.parts if not isinstance(part.function, ConstantNoise))
        _check_parts(Probe(x, inputs, given, width), {part: {len(x)} for part in called})
    return width


def gradient_flaw(filter: Any, state: TensorGroup) -> str | None:
    """What the check found to bar the gradient of such a call."""
    return filter.model.view.checked.get(_kind(filter, state), _Passed(None, ())).gradient_flaw


def _kind(filter: Any, state: TensorGroup) -> tuple[Any, ...]:
    """What the findings depend on, other than the model and the data."""
    shape = state.tensors()[0].shape
    return type(filter), filter.takes_jacobians(), shape, torch.is_grad_enabled()


def _what_is_seen(capture: Capture, series: Series, given: Inputs) -> Hashable:
    # Whether an input survives being cast down is a matter of its size.
    wide = (u for u in given.values() if u.is_floating_point() and u.itemsize > series.y.itemsize)
    orders = [math.frexp(u.detach().nan_to_num(0, 0, 0).abs().max())[1] // 4 for u in wide]
    return capture.key, *capture.numbers, series.y.shape[-1], series.y.dtype, *orders


def _check_shapes(filter: Any, model: StateSpaceModel, state: TensorGroup, now: Series) -> None:
    """Shapes, layers and detours around autograd. Only the filter's first model must give y."""
    if transformed():
        return
    held = [*state.tensors(), now.y, *now.inputs.values(), *filter.parameters(), *filter.buffers()]
    x, width = held[0], now.y.shape[-1]
    check = partial(check_shapes, model.view, x, now.inputs, width)
    if model is not filter.model:
        check = partial(check_shapes, model.view, model.start_like(first_states(x)), now.inputs)
    if filter.needs_slopes:
        check(gradients=True)
    gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
    check(jacobians=filter.models()[model], gradients=gradients)


def _check_values(filter: Any, state: TensorGroup, series: Series, given: Inputs) -> str | None:
    """Try the parts as this filter calls them, and return what would bar the gradient."""
    first, flaws = series[0], list[str | None]()
    usage = _dry_run(filter, state, first)
    for model, jacobians in filter.models().items():
        view = model.view
        parts = {*view.parts, *[p for s in view.stages for p in (s.function, s.function.jacobian)]}
        used = {part: sizes for part, sizes in usage.batch_sizes.items() if part in parts}
        if model is not filter.model:
            if not used or view.missing_inputs(first.inputs):
                continue
            _check_shapes(filter, model, state, first)
        with torch.no_grad():
            x = model.start_like(first_states(state.tensors()[0]))
            probe = Probe(x, series.inputs, given, first.y.shape[-1], series.counted)
            for stage in view.stages if jacobians else ():
                _check_noise_mean(stage.noise, probe)
        _check_parts(probe, used)
        if torch.is_grad_enabled():
            twice = _differentiated_twice(view, usage, jacobians, filter.needs_slopes)
            flaws += [missing_curvature(part, probe) for part in twice]
    return next((flaw for flaw in flaws if flaw), None)


@torch.no_grad()
def _check_parts(probe: Probe, batch_sizes: dict[Part, set[int]]) -> None:
    """Refuse a part that mixes batch elements, and warn of one whose numbers would be inexact."""
    for part, sizes in batch_sizes.items():
        for size in sorted(sizes):
            check_independence(part, probe, size // len(probe.x))
    for part in batch_sizes:
        complaints = (self_checks(part, *case) for case in probe.cases(part))
        if complaint := next(filter(None, complaints), None):
            warnings.warn(f"in {part.name}, {complaint}", RuntimeWarning, stacklevel=2)
    if rounding := next(filter(None, (rounded_input(part, probe) for part in batch_sizes)), None):
        warnings.warn(rounding, RuntimeWarning, stacklevel=2)


def _check_noise_mean(noise: NoiseSource, probe: Probe) -> None:
    """Refuse a mean that varies with the state outside torch, where it has no Jacobian."""
    if noise.dependence.mean or not noise.dependence.outside_torch:
        return
    try:
        mean = noise.mean(*next(probe.cases(noise)), None)
    except Exception:  # The made-up states may lie outside its domain.
        return
    if mean.ndim > 1 and mean.diff(dim=0).any():
        raise ValueError(
            f"the mean of {noise.name} leaves torch through NumPy or a list, which loses its "
            "derivatives. Write it with torch operations, or use UKFBank"
        )


def _differentiated_twice(
    view: View, usage: _Usage, jacobians: bool, slopes: bool
) -> Iterator[Map]:
    """The functions whose second derivatives the gradient of a call needs."""
    for stage in view.stages:
        if stage.function in usage.linearised:
            yield stage.function
        if stage.noise in usage.linearised and jacobians:
            yield noise_mean(stage.noise)
    if slopes:
        yield squared(view.observation.function)


@torch.no_grad()
def _dry_run(filter: Any, state: TensorGroup, now: Series) -> _Usage:
    """Step a copy of the filter, whose parts take notes. The filter itself is not touched."""
    usage, copies = _Usage({}, set()), dict[nn.Module, nn.Module]()
    for model in filter.models():
        dynamics, observation = (
            replace(stage, function=_spy(stage.function, usage), noise=_spy(stage.noise, usage))
            for stage in model.view.stages
        )
        view = replace(model.view, dynamics=dynamics, observation=observation, checked={})
        copies[model] = twin(model, {}, view=view)

    def copied(module: nn.Module) -> Any:
        if module not in copies:
            children = {name: copied(child) for name, child in internals.children(module).items()}
            copies[module] = twin(module, children)
        return copies[module]

    with suppress(Exception):  # The real step says what is wrong, if its own draws meet it.
        copied(filter).advance(state, now.y, now.inputs, torch.Generator(now.y.device))
    return usage


def _spy(part: AnyPart, usage: _Usage) -> AnyPart:
    spy = copy.copy(part)

    def call(x: Tensor, inputs: Inputs) -> Any:
        usage.batch_sizes.setdefault(part, set()).add(x.numel() // x.shape[-1])
        return part.call(x, inputs)

    def linearising(method: Callable[..., Any], *arguments: Any) -> Any:
        usage.linearised.add(part)
        return method(*arguments)

    vars(spy)["call"] = call
    if isinstance(spy, Map):
        vars(spy)["linearise"] = partial(linearising, spy.linearise)
        spy.jacobian = spy.jacobian and _spy(spy.jacobian, usage)
    elif isinstance(spy, NoiseSource):
        vars(spy)["mean"] = partial(linearising, spy.mean)
    return spy


def require_moments(name: str, noise: Disturbance, user: str) -> None:
    """Refuse a distribution, such as Cauchy's, that has no variance."""
    distribution = getattr(noise, "distribution", None)
    if distribution is None:
        return
    try:
        usable = not noise.covariance.isinf().any() and not noise.mean.isnan().all()
    except NotImplementedError:
        usable = False
    if not usable:
        raise ValueError(
            f"{user} uses the mean and variance of {name}, but this "
            f"{type(distribution).__name__} has none. BootstrapParticleFilter needs neither"
        )


def require_density(stage: Stage, x: Tensor, inputs: Inputs, size: int, user: str) -> None:
    """Refuse noise inside a function, and Gaussian noise that is singular in any units."""
    name, noise = stage.noise.name, stage.disturbance(x, inputs, size)
    if not stage.has_density:
        raise ValueError(
            f"{user} needs the density of what {stage.function.name} returns, but {name} is "
            f"NonAdditive, which gives none. Let {stage.function.name} return a distribution, or "
            "use ImplicitParticleFilter, a bank or EnsembleKalmanFilter"
        )
    distribution = getattr(noise, "distribution", None)
    if distribution is not None and not isinstance(distribution, MultivariateNormal):
        return
    covariance = noise.covariance.detach()
    if not covariance.isfinite().all():
        return  # The check of the result names that fault, with its sequence and step.
    variances = linalg.diagonal(covariance)
    singular = (variances <= 0).any()
    if covariance.shape[-2] > 1:
        rounding = 2 * variances.shape[-1] * torch.finfo(variances.dtype).eps
        lowered = covariance - torch.diag_embed(rounding * variances)
        singular = singular | torch.linalg.cholesky_ex(lowered).info.any()
    if singular:
        raise ValueError(
            f"{user} needs the density of {name}, but that covariance is singular and has none. "
            "ImplicitParticleFilter and the banks accept it"
        )


def check_model_type(model: object) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")


def check_covariances(
    view: View, x: Tensor | None = None, inputs: Inputs | None = None, at: str = ""
) -> None:
    """Refuse an indefinite noise: a constant one, or given x, one that is a function."""
    for part in (view.dynamics.noise, view.observation.noise):
        if isinstance(part.function, FixedNoise):
            check_covariance(part.name, part.function())
        elif x is not None and not isinstance(part.function, ConstantNoise):
            value = part.evaluate(x, inputs or {})
            if isinstance(value, Tensor) and value.isfinite().all():
                check_covariance(f"what {part.name} returned{at}", value)
