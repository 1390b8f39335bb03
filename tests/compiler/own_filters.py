"""Filters as a user would write them, outside the package."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchipf as ipf
from torchipf.filters import Evidence, KalmanBank, Summary, TensorGroup
from torchipf.linalg import Images


class CubatureBank(KalmanBank):
    def linearise(self, stage, function, belief, inputs, size):
        count = belief.root.shape[-1]
        anchor, values = stage.at_sigma_points(function, belief, count**0.5, inputs, size)
        return anchor, Images(values, count**0.5, lift=-1 / count)


class InflatedBank(ipf.UKFBank):
    """Widens each prediction by a learned factor."""

    def __init__(self, model, **options):
        super().__init__(model, **options)
        self.log_inflation = nn.Parameter(torch.tensor(0.1, dtype=model.prior_mean.dtype))

    def predict(self, belief, inputs=None):
        predicted = super().predict(belief, inputs)
        return ipf.Gaussian.from_root(predicted.mean, predicted.root * self.log_inflation.exp())


class IteratedEKF(ipf.EKFBank):
    def advance(self, state, y, inputs, generator):
        predicted = point = self.predict(state, inputs)
        for _ in range(8):
            point, _ = self.update(predicted, y, inputs, at=point)
        return point, point.evidence


@dataclass(frozen=True)
class Hypotheses(TensorGroup):
    first: ipf.Gaussian
    second: ipf.Gaussian
    log_odds: Tensor


class TwoModels(ipf.Filter):
    """Averages two banks by their evidence, which it forgets at a learned rate."""

    is_random = False

    def __init__(self, first, second, memory=2.0, **options):
        super().__init__(**options)
        self.banks = nn.ModuleList([first, second])
        self.memory = nn.Parameter(torch.tensor(memory, dtype=first.model.prior_mean.dtype))

    @property
    def model(self):
        return self.banks[0].model

    def start(self, prior, generator):
        first, second = (bank.start(prior, generator) for bank in self.banks)
        return Hypotheses(first, second, torch.zeros_like(prior.mean[:, 0]))

    def accept(self, state):
        return state

    def advance(self, state, y, inputs, generator):
        (first, a), (second, b) = (
            bank.step(belief, y, {k: u for k, u in inputs.items() if bank.model.view.takes(k)})
            for bank, belief in zip(self.banks, (state.first, state.second), strict=True)
        )
        before = self.memory.sigmoid() * state.log_odds
        log_likelihood = torch.logaddexp(
            nn.functional.logsigmoid(before) + a.log_likelihood,
            nn.functional.logsigmoid(-before) + b.log_likelihood,
        )
        forecast = _mixed(
            before,
            (a.predicted_observation, a.predicted_observation_variance),
            (b.predicted_observation, b.predicted_observation_variance),
        )
        evidence = Evidence(log_likelihood, *forecast, torch.lerp(b.nis, a.nis, before.sigmoid()))
        state = Hypotheses(first, second, before + a.log_likelihood - b.log_likelihood)
        return state, evidence.adding(first_fits_better=a.log_likelihood > b.log_likelihood)

    def summarise(self, state, covariance):
        pairs = [(each.mean, each.variance) for each in (state.first, state.second)]
        summary = Summary(*_mixed(state.log_odds, *pairs), None, None)
        return summary.adding(probability=state.log_odds.sigmoid())

    def smooth_back(self, filtered, later, inputs, generator):
        first = self.banks[0].smooth_back(filtered.first, later.first, inputs, generator)
        second = self.banks[1].smooth_back(filtered.second, later.second, inputs, generator)
        return Hypotheses(first, second, later.log_odds)


def _mixed(log_odds, first, second):
    weight = log_odds.sigmoid().unsqueeze(-1)
    spread = weight * (1 - weight) * (first[0] - second[0]).square()
    return torch.lerp(second[0], first[0], weight), torch.lerp(second[1], first[1], weight) + spread


class ByCovariance(ipf.UKFBank):
    def advance(self, state, y, inputs, generator):
        posterior, evidence = super().advance(state, y, inputs, generator)
        return ipf.Gaussian(posterior.mean, 1.5 * posterior.covariance), evidence
