"""Scoring a filter on data that it did not learn from, for the commands `fit` and `train`."""

from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure

from torchipf.checks.failures import collecting_divergences
from torchipf.compiler.policy import Job, part_of
from torchipf.config.sources import seeded
from torchipf.config.splits import Split
from torchipf.evaluation.diagnosis import Diagnosis
from torchipf.evaluation.metrics import Mean
from torchipf.evaluation.plots import Trajectory, diagnosis_figure
from torchipf.filters import Filter
from torchipf.model.tensors import check_count
from torchipf.training.batches import WholeSequences
from torchipf.training.objective import Objective, pooled, scores_of

CHECKS = "checks.png"


@dataclass(frozen=True)
class Assessment:
    """The scores of a split, its diagnosis, and the estimates of its first sequence."""

    split: Split
    scores: dict[str, float]
    diagnosis: Diagnosis
    trajectory: Trajectory

    @property
    def checks(self) -> dict[str, float]:
        """What the scores of an objective leave out."""
        free_run = {name: value for name, value in self.scores.items() if name == "free_run_rmse"}
        return free_run | self.diagnosis.scores()

    def figure(self) -> Figure | None:
        names = self.split.sequences.observation_names
        return diagnosis_figure(self.diagnosis, names) if self.diagnosis.coverage else None

    def warnings(self, config: dict[str, Any], has_converged: bool = True) -> list[str]:
        return self.diagnosis.held_out_warnings(bool(config.get("sensor_error")), has_converged)


def check_free_run(config: dict[str, Any], split: Split | None) -> None:
    if (context := config.get("free_run")) is None:
        return
    check_count("free_run", context, least=0)
    if split is None or not (split.sequences.lengths > split.skip + context).any():
        raise ValueError(f"free_run is {context}, which leaves no time step of split.test")


@torch.no_grad()
def assess(filter: Filter, split: Split, size: int, free_run: int | None, seed: int) -> Assessment:
    """Filter `size` sequences at a time. A free run reads only `free_run` time steps of each."""
    like = filter.model.prior_mean
    windows = WholeSequences(split, size, like.dtype)
    diagnosis = Diagnosis(range(len(split)), filter.model)
    generator = seeded(seed, device=like.device)
    totals: dict[str, Mean] = {}
    trajectories = []
    job = Job(len(windows), len(windows) * int(split.sequences.lengths.max()))
    with part_of(job), collecting_divergences():
        for window in (each.to_device(like.device) for each in windows):
            terms, result = Objective().score(filter, window, generator)
            diagnosis.add(result, window.y, window.scored, window.states, window.indices)
            if free_run is not None:
                forecast = Objective(forecast_mse=1.0, context=free_run)
                terms["free_run"] = forecast.score(filter, window, generator)[0]["forecast_mse"]
            totals = pooled(totals, terms)
            steps = slice(window.skip, int(window.lengths[0]))
            trajectories.append(Trajectory.of(result, window.y, window.states, steps))
    scores = {name: float(value) for name, value in scores_of(totals).items()}
    return Assessment(split, scores, diagnosis, trajectories[0].in_stored_numbers(filter.model))
