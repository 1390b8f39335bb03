"""Does the model fit the data? The tests of a filter's innovations, and every warning on a fit.

An innovation is y less its prediction. If the model is right, innovations have the predicted size
(the NIS test), are uncorrelated (the whiteness test), and lie inside the predicted intervals as
often as those claim (coverage). `Diagnosis` accumulates all three, and words what they find.
The optimisers' own warnings follow it: `search_warnings` and `training_warnings`.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor, nn

from torchipf.checks.failures import Divergence, describe, has_diverged
from torchipf.checks.precision import VISIBLE_ROUNDING, by_freedom, rounding_over_time
from torchipf.evaluation.metrics import Lengths, observed_values
from torchipf.model import Gaussian, StateSpaceModel
from torchipf.results import FilterResult
from torchipf.spaces import Space

LAGS = 20
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)

# A finding must be this unlikely under a model that is right, and large enough to matter.
_SIGNIFICANCE = 1e-4
_NIS_FACTOR, _LEAST_CORRELATION, _LEAST_COVERAGE = 2.0, 0.1, 0.85
# Errors of the state persist over many time steps, so it takes this many to judge its intervals.
_ENOUGH_STEPS = 1000
# Training has not converged if its last epoch made over this fraction of the whole gain,
_LAST_GAIN = 0.05
# or if a parameter moved over this fraction of the distance that the learning rate allows.
_NEAR_LIMIT = 0.5
# A test score is worse if it is so by this fraction, or for a loss in nats by this amount.
_WORSE = 0.02
_MOST_NAMED = 5


def diagnose(result: FilterResult, y: Tensor, *, lengths: Lengths = None) -> list[str]:
    """Warn if the model does not fit y (batch, time, m), or if rounding shows in the run.

    The fit is judged by the NIS against χ² bounds, for the whole batch and for each sequence.
    Time steps that diverged, and those past `lengths`, do not count. Each finding is a
    `RuntimeWarning`, and their texts are returned: an empty list means that nothing was found.
    """
    if y.ndim != 3:
        raise ValueError(f"y has shape {tuple(y.shape)}, but expected (batch, time, m)")
    diagnosis, scored = Diagnosis(range(len(y))), observed_values(result, y, lengths).any(-1)
    diagnosis.add(result, y, scored)
    findings = diagnosis.result_warnings()
    if result.mean.dtype == torch.float32:
        with torch.no_grad():
            rounding = rounding_over_time(result, y.where(scored.unsqueeze(-1), torch.nan))
        findings += [] if rounding is None else [str(rounding)]
    for finding in findings:
        warnings.warn(finding, RuntimeWarning, stacklevel=2)
    return findings


class Diagnosis:
    """Statistics of a filter's results, which may come a few time steps or sequences at a time.

    Each `*_warnings` method is one caller's choice of the findings, with advice in its terms.

    Args:
        ids: the name of each sequence.
        model: its spaces are needed for whiteness and coverage. Without it those are left out.
    """

    def __init__(self, ids: Sequence[str | int], model: StateSpaceModel | None = None) -> None:
        self._ids, self._model = ids, model
        self.nis, self.whiteness = NISTest(len(ids)), WhitenessTest(len(ids))
        self._observations, self._states = _Coverage(), _Coverage()
        self._divergences: dict[str | int, Divergence] = {}
        self._too_coarse: torch.dtype | None = None
        self._any_observed = False

    @torch.no_grad()
    def add(
        self,
        result: FilterResult,
        y: Tensor,
        scored: Tensor,
        truth: Tensor | None = None,
        indices: Tensor | slice = slice(None),
    ) -> None:
        """Count the time steps `scored` (batch, time) of the sequences `indices`."""
        scored, variance = scored & ~has_diverged(result), result.predicted_observation_variance
        self._any_observed |= not y[scored].isnan().all()
        # A value that was known exactly beforehand says nothing about the fit.
        used = observed_values(result, y, None) & scored.unsqueeze(-1) & (variance > 0)
        self.nis.add(result, used, indices)
        for dtype in (result.mean.dtype, y.dtype):
            if dtype.is_floating_point and dtype != torch.float64:
                spacing = by_freedom(y, variance).abs() * torch.finfo(dtype).eps
                if (used & (spacing > VISIBLE_ROUNDING * variance.sqrt())).any():
                    self._too_coarse = dtype
        if self._model is None:
            return
        x_space, y_space = (stage.space for stage in self._model.view.stages)
        z = _standardised(y_space, y, result.predicted_observation, variance, scored)
        self.whiteness.add(z, indices)
        self._observations.add(z)
        if truth is not None:
            self._states.add(_standardised(x_space, truth, result.mean, result.variance, scored))

    def add_divergences(self, found: Sequence[Divergence], indices: Tensor, starts: Tensor) -> None:
        """Those of a batch of the sequences `indices`, which began at the time steps `starts`."""
        for element, step, cause in found:
            name, start = self._ids[int(indices[int(element)])], int(starts[int(element)])
            self._divergences.setdefault(name, Divergence(name, start + step, cause))

    @property
    def coverage(self) -> dict[str, list[float]]:
        """The fractions inside the intervals at `LEVELS`, of observations and any true states."""
        both = {"observations": self._observations, "true states": self._states}
        return {name: each.fractions for name, each in both.items() if each.values}

    def scores(self) -> dict[str, float]:
        if not self._observations.values:
            return {}
        correlations, p_values = self.whiteness.autocorrelation.flatten(), self.whiteness.p_value
        return {
            "observation_coverage": self._observations.at_90,
            "autocorrelation": float(correlations[correlations.abs().argmax()]),
            "whiteness_p": min(float(p_values.min()) * len(p_values), 1.0),
        }

    def result_warnings(self) -> list[str]:
        """For `diagnose`."""
        return _advised(
            self.misfit(),
            "Check the observations and their units, learn the noise, or, for outliers, "
            "try UKFBank(model, huber=1.5)",
        ) + _advised(
            self.rounding(), "Use float64 for y and the model, from the source of the data on"
        )

    def file_warnings(self, is_free_run: bool) -> list[str]:
        """For `torchipf filter`. A free run may have read no observation, though it has some."""
        found = _advised(
            self.misfit(),
            "Check the columns and their units, learn the noise with torchipf fit, or, "
            "for outliers, try filter=ukf filter.huber=1.5",
        ) + _advised(self.rounding(), "Use dtype=float64")
        if diverged := self.divergence():
            found.append(f"the {diverged}. Estimates that are not finite are left empty")
        elif not self._any_observed and not is_free_run:
            found.append("every observation is missing, so the estimates are the model's alone")
        return found

    def standard_error_warnings(self) -> list[str]:
        """For `torchipf.fit`, on the data that it was fitted to."""
        remedy = self._instead_of_sensor_error() or (
            "If a sensor's errors persist, fit torchipf.with_sensor_error(model), which in a "
            "command is sensor_error=coloured"
        )
        return _advised(self.correlation(), f"The standard errors may then be too small. {remedy}")

    def held_out_warnings(self, has_sensor_error: bool, has_converged: bool = True) -> list[str]:
        """For the commands `fit` and `train`, on data that the model did not learn from."""
        found = ", and ".join(filter(None, [self.correlation(), self.overconfidence()]))
        if not has_converged:
            remedy = "Training has not converged, which may be the whole cause"
        elif found and not self.correlation() and not self._states_are_overconfident():
            # An error that persists would show in the innovations, or the states would take it up.
            remedy = (
                "The noise there is larger than the model's: learn any noise that is fixed, and "
                "see if the held-out data differ from the rest"
            )
        elif has_sensor_error:
            remedy = "The sensor_error does not explain this, so the model lacks something else"
        else:
            remedy = self._instead_of_sensor_error() or (
                "If a sensor's errors persist from one time step to the next, add "
                "sensor_error=coloured or sensor_error=bias. Otherwise the model lacks something"
            )
        return _advised(found and f"on the held-out data {found}", remedy)

    def _instead_of_sensor_error(self) -> str | None:
        """The remedy for errors that persist, if the model would refuse a sensor error."""
        if (model := self._model) is None:
            return None
        if model.has_latent_states:
            return "Give the model more states, which can describe errors that persist"
        if model.process_noise is None or model.observation_noise is None:
            return "The model lacks something, such as a state for an error that persists"
        return None

    # The findings. Each is a sentence, or None if there is nothing to report.

    def misfit(self) -> str | None:
        """The mean NIS is implausible, in all the data or else in some sequences."""
        if self.nis.rejects_all():
            return (
                "the model does not fit the data: the squared innovations are on average "
                f"{self.nis.mean:.3g} times what it expects, so its standard deviations are too "
                f"{'small' if self.nis.mean > 1 else 'large'}"
            )
        rejected = self.nis.rejected_sequences()
        named = [f"{self._ids[i]} (mean NIS {nis:.3g})" for i, nis in rejected[:_MOST_NAMED]]
        rest = f" and {len(rejected) - _MOST_NAMED:,} more" if len(rejected) > _MOST_NAMED else ""
        return f"the model does not fit sequence {', '.join(named)}{rest}" if rejected else None

    def correlation(self) -> str | None:
        """The largest autocorrelation, unless the innovations pass as white."""
        correlations, p_values = self.whiteness.autocorrelation, self.whiteness.p_value
        sizes = correlations.abs() * (p_values < _SIGNIFICANCE / len(p_values)).unsqueeze(-1)
        if sizes.max() < _LEAST_CORRELATION:
            return None
        component, lag = divmod(int(sizes.argmax()), LAGS)
        return (
            f"the innovations are not white: those of y[{component}] have the autocorrelation "
            f"{correlations[component, lag]:.2f} at lag {lag + 1}"
        )

    def overconfidence(self) -> str | None:
        """The 90% intervals cover too little."""
        seen, states, found = self._observations, self._states, []
        least = 0.9 + NormalDist().inv_cdf(_SIGNIFICANCE) * (0.9 * 0.1 / max(seen.steps, 1)) ** 0.5
        if seen.values and seen.at_90 < min(least, _LEAST_COVERAGE):
            found.append(f"{seen.at_90:.0%} of the observations")
        if self._states_are_overconfident():
            found.append(f"{states.at_90:.0%} of the true states")
        return f"the 90% intervals cover only {' and '.join(found)}" if found else None

    def _states_are_overconfident(self) -> bool:
        return self._states.steps >= _ENOUGH_STEPS and self._states.at_90 < _LEAST_COVERAGE

    def rounding(self) -> str | None:
        if self._too_coarse is None:
            return None
        name = str(self._too_coarse).removeprefix("torch.")
        return f"the observations are so large beside their noise that {name} rounds them visibly"

    def divergence(self) -> str | None:
        found = list(self._divergences.values())
        return f"filter diverged in {describe(found)}" if found else None


def _advised(finding: str | None, advice: str) -> list[str]:
    return [f"{finding}. {advice}"] if finding else []


class NISTest:
    """A χ² test of the normalised innovations squared, from totals for each sequence."""

    def __init__(self, sequences: int) -> None:
        # The sum of the NIS, the count of values in it, and half its variance if the model fits.
        self._totals = torch.zeros(3, sequences, dtype=torch.float64)
        self._state_size = 0

    def add(self, result: FilterResult, used: Tensor, indices: Tensor | slice) -> None:
        values = used.sum(-1).cpu().double()
        nis = result.nis.cpu().double().where(values > 0, 0)
        # A bank whitens a time step's m values, whose squares then have the variance 2m. Other
        # filters may sum them as they are, and if they move together that variance is 2m².
        half_variance = values if isinstance(result.state, Gaussian) else values.square()
        self._totals[:, indices] += torch.stack([nis, values, half_variance]).sum(-1)
        self._state_size = result.variance.shape[-1]

    @property
    def mean(self) -> float:
        """For each observed value, so 1 if the model fits."""
        nis, values, _ = self._totals.sum(1)
        return float(nis / values)

    def rejects_all(self) -> bool:
        """Whether the sequences fail the test when they are taken together."""
        return bool(_outside_bounds(self._by_sequence().sum(1), _SIGNIFICANCE / 2))

    def rejected_sequences(self) -> list[tuple[int, float]]:
        """The index and the mean NIS of each that fails it alone, with Bonferroni's correction."""
        nis, values, _ = self._totals
        rejected = _outside_bounds(self._by_sequence(), _SIGNIFICANCE / 2 / len(nis))
        return [(i, float(nis[i] / values[i])) for i in rejected.nonzero().flatten().tolist()]

    def _by_sequence(self) -> Tensor:
        nis, values, half_variance = self._totals
        # A wide prior predicts as many values as there are states with no surprise at all.
        surprising = (values - self._state_size * half_variance / values.clamp_min(1)).clamp_min(0)
        return torch.stack([nis, values, surprising, half_variance])


