"""With many points, the samplers reach the Kalman filter and grid quadrature."""

import pytest
import torch
from pytest import approx
from torch.distributions import Cauchy, Laplace, Normal, StudentT, Uniform

import torchipf as ipf
from tests.filters.samplers import (
    ALL,
    GUIDED,
    WEIGHTED,
    each,
    kalman,
    quadrature,
    random_linear,
    scalar,
)
from tests.textbook import column


def conserving(model, count):
    return ipf.ImplicitParticleFilter(ipf.UKFBank(model), count, alpha=0.9)


@pytest.mark.slow
@each({**WEIGHTED, "enkf": ipf.EnsembleKalmanFilter, "conserving": conserving})
def test_dense_linear_model_with_gaps_gives_the_kalman_answer(make):
    model, matrices = random_linear()
    y = ipf.simulate(model, 5).observations
    y[0, 1, 0] = y[0, 3] = torch.nan
    mean, covariance, likelihood = kalman(*matrices, y[0])
    out = make(model, 20_000)(y, return_covariance=True)
    assert out.log_likelihood.sum() == approx(likelihood.item(), abs=0.05)
    assert out.mean[0, -1] == approx(mean, abs=0.04)
    assert out.covariance[0, -1] == approx(covariance, abs=0.05)


@each(WEIGHTED)
def test_likelihood_is_unbiased_with_four_particles(make):
    out = make(scalar(), 4)(column(1, 1).expand(10_000, -1, -1))
    assert out.log_likelihood.sum(1).exp().mean().log() == approx(-3.065098, abs=0.03)


@each(WEIGHTED)
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_likelihood_does_not_depend_on_when_it_resamples(make, threshold):
    out = make(scalar(), 10_000, resample_threshold=threshold)(column(1, 1))
    assert out.log_likelihood.sum() == approx(-3.0651, abs=0.05)


@each(ALL)
def test_random_walk_moments_and_forecasts(make):
    out = make(scalar(), 20_000)(column(1, 1))
    assert out.mean.flatten() == approx([2 / 3, 0.875], abs=0.03)
    assert out.variance.flatten() == approx([2 / 3, 0.625], abs=0.03)
    assert out.predicted_observation.flatten() == approx([0, 2 / 3], abs=0.04)
    assert out.predicted_observation_variance.flatten() == approx([3, 8 / 3], abs=0.08)
    assert out.nis.flatten() == approx([1 / 3, 1 / 24], abs=0.03)


def halve(x):
    return 0.5 * x + 0.5


def cubic(x):
    return x + 0.3 * x**3


def agrees_with_quadrature(make, h, process, observation, ys, count=20_000):
    out = make(scalar(halve, h, process, observation), count)(column(*ys))
    found = out.mean[0, -1, 0], out.variance[0, -1, 0], out.log_likelihood.sum()
    mean, variance, likelihood = quadrature(halve, h, process, observation, ys)
    assert found[0] == approx(mean, abs=0.03)
    assert found[1] == approx(variance, rel=0.08)
    assert found[2] == approx(likelihood, abs=0.05)


@each(WEIGHTED)
def test_cubic_observation_matches_quadrature(make):
    agrees_with_quadrature(make, cubic, Normal(0.0, 0.7), Normal(0.0, 0.7), [1.5, -0.5, 2.0])


@each(WEIGHTED)
def test_biased_and_heavy_tailed_noise_matches_quadrature(make):
    agrees_with_quadrature(make, cubic, Laplace(0.3, 0.5), StudentT(5.0, -0.4, 0.7), [1.0, 0.5])


@each({name: make for name, make in WEIGHTED.items() if name != "iterative"})
def test_uniform_noise_matches_quadrature(make):
    noise = Uniform(-1.5, 1.5, validate_args=False)
    agrees_with_quadrature(make, cubic, noise, noise, [1.0, 0.5])


def test_bootstrap_needs_no_moments():
    noise = Cauchy(0.0, 0.5)
    case = cubic, Normal(0.0, 0.7), noise, [1.0, 6.0]
    agrees_with_quadrature(ipf.BootstrapParticleFilter, *case, count=1_000_000)
    out = ipf.BootstrapParticleFilter(scalar(r=noise), 100)(column(1))
    assert out.predicted_observation.isfinite().all()
    assert out.predicted_observation_variance.isposinf().all()


@each(GUIDED)
def test_a_sharp_observation_leaves_many_more_particles_than_the_bootstrap(make):
    model, y = scalar(r=[1e-4]), column(1)
    assert make(model, 1000)(y).ess > 20 * ipf.BootstrapParticleFilter(model, 1000)(y).ess


@each(ALL)
def test_mean_gradient_is_the_kalman_gradient(make):
    r, y = torch.ones(1, requires_grad=True), column(2, -1, 3)
    one = torch.eye(1)
    (exact,) = torch.autograd.grad(kalman(one, one, one, r[None], 0 * one[0], one, y[0])[2], r)
    total = make(scalar(r=r), 2000)(y.expand(8, -1, -1)).log_likelihood.sum()
    assert torch.autograd.grad(total / 8, r)[0].item() == approx(exact.item(), rel=0.06)
