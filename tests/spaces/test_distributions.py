"""A distribution in place of a function and a noise, against quadrature on a grid."""

import math

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Cauchy, Laplace, Normal, Poisson
from torch.testing import assert_close

import torchipf as ipf
from tests.spaces.routes import assert_routes_agree
from torchipf import spaces

NAN = math.nan
LAWS = {
    "counts": (lambda x: Poisson(x.exp()), [0, 0, 7, NAN, 1, 0]),
    "yes or no": (lambda x: Bernoulli(logits=3 * x), [1, 1, 0, NAN, 0, 1]),
    "volatility": (lambda x: Normal(0.0, (x / 2).exp()), [0.1, -3, 2.5, NAN, 0.05, -0.4]),
}
SAMPLERS = {
    "default": lambda model, count: ipf.ImplicitParticleFilter(ipf.UKFBank(model), count),
    "bootstrap": lambda model, count: ipf.BootstrapParticleFilter(model, 10 * count),
    "epf": lambda model, count: ipf.KalmanProposalFilter(ipf.EKFBank(model), count),
}


def drifting(distribution, dynamics=lambda x: 0.9 * x, noise=(0.3,), **options):
    return ipf.StateSpaceModel(
        dynamics, distribution, noise, None, ipf.Gaussian([0], [1]), **options
    ).double()


def rows(values):
    return torch.tensor(values, dtype=torch.float64).view(1, -1, 1)


def quadrature(transition, distribution, y):
    """The means, the variances and the log-likelihood."""
    grid = torch.linspace(-8, 8, 801, dtype=torch.float64)
    kernel = transition(grid.unsqueeze(-1)).log_prob(grid).softmax(-1)
    mass, moments, total = (-grid.square() / 2).softmax(0), [], 0
    for value in y.flatten():
        mass = mass @ kernel
        if not value.isnan():
            mass = mass * distribution(grid).log_prob(value).exp()
            mass, total = mass / mass.sum(), total + mass.sum().log()
        moments.append(torch.stack([mass @ grid, mass @ grid.square() - (mass @ grid) ** 2]))
    return *torch.stack(moments).T, total


def assert_matches(filter, exact, y):
    filter.fuse = False
    result = filter(y)
    assert_close(result.mean.flatten(), exact[0], atol=0.04, rtol=0)
    assert_close(result.variance.flatten(), exact[1], atol=0, rtol=0.1)
    assert_close(result.log_likelihood.sum(), exact[2], atol=0.1, rtol=0)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", LAWS)
def test_particles_match_quadrature(name, sampler):
    distribution, y = LAWS[name][0], rows(LAWS[name][1])
    exact = quadrature(lambda x: Normal(0.9 * x, 0.3**0.5), distribution, y)
    assert_matches(SAMPLERS[sampler](drifting(distribution), 20_000), exact, y)


@pytest.mark.parametrize("sampler", ["default", "bootstrap"])
def test_the_dynamics_may_be_a_distribution(sampler):
    def jump(x):
        return Laplace(0.9 * x, 0.4)

    def read(x):
        return Normal(x, 0.5)

    y = rows([0.2, 2.0, NAN, 1.5, 0.0])
    assert_matches(
        SAMPLERS[sampler](drifting(read, jump, None), 20_000), quadrature(jump, read, y), y
    )


def test_the_banks_use_the_conditional_moments():
    model, y = drifting(LAWS["counts"][0], lambda x: 0 * x, [0.1]), rows([3])
    extended, unscented = ipf.EKFBank(model)(y), ipf.UKFBank(model)(y)
    assert extended.predicted_observation_variance.item() == pytest.approx(1.1)
    assert extended.mean.item() == pytest.approx(0.1 / 1.1 * 2)
    rate = math.exp(0.05)  # The variance is E λ + Var λ, of a log-normal λ.
    assert unscented.predicted_observation.item() == pytest.approx(rate, rel=1e-4)
    spread = unscented.predicted_observation_variance.item()
    assert spread == pytest.approx(rate + rate**2 * math.expm1(0.1), rel=0.01)