def _outside_bounds(totals: Tensor, significance: float) -> Tensor:
    """Whether the sum `nis` is too high for `most` values, or too low for `least`.

    It is taken as s·χ²(values / s), whose scale s gives `most` values the variance of the NIS.
    """
    nis, most, least, half_variance = totals
    scale = 2 * half_variance / most  # χ²(k) is a gamma distribution of shape k/2 and scale 2.
    above = torch.special.gammaincc(most / scale, nis / scale)
    below = torch.special.gammainc(least / scale, nis / scale)
    too_high = (nis > _NIS_FACTOR * most) & (above < significance / 2)
    return too_high | ((nis < least / _NIS_FACTOR) & (below < significance / 2))


class WhitenessTest:
    """A portmanteau test of the standardised innovations z, for each component of y.

    A lag counts the observed values of one component, so a slow sensor is judged like a fast one.
    """

    def __init__(self, sequences: int) -> None:
        self._sequences = sequences
        self._recent: Tensor | None = None
        # Of zₜ·zₜ₋ₖ for k = 0, ..., LAGS: the sums, and the sums of the squares. Each is (m, k).
        self._products = self._squares = torch.zeros((), dtype=torch.float64)

    def add(self, z: Tensor, indices: Tensor | slice) -> None:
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
        """(m,): how often white innovations would look as correlated."""
        statistic = (self.autocorrelation / self.standard_error).nan_to_num(0, 0, 0).square().sum(1)
        return torch.special.gammaincc(statistic.new_tensor(LAGS / 2), statistic / 2)


