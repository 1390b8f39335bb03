"""Smoothers and forecasts."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import NAN, Linear, column, pendulum, scalar, seeded, with_gaps


@pytest.mark.slow
def test_smoothers_equal_the_linear_rts_smoother(exact, both_paths):
    linear, y = Linear.random(1, 4, 2), with_gaps(2, 10, 2)
    result = exact(linear.model()).smooth(y, lengths=[10, 6], return_covariance=True)
    for sequence, length in enumerate((10, 6)):
        actual = result.mean[sequence, :length], result.covariance[sequence, :length]
        assert_close(actual, linear.smooth(y[sequence, :length]), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("P", [np.eye(2), np.diag([1.0, 0.0]), np.zeros((2, 2))])
def test_smoothing_without_process_noise(exact, P):
    linear, y = Linear.constant_velocity(P, np.zeros((2, 2)), 1), with_gaps(1, 6, 1)
    result = exact(linear.model()).smooth(y, return_covariance=True)
    assert_close((result.mean[0], result.covariance[0]), linear.smooth(y[0]))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [None, 0.1, 0.9])
def test_the_particle_smoother_converges_to_rts(alpha):
    linear, y = Linear.random(2, 2, 1), with_gaps(1, 6, 1)
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(linear.model()), 500, alpha=alpha)
    result, (mean, covariance) = filter.smooth(y.expand(16, -1, -1)), linear.smooth(y[0])
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    assert ((result.mean.mean(0) - mean).abs() < 0.08 * variance.sqrt()).all()
    assert_close(result.variance.mean(0), variance, rtol=0.08, atol=0)


def test_hindsight_settles_the_sign_in_the_growth_model():
    model, inputs = ipf.systems.growth(), {"t": torch.arange(1.0, 41).view(1, -1, 1)}
    x, y = ipf.simulate(model, 40, 30, inputs=inputs)
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 60)
    filtered, smoothed = (run(y, inputs).mean for run in (filter, filter.smooth))
    assert (smoothed - x).square().mean() < 0.5 * (filtered - x).square().mean()


def test_smoothing_uses_the_inputs_of_the_next_time_step(exact):
    model = scalar(dynamics=lambda x, u: x + u, process_noise=[0.0], observation_noise=[1e-6])
    result = exact(model).smooth(column(NAN, NAN, 13), {"u": column(0, 10, 1)})
    assert_close(result.mean, column(2, 12, 13), rtol=1e-4, atol=0)


def test_a_forecast_adds_q_at_every_step(exact):
    filter = exact(scalar(dynamics=lambda x, u: x + u))
    state = filter(column(1.0), {"u": column(0)}).state
    result = filter.forecast(state, 3, {"u": column(1, 0, 1)})
    assert_close(result.mean, column(1, 1, 2) + 2 / 3)
    assert_close(result.variance, column(1, 2, 3) + 2 / 3, rtol=1e-5, atol=0)
    assert_close(result.predicted_observation_variance, result.variance + 1, rtol=1e-5, atol=0)
    assert not result.log_likelihood.any()


def test_smoothing_and_forecasting_are_differentiable(exact):
    y = ipf.simulate(pendulum(), 3).observations

    def run(y, variances):
        filter = exact(pendulum(process_noise=variances))
        smoothed = filter.smooth(y, generator=seeded(0))
        ahead = filter.forecast(smoothed.state, 2, generator=seeded(0))
        return smoothed.mean, smoothed.variance, ahead.mean, ahead.predicted_observation_variance

    variances = torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(run, (y.requires_grad_(), variances), fast_mode=True)


def test_the_particle_smoother_converges_under_singular_noise():
    linear, y = Linear.constant_velocity(np.eye(2), [[0.25, 0.5], [0.5, 1]], 1), with_gaps(1, 5, 1)
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(linear.model()), 500, alpha=1)
    assert_close(
        filter.smooth(y.expand(16, -1, -1)).mean.mean(0), linear.smooth(y[0])[0], atol=0.1, rtol=0
    )
