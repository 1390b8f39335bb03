"""What the innovations say about a run of `torchipf filter`, gathered chunk by chunk."""

import torch
from torch import Tensor

from torchipf.commands.streaming import Chunk
from torchipf.files import Sequences
from torchipf.model import StateSpaceModel
from torchipf.training.objective import Mean, gaussian_errors, is_position

# A misfit is reported if the mean NIS is off by this factor, and by more than chance explains.
_FACTOR, _DEVIATIONS = 2.0, 4.0
# Rounding is reported once it reaches this share of an innovation's standard deviation.
_ROUNDING = 0.05
_NAMED = 5


class Diagnosis:
    """Totals for each sequence, from which come a summary and the warnings."""

    def __init__(self, data: Sequences, model: StateSpaceModel) -> None:
        self._data, self._angles = data, model._x_angles
        self._nis, self._observed, self._log_likelihood = torch.zeros(3, len(data)).double()
        self._squared_error, self._known_rows = Mean(*torch.zeros(2)), 0
        self._lost: dict[int, int] = {}
        self._rounded = False

    def add(self, chunk: Chunk) -> None:
        indices, start, batch, result = chunk
        active = (torch.arange(batch.y.shape[1]) < batch.lengths.unsqueeze(-1)).to(batch.y.device)
        finite = ((result.mean + result.variance).sum(-1) + result.log_likelihood).isfinite()
        lost, sound = active & ~finite, active & finite
        for row in lost.any(1).nonzero().flatten().tolist():
            self._lost.setdefault(int(indices[row]), start + int(lost[row].nonzero()[0]))

        def total(values: Tensor) -> Tensor:
            return values.where(sound, 0).cpu().double().sum(1)

        self._nis[indices] += total(result.nis)
        self._observed[indices] += total((~batch.y.isnan()).sum(-1))
        self._log_likelihood[indices] += total(result.log_likelihood)
        if batch.y.dtype == torch.float32:
            grain = batch.y.abs() * torch.finfo(torch.float32).eps
            coarse = grain > _ROUNDING * result.predicted_observation_variance.sqrt()
            self._rounded |= bool(coarse[sound].any())
        if batch.states is not None:
            errors = gaussian_errors(
                result.mean, result.variance, batch.states, active, self._angles
            )
            self._squared_error = self._squared_error.pooled(errors[0])
            self._known_rows += int((~batch.states.isnan()).any(-1).sum())

    def summary(self) -> list[tuple[str, float]]:
        rows = [("log-likelihood of each observed value", self._per_value(self._log_likelihood))]
        rows.append(("mean NIS (1 if the model fits)", self._per_value(self._nis)))
        error = self._squared_error
        if error.size:
            rows.append(("RMSE of each true component", float(error.value.sqrt())))
        if is_position(error.size, self._known_rows):
            rows.append(("RMSE of the distance", float((error.total / self._known_rows).sqrt())))
        return rows

    def _per_value(self, totals: Tensor) -> float:
        return float(totals.sum() / self._observed.sum())

    def warnings(self) -> list[str]:
        found = [self._misfit()]
        if self._lost:
            places = [f"{self._data.ids[i]} at step {step}" for i, step in self._lost.items()]
            found.append(
                f"the filter lost sequence {_some(places)}, and the estimates there are empty: "
                "the model returned NaN, or the estimate diverged"
            )
        elif not self._observed.any():
            found.append("every observation is missing, so the estimates are the model's alone")
        if self._rounded:
            found.append(
                "the observations are so large beside their noise that float32 rounds them "
                "visibly. Use dtype=float64"
            )
        return [warning for warning in found if warning]

    def _misfit(self) -> str | None:
        if _implausible(self._nis.sum(), self._observed.sum()):
            mean = self._per_value(self._nis)
            return (
                "the model does not fit the data: the squared innovations are on average "
                f"{mean:.3g} times what it expects, so its standard deviations are too "
                f"{'small' if mean > 1 else 'large'}. Check the columns and their units, learn "
                "the noise with torchipf train, or, for outliers, try filter=ukf filter.huber=1.5"
            )
        odd = _implausible(self._nis, self._observed).nonzero().flatten().tolist()
        means = self._nis / self._observed
        named = [f"{self._data.ids[i]} (mean NIS {means[i]:.3g})" for i in odd]
        return f"the model does not fit sequence {_some(named)}" if odd else None


def _implausible(total: Tensor, count: Tensor) -> Tensor:
    """Whether a sum is far from χ² with `count` degrees, whose cube root is nearly normal."""
    mean, variance = total / count, 2 / (9 * count)
    score = (mean ** (1 / 3) - 1 + variance) / variance.sqrt()
    return ((mean > _FACTOR) | (mean < 1 / _FACTOR)) & (score.abs() > _DEVIATIONS)


def _some(items: list[str]) -> str:
    rest = len(items) - _NAMED
    return ", ".join(items[:_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")