def _lagged(series: Tensor) -> Tensor:
    """Σ sₜ·sₜ₋ₖ over the batch and the time of (batch, m, time), as (m, LAGS + 1)."""
    steps = series.shape[-1]
    sums = [(series[..., k:] * series[..., : steps - k]).sum((0, 2)) for k in range(LAGS + 1)]
    return torch.stack(sums, -1)


class _Coverage:
    """How many standardised errors lie inside each central interval."""

    def __init__(self) -> None:
        self.values = self.steps = 0
        self._inside = [0] * len(LEVELS)

    def add(self, z: Tensor) -> None:
        self.values += int(z.isfinite().sum())
        self.steps += int(z.isfinite().any(-1).sum())
        for i, level in enumerate(LEVELS):
            self._inside[i] += int((z.abs() <= NormalDist().inv_cdf((1 + level) / 2)).sum())

    @property
    def fractions(self) -> list[float]:
        return [inside / self.values for inside in self._inside]

    @property
    def at_90(self) -> float:
        return self.fractions[LEVELS.index(0.9)]


def _standardised(
    space: Space, value: Tensor, mean: Tensor, variance: Tensor, scored: Tensor
) -> Tensor:
    """Errors in standard deviations. NaN for what is not scored, missing or known exactly."""
    z = space.difference(value, mean) / variance.sqrt()
    counts = scored.unsqueeze(-1) & space.observed(value) & z.isfinite()
    return z.where(counts, torch.nan).cpu().double()


