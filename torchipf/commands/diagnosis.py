"""The summary and the warnings of `torchipf filter`, gathered chunk by chunk."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchipf.checks.failures import Divergence, describe, has_diverged
from torchipf.commands.streaming import Chunk
from torchipf.evaluation.fit import Innovations
from torchipf.files import Sequences
from torchipf.model import StateSpaceModel
from torchipf.training.objective import Mean, gaussian_errors, is_position


class Diagnosis:
    """Totals over a file's sequences, which are named by the user's own ids."""

    def __init__(self, data: Sequences, model: StateSpaceModel) -> None:
        self._data, self._space = data, model.view.space
        self._innovations = Innovations(data.ids)
        self._log_likelihood = Mean(*torch.zeros(2, dtype=torch.float64))
        self._squared_error, self._known_rows = Mean(*torch.zeros(2)), 0
        self._free_run, self._y_space = Mean(*torch.zeros(2)), model.view.observation.space
        self._lost: dict[str, Divergence] = {}
        self._any_finite = False

    def add(self, chunk: Chunk) -> None:
        batch, result = chunk.batch, chunk.result
        self._innovations.add(result, batch.y, batch.lengths, chunk.indices)

        active = (torch.arange(batch.y.shape[1]) < batch.lengths.unsqueeze(-1)).to(batch.y.device)
        self._any_finite |= bool(result.mean[active].isfinite().any())
        lost = active & has_diverged(result)
        # The filter's own losses come first. What is left went wrong in a smoother's way back.
        steps, members = lost.int().argmax(1).tolist(), lost.any(1).nonzero().flatten().tolist()
        losses = [*chunk.losses, *(Divergence(member, steps[member], None) for member in members)]
        self._add_losses(losses, chunk.indices, torch.full_like(chunk.indices, chunk.start))
        sound = active & ~lost
        total = result.log_likelihood[sound].cpu().double().sum()
        observed = (~batch.y[sound].isnan()).sum().cpu()
        self._log_likelihood = self._log_likelihood.pooled(Mean(total, observed))
        if chunk.withheld is not None:
            predicted = result.predicted_observation, result.predicted_observation_variance
            errors = gaussian_errors(*predicted, chunk.withheld, active, self._y_space)
            self._free_run = self._free_run.pooled(errors[0])
        if batch.states is not None:
            errors = gaussian_errors(
                result.mean, result.variance, batch.states, active, self._space
            )
            self._squared_error = self._squared_error.pooled(errors[0])
            self._known_rows += int((~batch.states.isnan()).any(-1).sum())

    def add_forecast(self, chunk: Chunk) -> None:
        self._add_losses(chunk.losses, chunk.indices, self._data.lengths[chunk.indices])

    def _add_losses(self, losses: Sequence[Divergence], indices: Tensor, starts: Tensor) -> None:
        for member, step, cause in losses:
            name = self._data.ids[int(indices[int(member)])]
            self._lost.setdefault(name, Divergence(name, int(starts[int(member)]) + step, cause))

    def require_estimates(self) -> None:
        if not self._any_finite:
            raise ValueError(f"no estimate is finite, so none is written. The {self._losses()}")

    def summary(self) -> list[tuple[str, float]]:
        total, observed = self._log_likelihood
        rows = [("log-likelihood of each observed value", float(total / observed))]
        rows.append(("mean NIS (1 if the model fits)", self._innovations.mean_nis))
        if self._free_run.size:
            rows.append(("RMSE of the free run", float(self._free_run.value.sqrt())))
        error = self._squared_error
        if error.size:
            rows.append(("RMSE of each true component", float(error.value.sqrt())))
        if is_position(error.size, self._known_rows):
            rows.append(("RMSE of the distance", float((error.total / self._known_rows).sqrt())))
        return rows

    def warnings(self) -> list[str]:
        found = self._innovations.findings(
            for_fit="Check the columns and their units, learn the noise with torchipf fit, or, "
            "for outliers, try filter=ukf filter.huber=1.5",
            for_rounding="Use dtype=float64",
        )
        if self._lost:
            found.append(f"the {self._losses()}. Estimates that are not finite are left empty")
        elif not self._log_likelihood.size and not self._free_run.size:
            found.append("every observation is missing, so the estimates are the model's alone")
        return found

    def _losses(self) -> str:
        return f"filter lost {describe(list(self._lost.values()))}"