@pytest.mark.parametrize("make", [ipf.UKFBank, ipf.EKFBank, lambda m: SAMPLERS["default"](m, 10)])
def test_a_gaussian_distribution_is_its_additive_form(make):
    distribution = drifting(lambda x: Normal(x.sin(), 0.5), lambda x: Normal(0.9 * x, 0.5), None)
    added = ipf.StateSpaceModel(lambda x: 0.9 * x, torch.sin, [0.25], [0.25], distribution.prior)
    y = rows([0.3, NAN, -0.5])
    found, expected = (
        make(m)(y, generator=torch.Generator().manual_seed(0)) for m in (distribution, added)
    )
    assert_close(found.mean, expected.mean)
    assert_close(found.log_likelihood, expected.log_likelihood)


def test_the_default_filters_gradient_matches_quadrature():
    gain = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    y = rows(LAWS["counts"][1])

    def distribution(x):
        return Poisson((gain * x).exp())

    exact = quadrature(lambda x: Normal(0.9 * x, 0.3**0.5), distribution, y)[2]
    filter = SAMPLERS["default"](drifting(distribution), 20_000)
    filter.fuse = False
    found, expected = (
        torch.autograd.grad(v, gain) for v in (filter(y).log_likelihood.sum(), exact)
    )
    assert_close(found, expected, atol=0.1, rtol=0)


def test_the_classes_of_a_categorical_distribution_have_moments():
    model = drifting(lambda x: Categorical((0 * x).unsqueeze(-1) + x.new_tensor([0.5, 0, 0.5])))
    result = ipf.UKFBank(model)(rows([2]))
    forecast = result.predicted_observation.item(), result.predicted_observation_variance.item()
    assert forecast == pytest.approx((1, 1))


def test_a_simulation_draws_from_the_distribution():
    model = drifting(lambda x: Poisson(0 * x + 2.0))
    y = ipf.simulate(model, 2, 5000).observations
    assert torch.equal(y, y.round())
    assert (y.mean().item(), y.var().item()) == pytest.approx((2, 2), abs=0.12)


def test_a_normal_distribution_of_an_angle_wraps():
    model = drifting(lambda x: Normal(0 * x + 3.1, 0.1), observation_space=spaces.Angle())
    expected = Normal(3.1, 0.1).log_prob(torch.tensor(math.tau - 3.1)).item()
    for filter in (ipf.UKFBank(model), ipf.BootstrapParticleFilter(model, 5)):
        assert filter(rows([-3.1])).log_likelihood.item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (lambda x: x, "observation returned a Tensor, but with None as its noise"),
        (lambda x: Poisson(x[..., 0].exp()), "Keep the last dimension"),
        (lambda x: Poisson(x.exp().expand(-1, 2)), "but y has 1 components"),
        (lambda x: Cauchy(x, 1.0), "UKFBank uses the mean and variance of observation"),
    ],
)
def test_a_faulty_distribution_is_named(distribution, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ipf.UKFBank(drifting(distribution))(rows([1]))


def test_a_distribution_takes_no_noise_and_no_curved_space():
    model = drifting(LAWS["counts"][0])
    model.observation_noise = [1.0]
    with pytest.raises(TypeError, match="returned a distribution, so its noise must be None"):
        ipf.UKFBank(model)(rows([1]))
    with pytest.raises(ValueError, match=r"do not live on SO3\(\)"):
        drifting(LAWS["counts"][0], observation_space=spaces.SO3())


@pytest.mark.parametrize("name", ["yes or no", "volatility"])
def test_a_distribution_can_be_compiled(name):
    filter = ipf.BootstrapParticleFilter(drifting(LAWS[name][0]), 8, fuse=True)
    assert filter.explain(rows(LAWS[name][1])).startswith("fused")


@pytest.mark.slow
def test_compiled_counts_are_the_eager_ones():
    model = drifting(LAWS["counts"][0], noise=ipf.DiagonalNoise([0.3]))
    assert_routes_agree(SAMPLERS["default"](model, 8), rows(LAWS["counts"][1]))