def search_warnings(
    *,
    dtype: torch.dtype | None,
    finished: bool,
    is_maximum: bool,
    undetermined: Sequence[str],
    vanished: Sequence[str],
    maxima: Sequence[float],
) -> Iterator[str]:
    """On the search of `torchipf.fit`. `maxima` are the log-likelihoods that its starts reached.

    `dtype` is the type that it fell back on, or None if the model runs in float64.
    """
    if dtype is not None:
        yield (
            f"the model does not run in float64, so rounding in {dtype} limits the fit. "
            "Make its constants buffers, or float64"
        )
    if not finished:
        yield "the search was still climbing when it gave up. Raise max_evaluations"
    elif not is_maximum:
        yield (
            "the search stalled where the likelihood has no smooth maximum, so the standard errors "
            "are rough. Try more starts or more particles, and smooth any jump in the model"
        )
    if names := ", ".join(undetermined):
        yield f"the data do not determine {names}. Freeze some of these, or add data"
    if names := ", ".join(vanished):
        yield (
            f"{names} went to zero: the data are explained as well without. "
            "The other standard errors take that as known"
        )
    if lower := [value for value in maxima if value < max(maxima) - 1]:
        yield (
            f"{len(lower)} of {len(maxima)} starts ended lower, the nearest by "
            f"{max(maxima) - max(lower):.1f} nats, so a higher maximum may remain"
        )


