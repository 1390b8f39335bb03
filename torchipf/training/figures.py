"""One sequence's estimate, with its uncertainty band, beside the truth and the observations."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchipf.filters import FilterResult
from torchipf.model import StateSpaceModel
from torchipf.spaces import Space

_Z_90 = 1.6449
_STATES, _OBSERVATIONS, _ROWS = 3, 1, 1000


class Trajectory(NamedTuple):
    """What is drawn: `steps` (rows,), and the others (rows, k)."""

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
        rows: slice,
        member: int = 0,
        start: int = 0,
    ) -> "Trajectory":
        """The last 1,000 of some rows of one sequence in a result that begins at step `start`."""
        truth = torch.full_like(result.mean, torch.nan) if truth is None else truth
        forecast = (result.predicted_observation, result.predicted_observation_variance)
        fields = (result.mean, result.variance, truth, *forecast, y)
        parts = [torch.arange(y.shape[1]) + start, *(field[member] for field in fields)]
        return Trajectory(*(part[rows][-_ROWS:].detach().to("cpu", copy=True) for part in parts))

    def in_stored_numbers(self, model: StateSpaceModel) -> "Trajectory":
        """With a variance for each number that is drawn, such as each of a quaternion's four."""
        states, readings = (stage.space for stage in model.view.stages)
        return self._replace(
            variance=_stored(states, self.mean, self.variance),
            predicted_variance=_stored(readings, self.predicted, self.predicted_variance),
        )

    def followed_by(self, other: "Trajectory") -> "Trajectory":
        return Trajectory(*(torch.cat(pair)[-_ROWS:] for pair in zip(self, other, strict=True)))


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
    reach = _Z_90 * variance.sqrt()
    axes.plot(steps, mean, color=hue, lw=1, label=f"{label}, with its 90% band")
    axes.fill_between(steps, mean - reach, mean + reach, color=hue, alpha=0.25, lw=0)
    axes.margins(x=0)
