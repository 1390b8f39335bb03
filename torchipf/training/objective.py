"""What training minimises: a weighted sum of terms, each an average over what is known."""

import math
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchipf import evaluation
from torchipf.checks.arguments import at_time
from torchipf.config.sources import needed_lengths
from torchipf.evaluation.metrics import Mean, gaussian_errors, is_position
from torchipf.filters import Filter, FilterResult
from torchipf.model.tensors import Inputs, check_count
from torchipf.training.batches import Window

# A report gives these mean squared errors as their square roots, by these names.
_RMSE_NAMES = {
    "state_mse": "rmse",
    "smoothed_mse": "smoothed_rmse",
    "forecast_mse": "forecast_rmse",
    "distance": "distance_rmse",
    "free_run": "free_run_rmse",
}


@dataclass(frozen=True)
class Objective:
    """The weights of the loss's terms. A likelihood is in nats for each known component.

    Args:
        likelihood: −log p(yₜ | earlier y), which needs observations alone.
        state_mse: the squared error of the mean against the true states, where they are known.
        state_nll: −log N(true state; mean, variance), where it is known.
        forecast_mse: the squared error of forecasts of y.
        forecast_nll: −log N(y; forecast, its variance).
        context: the scored time steps of a window that are filtered before the first forecast.
        horizon: the time steps of one forecast. The next starts from the filter's state at its
            end. None runs free to the end of the window.
        simulation: the logarithm of the forecasts' RMSE, averaged over the components of y. It
            weighs those alike whatever their units.
        smoothed_mse: as `state_mse`, for the smoother's estimates given the whole window.
        smoothed_nll: as `state_nll`, for the same.
    """

    likelihood: float = 1.0
    state_mse: float = 0.0
    state_nll: float = 0.0
    forecast_mse: float = 0.0
    forecast_nll: float = 0.0
    context: int = 0
    horizon: int | None = None
    simulation: float = 0.0
    smoothed_mse: float = 0.0
    smoothed_nll: float = 0.0

    def __post_init__(self) -> None:
        check_count("context", self.context, least=0)
        if self.horizon is not None:
            check_count("horizon", self.horizon)
        weights = self._weights.values()
        if not weights or not all(isinstance(w, int | float) and 0 < w < math.inf for w in weights):
            raise ValueError(
                f"the objective has the weights {self._weights}, but needs one above 0, none below"
            )

    @property
    def _weights(self) -> dict[str, float]:
        return {k: v for k, v in asdict(self).items() if v and k not in ("context", "horizon")}

    def loss(self, terms: dict[str, Mean]) -> Tensor:
        parts = [
            weight * (_log_rmse(terms[name]) if name == "simulation" else terms[name].value)
            for name, weight in self._weights.items()
        ]
        return torch.stack(parts).sum()

    @property
    def needs_states(self) -> bool:
        return bool(self.state_mse or self.state_nll) or self._smooths

    def measure(
        self, filter: Filter, window: Window, state: Any, generator: torch.Generator
    ) -> tuple[dict[str, Mean], FilterResult]:
        """Filter a window from `state`, or from the prior: every term it allows, and the result."""
        if window.states is None and self.needs_states:
            raise ValueError("the objective needs true states: name their columns in data.states")
        model, scored = filter.model, window.scored
        result, forecast, smoothed = self._run(filter, window, state, generator)
        observed = model.view.observation.space.observed(window.y) & scored.unsqueeze(-1)
        terms = {"likelihood": Mean(-result.log_likelihood[scored].sum(), observed.sum())}
        if window.states is not None:
            terms["state_mse"], terms["state_nll"] = gaussian_errors(
                result.mean, result.variance, window.states, scored, model.view.space
            )
        if window.states is not None and smoothed is not None:
            kept = slice(window.settling, None)
            truth = window.states[:, kept], scored[:, kept], model.view.space
            terms["smoothed_mse"], terms["smoothed_nll"] = gaussian_errors(
                smoothed.mean, smoothed.variance, *truth
            )
        if forecast is not None:
            ahead = slice(window.y.shape[1] - forecast.mean.shape[1], None)
            y, predicted = window.y[:, ahead], forecast.predicted_observation
            space, known = model.view.observation.space, observed[:, ahead]
            terms["forecast_mse"], terms["forecast_nll"] = gaussian_errors(
                predicted, forecast.predicted_observation_variance, y, scored[:, ahead], space
            )
            if self.simulation:
                errors = space.difference(y, predicted).where(known, 0)
                terms["simulation"] = Mean(errors.square().sum((0, 1)), known.sum((0, 1)))
        elif self._forecasts:
            nothing = Mean(*window.y.new_zeros(2))
            terms["forecast_mse"] = terms["forecast_nll"] = terms["simulation"] = nothing
        return terms, result

    def score(
        self, filter: Filter, window: Window, generator: torch.Generator
    ) -> tuple[dict[str, Mean], FilterResult]:
        """Filter held-out sequences from the prior: the terms of a report, and the result."""
        terms, result = self.measure(filter, window, None, generator)
        scored = window.scored
        if window.states is not None:
            truth = window.states.where(scored.unsqueeze(-1), torch.nan)
            covered = evaluation.coverage(result, truth, space=filter.model.view.space)
            known = terms["state_mse"].size
            terms["coverage"] = Mean(torch.where(known > 0, covered * known, 0), known)
            terms["distance"] = Mean(terms["state_mse"].total, (~truth.isnan()).any(-1).sum())
        if result.ess is not None:
            terms["ess"] = Mean(result.ess[scored].sum(), scored.sum())
        return terms, result

    @property
    def _forecasts(self) -> bool:
        weights = self.forecast_mse, self.forecast_nll, self.simulation
        return bool(any(weights) or self.context or self.horizon)

    @property
    def _smooths(self) -> bool:
        return bool(self.smoothed_mse or self.smoothed_nll)

    def calls(self, window: Window) -> int:
        """How often the filter is called for a window."""
        return 1 + 2 * len(self._origins(window)) + self._smooths

    def _origins(self, window: Window) -> range:
        """The time steps at which forecasts start."""
        steps = window.y.shape[1]
        origins = range(window.skip + self.context, steps, self.horizon or steps)
        return origins if self._forecasts else range(0)

    def _run(
        self, filter: Filter, window: Window, state: Any, generator: torch.Generator
    ) -> tuple[FilterResult, FilterResult | None, FilterResult | None]:
        """The filter's result, the forecasts end to end, and the smoother's result.

        The last two cover only the window's last time steps.
        """
        steps, origins = window.y.shape[1], self._origins(window)
        results, forecasts, smoothed = [], [], None
        for start, stop in pairwise(sorted({0, window.settling, *origins, steps})):
            if self._smooths and start == window.settling:
                smoothed = filter.smooth(*_between(window, start, steps), None, state, generator)
            y, inputs, lengths = _between(window, start, stop)
            rest = (inputs, lengths, None, state, generator)
            if start in origins:
                forecasts.append(filter(torch.full_like(y, torch.nan), *rest))
            with torch.set_grad_enabled(torch.is_grad_enabled() and stop > window.settling):
                results.append(filter(y, *rest))
            state = results[-1].state
        return _joined(results), _joined(forecasts) if forecasts else None, smoothed