@dataclass(frozen=True)
class TrainingRun:
    """What a run of `torchipf train` saw besides its validation losses, and what it could change.

    Attributes:
        losses: the mean training loss of each epoch, counted from 1.
        has_network_lr: whether its networks have a learning rate of their own.
        alternative: a command that would suit its model too.
    """

    losses: Mapping[int, float] = field(default_factory=dict)
    skipped_steps: int = 0
    back_offs: int = 0
    has_network_lr: bool = False
    alternative: str | None = None

    @property
    def rates(self) -> str:
        """With two rates, nothing shows which one is at fault."""
        return "optimizer.lr and schedule.network_lr" if self.has_network_lr else "optimizer.lr"

    def was_steady(self, validation: Mapping[int, float]) -> bool:
        """Whether nothing speaks against a higher rate: no step failed, and no loss rose."""
        return not self.skipped_steps and not _rose(validation) and not _rose(self.losses)

    def overfitted(self, validation: Mapping[int, float]) -> bool:
        """Whether the training loss fell steadily, and further after the best validation."""
        history = _history(self.losses)
        best = max(min(validation, key=lambda epoch: _or_infinite(validation[epoch])), 1)
        is_finite = all(map(math.isfinite, validation.values())) and not self.back_offs
        fell = best in self.losses and history[-1] < self.losses[best]
        return is_finite and fell and not _rose(self.losses)

    def to_try(self, *remedies: str) -> str:
        *others, last = filter(None, [*remedies, self.alternative])
        return f"Try {', '.join(others)}, or {last}" if others else f"Try {last}"


_UNKNOWN_RUN = TrainingRun()


