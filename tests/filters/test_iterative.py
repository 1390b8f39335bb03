import math

import pytest
import torch
from pytest import approx
from torch.distributions import Normal, Uniform

import torchipf as ipf
from tests.filters.samplers import kalman, quadrature, random_linear, scalar
from tests.textbook import column


def from_point(model, point):
    """The model with every particle starting at one point, so that they share one F."""
    model.prior = ipf.Gaussian(point, torch.zeros_like(point))
    return model


@pytest.mark.parametrize("alpha", [1.0, 0.05])
def test_on_a_linear_model_the_map_is_the_kalman_update(alpha):
    model, (F, H, Q, R, start, P) = random_linear()
    y = torch.randn(1, 1, 2).double()
    mean, covariance, likelihood = kalman(F, H, Q, R, start, 0 * P, y[0])
    tracker = ipf.IterativeImplicitFilter(from_point(model, start), 5000, alpha=alpha)
    out = tracker(y, return_covariance=True)
    assert out.ess.item() == approx(5000)
    assert out.log_likelihood.item() == approx(likelihood.item(), abs=1e-8)
    assert out.mean[0, 0] == approx(mean, abs=0.05 * math.sqrt(alpha))
    assert out.covariance[0, 0] == approx(alpha * covariance, abs=0.06 * alpha)


def cubic(x):
    return x + 0.3 * x**3


def test_particles_solve_the_implicit_equation():
    def F(x):
        return ((6 - cubic(x)).square() + x.square()).sum(-1) / 2

    ones = torch.ones(3).double()
    model = scalar(observation=cubic, q=ones, r=ones, prior=ipf.Gaussian(0 * ones, 0 * ones))
    x = ipf.IterativeImplicitFilter(model, 10_000)(6 * ones[None, None]).state.members.mean[0]
    least = F(torch.linspace(0, 4, 40_001).double()[:, None] * ones).min()
    # 2(F − min F) = |ξ|², which is χ² with 3 degrees of freedom.
    squares = 2 * (F(x) - least)
    assert squares.min() >= 0
    assert squares.mean() == approx(3, abs=0.1)
    assert squares.median() == approx(2.366, abs=0.1)


@pytest.mark.slow
def test_the_jacobian_is_right_in_several_dimensions():
    ones, noise = torch.ones(3), Normal(0.0, 1.0)
    model = scalar(observation=cubic, q=ones, r=ones, prior=ipf.Gaussian(0 * ones, ones))
    ys = [4.0, -1.0, 0.3]
    parts = [quadrature(torch.clone, cubic, noise, noise, [y]) for y in ys]
    means, variances, likelihoods = zip(*parts, strict=True)
    out = ipf.IterativeImplicitFilter(model, 200_000)(torch.tensor([[ys]]))
    assert out.mean.flatten() == approx(means, abs=0.02)
    assert out.variance.flatten() == approx(variances, rel=0.05)
    assert out.log_likelihood.item() == approx(sum(likelihoods), abs=0.03)


@pytest.mark.parametrize("iterations", [1, 5])
def test_weights_stay_exact_with_two_minima_or_an_early_stop(iterations):
    def f(x):
        return x / 2 + 0.3

    noise = Normal(0.0, 1.0)
    mean, variance, likelihood = quadrature(f, torch.square, noise, noise, [2.0])
    tracker = ipf.IterativeImplicitFilter(scalar(f, torch.square), 100_000, iterations=iterations)
    out = tracker(column(2))
    assert out.mean.item() == approx(mean, abs=0.04)
    assert out.variance.item() == approx(variance, rel=0.05)
    assert out.log_likelihood.item() == approx(likelihood, abs=0.03)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="process_noise is a Uniform"):
        ipf.IterativeImplicitFilter(scalar(q=Uniform(-1.0, 1.0)), 5)(column(1))
    with pytest.raises(ValueError, match="alpha is 0"):
        ipf.IterativeImplicitFilter(scalar(), 5, alpha=0)
    with pytest.raises(ValueError, match="iterations is 0"):
        ipf.IterativeImplicitFilter(scalar(), 5, iterations=0)
    with pytest.raises(TypeError, match="model is a UKFBank"):
        ipf.IterativeImplicitFilter(ipf.UKFBank(scalar()), 5)


def test_an_observation_through_numpy_is_recompiled_even_with_a_jacobian():
    def h(x):
        return torch.from_numpy(x.detach().numpy() * 2)

    h.jacobian = lambda x: torch.full((1, 1), 2.0)
    with pytest.raises(ValueError, match="observation leaves torch"):
        ipf.IterativeImplicitFilter(scalar(observation=h), 5)(column(1))
