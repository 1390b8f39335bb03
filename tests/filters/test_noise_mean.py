"""A noise's mean that depends on the state is part of the function that it is added to."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import column, every_filter, only, seeded
from tests.filters.samplers import each, scalar

MOMENTS = only("ukf", "ekf", "ukf_ipf", "ekf_ipf", "enkf", "local_enkf", count=30)
SMOOTHERS = only("ukf", "ekf", "ukf_ipf", "ekf_ipf")
FIELDS = ("mean", "variance", "log_likelihood", "predicted_observation", "nis")


def nothing(x):
    return 0 * x


def counts(rate, *, in_h):
    if in_h:
        return scalar(lambda x: 0.9 * x, rate, [0.09], lambda x: rate(x).unsqueeze(-1))
    return scalar(lambda x: 0.9 * x, nothing, [0.09], lambda x: Poisson(rate(x)))


def assert_same(result, expected):
    for field in FIELDS:
        assert_close(getattr(result, field), getattr(expected, field))


@each(MOMENTS)
def test_counts_give_the_estimate_of_the_model_with_the_rate_in_h(make):
    models = (counts(lambda x: (2 + x).exp(), in_h=in_h) for in_h in (False, True))
    assert_same(*(make(model)(column(20, 15), generator=seeded()) for model in models))


def test_a_sigma_point_may_give_a_negative_rate():
    models = (counts(lambda x: 1 + x, in_h=in_h) for in_h in (False, True))
    validates = Poisson._validate_args
    assert_same(*(ipf.UKFBank(model)(column(20, 15)) for model in models))
    assert Poisson._validate_args == validates


def test_one_count_by_arithmetic():
    rate, P = math.exp(2), 0.81 + 0.09
    filter = ipf.EKFBank(counts(lambda x: (2 + x).exp(), in_h=False))
    _, estimate = filter.step(filter.initial_state(1), column(20)[:, 0])
    assert estimate.mean.item() == pytest.approx(P * (20 - rate) / (rate * P + 1))


@each(every_filter(4000))
def test_a_linear_model_written_in_its_noises(make):
    model = scalar(nothing, nothing, lambda x: Normal(x / 2, 1.0), lambda x: Normal(x, 1.0))
    result = make(model)(column(2))
    assert result.mean.item() == pytest.approx(2 * 1.25 / 2.25, abs=0.08)
    assert result.variance.item() == pytest.approx(1.25 / 2.25, abs=0.08)


@each(only("epf", "upf", "carrying_upf", "iterative"))
def test_a_proposal_is_guided_by_the_mean(make):
    written = scalar(observation=nothing, r=lambda x: Normal(x, 0.125))
    plain = scalar(r=[0.125**2])
    assert_same(*(make(model)(column(2, 1), generator=seeded()) for model in (written, plain)))


@each(SMOOTHERS)
def test_smoothing_forecasting_and_the_gradient(make):
    a = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)

    def run(model):
        result = make(model).smooth(column(1, 2, 0.5), generator=seeded())
        ahead = make(model).forecast(result.state, 2, generator=seeded())
        slope = torch.autograd.grad(result.log_likelihood.sum(), a)
        return result.mean, result.variance, ahead.mean, ahead.variance, slope

    in_noise = scalar(nothing, q=lambda x: Normal(a * x.sin(), 0.5))
    assert_close(run(in_noise), run(scalar(lambda x: a * x.sin(), q=[0.25])))


def test_a_supplied_jacobian_gains_the_slope_of_the_mean():
    def half(x):
        return x / 2

    half.jacobian = lambda x: x.new_full((1, 1), 0.5)
    result = ipf.EKFBank(scalar(observation=half, r=lambda x: Normal(x / 2, 1.0)))(column(3))
    assert result.mean.item() == pytest.approx(2)


@each(only("ukf", "ekf"))
def test_a_mean_that_ignores_the_state_is_read_at_the_belief_alone(make):
    counts = []

    def noise(x):
        counts.append(len(x))
        # At a negative sigma point this would raise.
        return MultivariateNormal(torch.ones_like(x), x.unsqueeze(-1))

    filter = make(scalar(r=noise, prior=ipf.Gaussian([1.0], [1.0])))
    assert filter(column(5)).mean.item() == pytest.approx(1 + 2 / 3 * (5 - 1 - 1))
    filter.step(filter.initial_state(1).to(torch.float64), column(5)[:, 0])
    counts.clear()
    filter.step(filter.initial_state(1).to(torch.float64), column(5)[:, 0])
    assert counts == [1]


def test_a_mean_that_steps_far_from_the_start_is_seen():
    def stair(x):
        result = torch.zeros_like(x)
        result[:, 0] = x[:, 0] > 2
        return result

    in_noise = scalar(observation=nothing, r=lambda x: Normal(stair(x), 1.0))
    y = column(3, 2)
    assert_same(ipf.UKFBank(in_noise)(y), ipf.UKFBank(scalar(observation=stair))(y))


def test_a_mean_through_numpy_serves_a_ukf_and_is_recompiled_by_an_ekf():
    model = scalar(observation=nothing, r=lambda x: Normal(torch.from_numpy(x.numpy() + 0), 1.0))
    assert ipf.UKFBank(model)(column(3)).mean.item() == pytest.approx(2)
    with pytest.raises(ValueError, match="the mean of observation_noise leaves torch"):
        ipf.EKFBank(model)(column(3))