def training_warnings(
    losses: Mapping[int, float],
    scores: Mapping[str, Mapping[str, float]],
    run: TrainingRun = _UNKNOWN_RUN,
) -> Iterator[str]:
    """On `torchipf train`: its validation losses by epoch, and test scores "before" and "after"."""
    history = _history(losses)
    if run.back_offs:
        yield (
            "training went back to earlier weights after steps that were not finite, and lost the "
            f"steps between. Try a lower {run.rates} from the start"
        )
    if _ended_worse(losses):
        kept = "the starting" if min(history) == history[0] else "an earlier epoch's"
        remedy = run.to_try(f"a lower {run.rates}", "a longer batches.window")
        if run.overfitted(losses):
            remedy = (
                "The training loss fell meanwhile, so the model fits what the validation data do "
                "not share. Try more data, fewer parameters, or a longer batches.window"
            )
        yield (
            f"training ended worse than it began: the validation loss went from {history[0]:.4g} "
            f"to {history[-1]:.4g}, so {kept} weights are kept. {remedy}"
        )
    elif _is_still_falling(losses):
        faster = f"a higher {run.rates}" if run.was_steady(losses) else ""
        yield (
            f"training was still improving: the last epoch took the validation loss from "
            f"{history[-2]:.4g} to {history[-1]:.4g}. "
            + run.to_try("more trainer.max_epochs", faster)
        )
    yield from _test_warnings(scores.get("before", {}), scores.get("after", {}))


def _test_warnings(before: Mapping[str, float], after: Mapping[str, float]) -> list[str]:
    worse = {
        name: f"{name} went from {before[name]:.4g} to {after[name]:.4g}"
        for name, least in (("loss", 1), ("rmse", 0))
        if name in before
        and name in after
        and _or_infinite(after[name]) - before[name] > _WORSE * max(abs(before[name]), least)
    }
    found = ", ".join(worse.values())
    return _advised(
        found and f"the model is worse on the test data than before training: {found}",
        "Train on more data, or on data more like the test's"
        if "loss" in worse
        else "Freeze what the observations cannot determine, such as the scale or the noise of a "
        "hidden state",
    )


def _or_infinite(loss: float) -> float:
    return math.inf if math.isnan(loss) else loss


def _history(losses: Mapping[int, float]) -> list[float]:
    return [_or_infinite(losses[epoch]) for epoch in sorted(losses)]


def _rose(losses: Mapping[int, float]) -> bool:
    """Whether it ever did so by a visible fraction of its whole range."""
    history = _history(losses)
    if not all(map(math.isfinite, history)):
        return True
    rises = (after - before for before, after in pairwise(history))
    return any(rise > _LAST_GAIN * (max(history) - min(history)) for rise in rises)


def looks_converged(losses: Mapping[int, float]) -> bool:
    """By the validation losses of the epochs, of which 0 is the start."""
    return not _ended_worse(losses) and not _is_still_falling(losses)


def _ended_worse(losses: Mapping[int, float]) -> bool:
    history = _history(losses)
    return 0 in losses and history[-1] > history[0]


def _is_still_falling(losses: Mapping[int, float]) -> bool:
    if len(losses) < 3:
        return False
    *earlier, last = _history(losses)
    return min(earlier) - last > max(_LAST_GAIN * (earlier[0] - last), 0)


def learning_rate_warnings(
    start: nn.Module,
    end: nn.Module,
    limit: float,
    own_limits: Mapping[nn.Parameter, float] | None = None,
    run: TrainingRun = _UNKNOWN_RUN,
) -> Iterator[str]:
    """Adam moves a parameter by about the learning rate at most, so their sum is its `limit`.

    One that went most of that way had not converged, even if a falling rate levelled the loss.
    `own_limits` are those of the weights of `end` that have the networks' rate.
    """
    own_limits = own_limits or {}
    held = {
        name: "schedule.network_lr" if new in own_limits else "optimizer.lr"
        for old, (name, new) in zip(start.parameters(), end.named_parameters(), strict=True)
        if ((new - old).abs() > _NEAR_LIMIT * own_limits.get(new, limit)).any()
    }
    if held:
        rates = " and ".join(sorted(set(held.values())))
        if run.has_network_lr and rates == "optimizer.lr":
            rates += " with schedule.network_lr set to what it was"
        yield (
            f"training was still improving: {', '.join(list(held)[:_MOST_NAMED])} moved about as "
            "far as the learning rate allows. "
            + run.to_try(f"a higher {rates}", "more trainer.max_epochs")
        )