def _between(window: Window, start: int, stop: int) -> tuple[Tensor, Inputs, Tensor | None]:
    """The y, the inputs and the lengths of those time steps."""
    y, lengths = window.y[:, start:stop], (window.lengths - start).clamp(0, stop - start)
    return y, at_time(window.inputs, slice(start, stop)), needed_lengths(lengths, y)


def _log_rmse(squares: Mean) -> Tensor:
    """From the squared errors of each component, which counts as often as it was observed."""
    mse = squares.value
    logarithms = mse.clamp_min(torch.finfo(mse.dtype).tiny).log() / 2
    return (squares.size * logarithms).sum() / squares.size.sum().clamp_min(1)


def pooled(totals: dict[str, Mean], terms: dict[str, Mean]) -> dict[str, Mean]:
    return totals | {
        k: term.pooled(totals[k]) if k in totals else term for k, term in terms.items()
    }


def scores_of(totals: dict[str, Mean]) -> dict[str, Tensor]:
    """Pooled terms as a report names them, with squared errors as RMSEs."""
    scores = {}
    for name, term in totals.items():
        # The errors of the simulation are reported as those of the forecasts.
        if (
            name == "simulation"
            or not term.size
            or (name == "distance" and not is_position(totals["state_mse"].size, term.size))
        ):
            continue
        if name == "likelihood":
            scores["log_likelihood"] = -term.value
        else:
            scores[_RMSE_NAMES.get(name, name)] = (
                term.value.sqrt() if name in _RMSE_NAMES else term.value
            )
    return scores


def _joined(results: list[FilterResult]) -> FilterResult:
    joined = {"state": results[-1].state}
    for name in (field.name for field in fields(FilterResult) if field.name != "state"):
        pieces = [getattr(result, name) for result in results]
        joined[name] = None if pieces[0] is None else torch.cat(pieces, 1)
    return FilterResult(**joined)
