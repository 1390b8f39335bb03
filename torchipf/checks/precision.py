"""Signs that float32 is too coarse for the problem: in a result, and in a float64 input."""

import warnings

import torch
from torch import Tensor

from torchipf.checks.probe import Probe, attempt, spread_out
from torchipf.model.functions import Part
from torchipf.results import FilterResult

# Rounding is reported once it reaches this fraction of a standard deviation.
VISIBLE_ROUNDING = 0.05
# The least deviation that float32 resolves well beside a number of size 1.
_GRAIN = torch.finfo(torch.float32).eps / VISIBLE_ROUNDING


class RoundingWarning(RuntimeWarning):
    """The run's type is too coarse for the observations."""


def warn_of_rounding(result: FilterResult, y: Tensor) -> None:
    """Warn if the spacing of float32 shows beside a deviation of y or of the state."""
    if y.dtype == torch.float32 and (sign := _rounding_in(result, y)) is not None:
        warnings.warn(sign, stacklevel=3)


@torch.no_grad()
def _rounding_in(result: FilterResult, y: Tensor) -> RuntimeWarning | None:
    """The first sign, with its remedy. Each search ends at a few reductions if nothing is near."""
    y = by_freedom(y, result.predicted_observation_variance)
    if _rounds_y(result, y):
        return RoundingWarning(
            "y is so large beside its noise that float32 rounds it visibly. Use float64 for y "
            "and the model, from the source of the data on, or subtract an origin"
        )
    return rounding_over_time(result, y) if y.ndim == 3 else None


def rounding_over_time(result: FilterResult, y: Tensor) -> RuntimeWarning | None:
    """The first sign that only a comparison of time steps shows, for y (batch, time, m)."""
    if _rounds_the_noise(result, by_freedom(y, result.predicted_observation_variance)):
        return RuntimeWarning(
            "the prior is so wide beside the noise that float32 cannot hold both. Use float64 "
            "for y and the model, or a narrower prior"
        )
    if _rounds_the_state(result):
        return RuntimeWarning(
            "the state is so large beside its deviation that float32 rounds it visibly. Use "
            "float64 for y and the model, or subtract an origin"
        )
    return None


def by_freedom(values: Tensor, variance: Tensor) -> Tensor:
    """Values as wide as their variance. Where a rotation makes those differ, their least size."""
    if values.shape[-1] == variance.shape[-1]:
        return values
    return values.abs().amin(-1, keepdim=True).expand_as(variance)


def _noisy(result: FilterResult, y: Tensor) -> Tensor:
    """The readings that may have a noise for rounding to hide.

    Not a time step that adds nothing to the likelihood, nor a sensor whose variance is ever zero.
    """
    exact = (result.predicted_observation_variance == 0) & ~y.isnan()
    exact = exact.any(1, True) if y.ndim == 3 else exact
    return ~exact & (result.log_likelihood.abs().unsqueeze(-1) > 1e-5)


def _rounds_y(result: FilterResult, y: Tensor) -> bool:
    # NaN where y is missing, and infinite where it was known exactly beforehand.
    ratio = (y * _GRAIN).square_().div_(result.predicted_observation_variance).nan_to_num_(0, 0, 0)
    return bool(ratio.max() > 1 and (ratio * _noisy(result, y)).max() > 1)


def _rounds_the_noise(result: FilterResult, y: Tensor) -> bool:
    """Whether the deviation of some y has shrunk to the rounding of an earlier one."""
    variance = result.predicted_observation_variance
    least, most = variance.aminmax()
    if most * _GRAIN**2 < least:
        return False
    counted = _noisy(result, y) & ~y.isnan() & (variance > 0)
    widest = variance.where(counted, 0).cummax(1).values
    # A constraint is a constant y without noise, so its deviation is meant to vanish.
    return bool((counted & (y != y.roll(1, 1)) & (widest * _GRAIN**2 > variance)).any())


def _rounds_the_state(result: FilterResult) -> bool:
    """Whether a bank's deviation grows, and is still only 4 to 20 spacings of its mean.

    Without process noise a deviation may fairly shrink through that range, and then stay below it.
    Particles can collapse in any type.
    """
    mean, variance = by_freedom(result.mean, result.variance), result.variance
    if result.ess is not None:
        return False
    ratio = (mean * _GRAIN).square_().div_(variance).nan_to_num_(0, 0, 0)[:, 1:]
    if not (ratio.numel() and ratio.max() > 1):
        return False
    return bool(((ratio > 1) & (ratio < 25) & (variance[:, 1:] > 2 * variance[:, :-1])).any())


# The fraction of a result that rounding must reach: ten thousand times what it does to any number.
_VISIBLE = 1e-3


def rounded_input(part: Part, probe: Probe) -> str | None:
    """A warning about the first such input, if there is one.

    The values alone cannot tell: a clock and a jittery time step can differ in the same digit.
    """
    for key in filter(part.takes, probe.inputs):
        cast, given = probe.inputs[key], probe.given[key]
        if given.dtype != torch.float64 or cast.dtype == torch.float64:
            continue
        given = given.reshape(len(given), -1, given.shape[-1]).expand_as(cast).flatten(0, 1)
        # The difference is NaN or large wherever a gap or padding has been filled.
        real = given.to(cast.dtype) == cast.flatten(0, 1)
        error = (given - cast.flatten(0, 1)).where(real, 0)
        if error.any() and _shows(part, probe, key, error):
            return (
                f"inputs[{key!r}] is float64, but the run is in float32, which rounds it by up to "
                f"{error.abs().max():.2g} and so changes what {part.name} returns. Give y in "
                "float64 and call double() on the filter, or subtract an origin from the input"
            )
    return None


def _shows(part: Part, probe: Probe, key: str, error: Tensor) -> bool:
    """Whether putting back the `error` (batch · time, k) of an input moves the part's result."""
    x = probe.states()
    worst, affected = error.abs().amax(-1).argmax(), error.any(-1).nonzero().flatten()
    chosen = affected[(spread_out(x[:, 0]) * len(affected)).long()]
    chosen[0] = worst
    inputs = {name: value.flatten(0, 1)[chosen] for name, value in probe.inputs.items()}
    cast, error = inputs[key], error[chosen]

    def moves(start: Tensor, *ends: Tensor) -> bool | None:
        results = [attempt(part, x, inputs | {key: u}) for u in (start, *ends)]
        if len(found := [result for result in results if result is not None]) < len(results):
            return None
        size = found[0].nan_to_num(0, 0, 0).abs().amax(0)
        allowed = _VISIBLE * size + 32 * torch.finfo(x.dtype).eps * size.max()
        return all(((end - found[0]).abs() > allowed).any() for end in found[1:])

    exactly = moves(cast.double(), cast + error)
    if exactly is not None:
        return exactly
    # A layer takes no float64. Both neighbours must tell, or the input merely sits on a threshold.
    neighbours = (cast.nextafter(cast + side * torch.inf) for side in (-1, 1))
    return bool(moves(cast, *(each.where(error != 0, cast) for each in neighbours)))
