"""Noise that a function takes as its second argument."""

import math

import pytest
import torch
from torch.distributions import Uniform
from torch.testing import assert_close

import torchipf as ipf
from tests.spaces.examples import FILTERS

BANKS = pytest.mark.parametrize("bank", [ipf.UKFBank, ipf.EKFBank])
A = torch.tensor([[0.9, 0.3], [-0.2, 0.8]], dtype=torch.float64)
PRIOR = ipf.Gaussian(torch.tensor([1.0, -1.0]).double(), [1.0, 2.0])


def scalar(dynamics, noise, observation=lambda x: x, observation_noise=(1.0,)):
    prior = ipf.Gaussian([2.0], [0.0])
    return ipf.StateSpaceModel(dynamics, observation, noise, observation_noise, prior).double()


@BANKS
@pytest.mark.parametrize("count", [1, 2, 5])
def test_on_a_linear_model_it_is_the_additive_form(bank, count):
    G, H = torch.randn(2, count).double(), torch.randn(2, 3).double()
    Q, R = ipf.FullNoise(torch.eye(count) + 0.5).double(), ipf.DiagonalNoise([1, 2, 3]).double()
    inside = ipf.StateSpaceModel(
        lambda x, w, push: x @ A.T + w @ G.T + push,
        lambda x, v: x + v @ H.T,
        ipf.NonAdditive(Q),
        ipf.NonAdditive(R),
        PRIOR,
    )
    added = ipf.StateSpaceModel(
        lambda x, push: x @ A.T + push,
        lambda x: x,
        lambda x: G @ Q.covariance @ G.T,
        lambda x: H @ R.covariance @ H.T,
        PRIOR,
    )
    y, inputs = torch.randn(2, 5, 2).double(), {"push": torch.randn(2, 5, 2)}
    y[0, 1, 0] = y[1, 2] = torch.nan

    def outcome(model):
        filtered, smoothed = bank(model)(y, inputs), bank(model).smooth(y, inputs)
        total = filtered.log_likelihood.sum()
        slopes = torch.autograd.grad(total, [*Q.parameters(), *R.parameters()])
        return filtered.mean, filtered.variance, total, smoothed.mean, smoothed.variance, slopes

    assert_close(outcome(inside), outcome(added), atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["ukf", "uipf", "bootstrap", "enkf"])
def test_a_squared_noise_shifts_the_mean(name):
    model = scalar(lambda x, w: x + w * w, ipf.NonAdditive([0.5]))
    result = FILTERS[name](model)(torch.full((40, 1, 1), math.nan))
    assert result.mean.mean().item() == pytest.approx(2.5, abs=0.04)
    assert result.variance.mean().item() == pytest.approx(2 * 0.5**2, rel=0.15)


@BANKS
@pytest.mark.parametrize(
    "noise", [Uniform(0.0, 3.0), lambda x: Uniform(0 * x, x + 1)], ids=["constant", "varying"]
)
def test_a_distribution_brings_its_mean(bank, noise):
    result = bank(scalar(lambda x, w: x * w, ipf.NonAdditive(noise)))(
        torch.full((1, 1, 1), math.nan)
    )
    assert (result.mean.item(), result.variance.item()) == pytest.approx((3, 4 * 9 / 12))


def test_a_simulation_draws_both_noises():
    noise = ipf.NonAdditive([0.01])
    model = scalar(lambda x, w: x * w.exp(), noise, lambda x, v: x * (1 + v), noise)
    x, y = ipf.simulate(model, 1, 10_000)
    assert (x.log().var().item(), (y / x).var().item()) == pytest.approx((0.01, 0.01), rel=0.06)


def test_a_function_without_room_for_the_noise_is_recompiled():
    with pytest.raises(TypeError, match="dynamics must take the noise as its second positional"):
        ipf.simulate(scalar(lambda x: x, ipf.NonAdditive([1.0])), 1)


@pytest.mark.parametrize("name", ["upf", "iipf"])
def test_a_filter_that_needs_a_density_says_so(name):
    filter = FILTERS[name](scalar(lambda x, w: x + w, ipf.NonAdditive([1.0])))
    with pytest.raises(ValueError, match=f"{type(filter).__name__} needs the density.*NonAdditive"):
        filter(torch.zeros(1, 1, 1))
