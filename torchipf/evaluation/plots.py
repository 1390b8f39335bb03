"""Plots of a trajectory, of a model's checks and of a comparison. This imports matplotlib."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchipf.evaluation.diagnosis import LAGS, LEVELS, Diagnosis
from torchipf.evaluation.monte_carlo import Report
from torchipf.filters import FilterResult
from torchipf.model import StateSpaceModel
from torchipf.spaces import Space

_Z_90 = 1.6449
_STATES, _OBSERVATIONS, _STEPS = 3, 1, 1000

_MOST_COMPONENTS = 4


class Trajectory(NamedTuple):
    """What is drawn: `steps` (time,), and the others (time, k)."""

    steps: Tensor
    mean: Tensor
    variance: Tensor
    truth: Tensor
    predicted: Tensor
    predicted_variance: Tensor
    y: Tensor

    @staticmethod
    def of(
        result: FilterResult,
        y: Tensor,
        truth: Tensor | None,
        steps: slice,
        element: int = 0,
        start: int = 0,
    ) -> "Trajectory":
        """The last 1,000 `steps` of one batch element of a result that begins at `start`."""
        truth = torch.full_like(result.mean, torch.nan) if truth is None else truth
        forecast = (result.predicted_observation, result.predicted_observation_variance)
        fields = (result.mean, result.variance, truth, *forecast, y)
        parts = [torch.arange(y.shape[1]) + start, *(field[element] for field in fields)]
        return Trajectory(*(part[steps][-_STEPS:].detach().to("cpu", copy=True) for part in parts))

    def in_stored_numbers(self, model: StateSpaceModel) -> "Trajectory":
        """With a variance for each number that is drawn, such as each of a quaternion's four."""
        states, readings = (stage.space for stage in model.view.stages)
        return self._replace(
            variance=_stored(states, self.mean, self.variance),
            predicted_variance=_stored(readings, self.predicted, self.predicted_variance),
        )

    def followed_by(self, other: "Trajectory") -> "Trajectory":
        return Trajectory(*(torch.cat(pair)[-_STEPS:] for pair in zip(self, other, strict=True)))


@torch.no_grad()
def _stored(space: Space, mean: Tensor, variance: Tensor) -> Tensor:
    if variance.shape == mean.shape:
        return variance
    mean = mean.unsqueeze(-2)
    return (space.plus(mean, variance.sqrt().diag_embed()) - mean).square().sum(-2)


def trajectory_figure(
    trajectory: Trajectory, state_names: Sequence[str], observation_names: Sequence[str]
) -> Figure:
    """The first three components of the state, and the first of y."""
    steps, mean, variance, truth, predicted, spread, y = trajectory
    states, observations = min(mean.shape[1], _STATES), min(y.shape[1], _OBSERVATIONS)
    figure = Figure(figsize=(9, 0.8 + 1.6 * (states + observations)), layout="constrained")
    panels = figure.subplots(states + observations, sharex=True)
    for i, axes in enumerate(panels[:states]):
        _band(axes, steps, mean[:, i], variance[:, i], "estimate", "C0")
        known = ~truth[:, i].isnan()
        if known.any():
            axes.plot(steps, truth[:, i], "k-" if known.all() else "k.", lw=1, ms=3, label="truth")
        name = state_names[i] if i < len(state_names) else str(i)
        axes.set_ylabel(f"state {name}" if name.isdigit() else name, parse_math=False)
    for i, axes in enumerate(panels[states:]):
        _band(axes, steps, predicted[:, i], spread[:, i], "prediction", "C1")
        axes.plot(steps, y[:, i], ".", color="0.3", ms=2.5, label="observed")
        axes.set_ylabel(observation_names[i], parse_math=False)
    panels[-1].set_xlabel("step")
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _band(axes: Axes, steps: Tensor, mean: Tensor, variance: Tensor, label: str, hue: str) -> None:
    half_width = _Z_90 * variance.sqrt()
    axes.plot(steps, mean, color=hue, lw=1, label=f"{label}, with its 90% band")
    axes.fill_between(steps, mean - half_width, mean + half_width, color=hue, alpha=0.25, lw=0)
    axes.margins(x=0)


def error_figure(reports: Mapping[str, Report], burn_in: int, runs: int) -> Figure:
    """Each filter's RMSE over time with a band of ±σ over the runs, and beside it its total."""
    figure = Figure(figsize=(11, max(4.2, 0.3 * len(reports))), layout="constrained")
    curves, totals = figure.subplots(1, 2, width_ratios=(5, 2))
    for index, report in enumerate(reports.values()):
        mean, deviation = np.array(report.rmse_mean), np.array(report.rmse_deviation)
        steps, colour = np.arange(1, len(mean) + 1), f"C{index % 10}"
        curves.fill_between(
            steps, mean - deviation, mean + deviation, color=colour, alpha=0.1, lw=0
        )
        curves.plot(steps, mean, color=colour, lw=1.3, ls="-" if index < 10 else "--")

        rmse, error, diverged = (report.scores[key] for key in ("rmse", "rmse_error", "lost"))
        totals.barh(index, np.nan_to_num(rmse), xerr=np.nan_to_num(error), color=colour, height=0.7)
        text = "" if diverged == runs else f" {rmse:.3g}"
        text += f" ({diverged} diverged)" if diverged else ""
        totals.text(np.nan_to_num(rmse) + np.nan_to_num(error), index, text, va="center")
    if burn_in:
        curves.axvline(burn_in + 0.5, color="0.4", lw=0.8, ls=":")
    curves.set(xlabel="step", ylabel="RMSE", title=f"Mean ± σ over {runs} runs", ylim=(0, None))
    curves.margins(x=0)
    # A user's label is plain text, whatever signs it holds.
    totals.set_yticks(range(len(reports)), list(reports), parse_math=False)
    totals.set(xlabel="RMSE ± standard error", title=f"From step {burn_in + 1} on")
    totals.invert_yaxis()
    totals.margins(x=0.25)
    for axes in (curves, totals):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def diagnosis_figure(diagnosis: Diagnosis, names: Sequence[str]) -> Figure:
    """The autocorrelations of the least white components, and the coverage of every interval."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    white, honest = figure.subplots(1, 2, width_ratios=(3, 2))
    lags, correlations = np.arange(1, LAGS + 1), diagnosis.whiteness.autocorrelation
    shown = correlations.abs().amax(1).argsort(descending=True)[:_MOST_COMPONENTS].tolist()
    half_width = 1.96 * diagnosis.whiteness.standard_error[shown].amax(0).numpy()
    white.fill_between(
        lags, -half_width, half_width, color="0.85", lw=0, label="95% of white noise"
    )
    white.axhline(0, color="0.4", lw=0.8)
    for i in shown:
        white.plot(lags, correlations[i], "o-", ms=3, lw=1, label=names[i].replace("$", r"\$"))
    white.set(xlabel="lag, in observed values", ylabel="autocorrelation", xticks=lags[1::2])
    white.set_title("Are the innovations white?")

    honest.plot([0, 1], [0, 1], color="0.4", lw=0.8)
    for name, fractions in diagnosis.coverage.items():
        label = f"{name}: {fractions[LEVELS.index(0.9)]:.0%} at 90%"
        honest.plot(LEVELS, fractions, "o-", ms=3, lw=1, label=label)
    honest.set(xlabel="level of the interval", ylabel="fraction inside", xlim=(0, 1), ylim=(0, 1))
    honest.set_title("Are the intervals honest?")
    for axes in (white, honest):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
