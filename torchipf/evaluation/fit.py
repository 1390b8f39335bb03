"""What the innovations say about a run: whether the model fits, and whether rounding shows."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchipf.checks.failures import has_diverged
from torchipf.checks.precision import VISIBLE_ROUNDING, by_freedom, rounding_over_time
from torchipf.evaluation.metrics import Lengths, observed_values
from torchipf.model.gaussian import Gaussian
from torchipf.results import FilterResult

# A misfit is reported if the mean NIS is off by this factor, and so far that a model which fits
# would get there with at most this probability.
_FACTOR, _CHANCE = 2.0, 1e-4
_NAMED = 5


def diagnose(result: FilterResult, y: Tensor, *, lengths: Lengths = None) -> list[str]:
    """Warn if the model does not fit y (batch, time, m), or if rounding shows in the run.

    The fit is judged by the NIS against χ² bounds, for the whole batch and for each sequence.
    Rows that were lost, and those past `lengths`, do not count. Each finding is a
    `RuntimeWarning`, and their texts are returned: an empty list means that nothing was found.
    """
    if y.ndim != 3:
        raise ValueError(f"y has shape {tuple(y.shape)}, but expected (batch, time, m)")
    innovations = Innovations([str(index) for index in range(len(y))])
    innovations.add(result, y, lengths)
    findings = innovations.findings(
        for_fit="Check the observations and their units, learn the noise, or, for outliers, "
        "try UKFBank(model, huber=1.5)",
        for_rounding="Use float64 for y and the model, from the source of the data on",
    )
    if result.mean.dtype == torch.float32:
        counted = observed_values(result, y, lengths).any(-1, True)
        with torch.no_grad():
            sign = rounding_over_time(result, y.where(counted, torch.nan))
        findings += [] if sign is None else [str(sign)]
    for finding in findings:
        warnings.warn(finding, RuntimeWarning, stacklevel=2)
    return findings


class Innovations:
    """Totals for each of the sequences `ids`, which may come a few rows at a time."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._ids = ids
        self._totals = torch.zeros(3, len(ids), dtype=torch.float64)
        self._state_size = 0
        self._too_coarse: torch.dtype | None = None

    @torch.no_grad()
    def add(
        self,
        result: FilterResult,
        y: Tensor,
        lengths: Lengths = None,
        indices: Tensor | slice = slice(None),
    ) -> None:
        """Count the result for some rows of the sequences `indices`."""
        variance = result.predicted_observation_variance
        # A value that was known exactly beforehand says nothing about the fit.
        used = observed_values(result, y, lengths) & (variance > 0)
        used &= ~has_diverged(result).unsqueeze(-1)
        values = used.sum(-1).cpu().double()
        nis = result.nis.cpu().double().where(values > 0, 0)
        # A bank whitens a row's m values, whose squares then have the variance 2m. Other filters
        # may sum them as they are, and if they move together that variance is 2m².
        spread = values if isinstance(result.state, Gaussian) else values.square()
        self._totals[:, indices] += torch.stack([nis, values, spread]).sum(-1)
        self._state_size = result.variance.shape[-1]

        for dtype in (result.mean.dtype, y.dtype):
            if dtype.is_floating_point and dtype != torch.float64:
                grain = by_freedom(y, variance).abs() * torch.finfo(dtype).eps
                if (used & (grain > VISIBLE_ROUNDING * variance.sqrt())).any():
                    self._too_coarse = dtype

    @property
    def mean_nis(self) -> float:
        nis, values, _ = self._totals.sum(1)
        return float(nis / values)

    def findings(self, *, for_fit: str, for_rounding: str) -> list[str]:
        """What is wrong, each followed by the caller's advice."""
        found = [f"{misfit}. {for_fit}"] if (misfit := self._misfit()) else []
        if self._too_coarse is not None:
            name = str(self._too_coarse).removeprefix("torch.")
            found.append(
                f"the observations are so large beside their noise that {name} rounds them "
                f"visibly. {for_rounding}"
            )
        return found

    def _misfit(self) -> str | None:
        nis, values, spread = self._totals
        # A wide prior predicts as many values as there are states with no surprise at all.
        surprising = (values - self._state_size * spread / values.clamp_min(1)).clamp_min(0)
        each = torch.stack([nis, values, surprising, spread])
        if _implausible(each.sum(1), _CHANCE / 2):
            return (
                "the model does not fit the data: the squared innovations are on average "
                f"{self.mean_nis:.3g} times what it expects, so its standard deviations are too "
                f"{'small' if self.mean_nis > 1 else 'large'}"
            )
        # Among many sequences some are far out by chance, so they share the probability.
        odd = _implausible(each, _CHANCE / 2 / len(nis)).nonzero().flatten().tolist()
        named = [f"{self._ids[i]} (mean NIS {nis[i] / values[i]:.3g})" for i in odd[:_NAMED]]
        rest = f" and {len(odd) - _NAMED:,} more" if len(odd) > _NAMED else ""
        return f"the model does not fit sequence {', '.join(named)}{rest}" if odd else None


def _implausible(totals: Tensor, chance: float) -> Tensor:
    """Whether the sum `nis` is too high for `most` values, or too low for `least`.

    It is taken as s·χ²(values / s), whose scale s gives `most` values the variance 2·`spread`.
    """
    nis, most, least, spread = totals
    scale = 2 * spread / most  # χ²(k) is a gamma distribution of shape k/2 and scale 2.
    above = torch.special.gammaincc(most / scale, nis / scale)
    below = torch.special.gammainc(least / scale, nis / scale)
    too_high = (nis > _FACTOR * most) & (above < chance / 2)
    return too_high | ((nis < least / _FACTOR) & (below < chance / 2))
