"""Whether a filter's innovations are white, and whether its intervals cover what they claim."""

from statistics import NormalDist

import torch
from torch import Tensor

from torchipf.checks.failures import has_diverged
from torchipf.model import StateSpaceModel
from torchipf.results import FilterResult
from torchipf.spaces import Space

LAGS = 20
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)

# A finding must be large enough to matter, and this unlikely under a model that is right.
_CHANCE, _VISIBLE_CORRELATION, _LEAST_COVERAGE = 1e-4, 0.1, 0.85
# Errors of the state persist over many rows, so only this many say much about its intervals.
_ENOUGH_ROWS = 1000


class Calibration:
    """Totals over so many `sequences`, whose rows may come a few at a time.

    An innovation is y less its prediction, in predicted standard deviations. A lag counts the
    observed values of one component, so that a slow sensor is judged like a fast one.
    """

    def __init__(self, model: StateSpaceModel, sequences: int) -> None:
        self._model, self._sequences = model, sequences
        self._recent: Tensor | None = None
        # Of zₜ·zₜ₋ₖ for k = 0, ..., LAGS: the sums, and the sums of the squares. Each is (m, k).
        self._products = self._squares = torch.zeros((), dtype=torch.float64)
        self._observations, self._states = _Intervals(), _Intervals()

    @torch.no_grad()
    def add(
        self,
        result: FilterResult,
        y: Tensor,
        scored: Tensor,
        truth: Tensor | None = None,
        indices: Tensor | slice = slice(None),
    ) -> None:
        """Count the rows `scored` (batch, time) of the sequences `indices`."""
        scored = scored & ~has_diverged(result)
        states, readings = (stage.space for stage in self._model.view.stages)
        predicted = result.predicted_observation, result.predicted_observation_variance
        z = _standardised(readings, y, *predicted, scored)
        self._observations.add(z)
        if truth is not None:
            self._states.add(_standardised(states, truth, result.mean, result.variance, scored))

        if self._recent is None:
            self._recent = z.new_zeros(self._sequences, z.shape[-1], LAGS)
        earlier = self._recent[indices]
        series = torch.cat([earlier, z.mT], -1)
        # With the gaps moved to the front as zeros, neighbours are successive observed values.
        series = series.gather(-1, series.isfinite().int().argsort(stable=True)).nan_to_num()
        self._products = self._products + _lagged(series) - _lagged(earlier)
        self._squares = self._squares + _lagged(series.square()) - _lagged(earlier.square())
        self._recent[indices] = series[..., -LAGS:]

    @property
    def autocorrelation(self) -> Tensor:
        """(m, LAGS), from lag 1 on. It is taken about zero, so that a bias shows too."""
        return (self._products[:, 1:] / self._products[:, :1]).nan_to_num()

    @property
    def standard_error(self) -> Tensor:
        """(m, LAGS), of the autocorrelation of white innovations with these tails."""
        return (self._squares[:, 1:].clamp_min(0).sqrt() / self._products[:, :1]).nan_to_num()

    @property
    def p_value(self) -> Tensor:
        """(m,): how often white innovations would look as correlated, by a portmanteau test."""
        statistic = (self.autocorrelation / self.standard_error).nan_to_num(0, 0, 0).square().sum(1)
        return torch.special.gammaincc(statistic.new_tensor(LAGS / 2), statistic / 2)

    @property
    def coverage(self) -> dict[str, list[float]]:
        """The shares inside the intervals at `LEVELS`, of observations and of any true states."""
        both = {"observations": self._observations, "true states": self._states}
        return {name: each.shares for name, each in both.items() if each.values}

    def scores(self) -> dict[str, float]:
        if not self._observations.values:
            return {}
        correlations = self.autocorrelation.flatten()
        return {
            "observation_coverage": self._observations.at_90,
            "autocorrelation": float(correlations[correlations.abs().argmax()]),
            "whiteness_p": min(float(self.p_value.min()) * len(self.p_value), 1.0),
        }

    def correlation(self) -> str | None:
        """A sentence on the largest autocorrelation, unless the innovations pass as white."""
        unlikely = self.p_value < _CHANCE / len(self.p_value)
        sizes = self.autocorrelation.abs() * unlikely.unsqueeze(-1)
        if sizes.max() < _VISIBLE_CORRELATION:
            return None
        component, lag = divmod(int(sizes.argmax()), LAGS)
        return (
            f"the innovations are not white: those of y[{component}] have the autocorrelation "
            f"{self.autocorrelation[component, lag]:.2f} at lag {lag + 1}"
        )

    def overconfidence(self) -> str | None:
        """A sentence on the 90% intervals, if they cover too little."""
        seen, states, found = self._observations, self._states, []
        least = 0.9 + NormalDist().inv_cdf(_CHANCE) * (0.9 * 0.1 / max(seen.rows, 1)) ** 0.5
        if seen.values and seen.at_90 < min(least, _LEAST_COVERAGE):
            found.append(f"{seen.at_90:.0%} of the observations")
        if states.rows >= _ENOUGH_ROWS and states.at_90 < _LEAST_COVERAGE:
            found.append(f"{states.at_90:.0%} of the true states")
        return f"the 90% intervals cover only {' and '.join(found)}" if found else None


class _Intervals:
    """How many standardised errors lie inside each central interval."""

    def __init__(self) -> None:
        self.values = self.rows = 0
        self._inside = [0] * len(LEVELS)

    def add(self, z: Tensor) -> None:
        self.values += int(z.isfinite().sum())
        self.rows += int(z.isfinite().any(-1).sum())
        for i, level in enumerate(LEVELS):
            self._inside[i] += int((z.abs() <= NormalDist().inv_cdf((1 + level) / 2)).sum())

    @property
    def shares(self) -> list[float]:
        return [inside / self.values for inside in self._inside]

    @property
    def at_90(self) -> float:
        return self.shares[LEVELS.index(0.9)]


def _standardised(
    space: Space, value: Tensor, mean: Tensor, variance: Tensor, scored: Tensor
) -> Tensor:
    """NaN for what is not scored, is missing, or was known exactly beforehand."""
    z = space.difference(value, mean) / variance.sqrt()
    return (
        z.where(scored.unsqueeze(-1) & space.observed(value) & z.isfinite(), torch.nan)
        .cpu()
        .double()
    )


def _lagged(series: Tensor) -> Tensor:
    """Σ sₜ·sₜ₋ₖ over the batch and the time of (batch, m, time), as (m, LAGS + 1)."""
    steps = series.shape[-1]
    sums = [(series[..., k:] * series[..., : steps - k]).sum((0, 2)) for k in range(LAGS + 1)]
    return torch.stack(sums, -1)
