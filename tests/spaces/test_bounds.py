"""States with limits."""

import math

import pytest
import torch
from scipy.stats import truncnorm
from torch.testing import assert_close

import torchipf as ipf
from tests.spaces.examples import FILTERS, reactor
from tests.spaces.routes import assert_routes_agree
from torchipf import evaluation, spaces

BANKS = pytest.mark.parametrize("bank", [ipf.UKFBank, ipf.EKFBank])
UNIT, POSITIVE = spaces.Interval(0, 1), spaces.Interval(0, math.inf)


def level(dynamics=lambda x: x, noise=0.0, mean=0.9, variance=0.04, observation=lambda x: x):
    prior = ipf.Gaussian([mean], [variance])
    model = ipf.StateSpaceModel(dynamics, observation, [noise], [0.01], prior, state_space=UNIT)
    return model.double()


def within_unit(mean, deviation):
    return truncnorm(-mean / deviation, (1 - mean) / deviation, mean, deviation)


def reactions(count, steps):
    return ipf.simulate(reactor(), steps, count, prior=ipf.Gaussian([3, 1], [0, 0]), fuse=False)


@BANKS
def test_the_reactor_stays_positive_and_converges(bank):
    x, y = reactions(30, 100)
    plain = ipf.EKFBank(reactor(), fuse=False)(y[:, :10])
    assert (plain.mean.amin((1, 2)) < 0).all()
    result = bank(reactor(state_space=spaces.Product(POSITIVE, POSITIVE)), fuse=False)(y)
    assert result.mean.min() > 0
    assert (result.mean - x)[:, -1].abs().max() < 0.06
    assert 0.5 < evaluation.nees(result, x) < 1.5


@pytest.mark.parametrize("name", FILTERS)
def test_no_function_and_no_estimate_leaves_the_interval(name):
    seen = []

    def watched(x):
        seen.append(x.detach().flatten().clone())
        return x + 0.2

    model = level(watched, 0.05, 1.0, 9.0, watched)
    y = torch.tensor([3.0, 1.2, math.nan, 0.0, 0.2], dtype=torch.float64).view(1, -1, 1)
    filter = FILTERS[name](model)
    result = filter.smooth(y) if name in ("ukf", "ekf", "uipf") else filter(y)
    states = ipf.simulate(model, 5, 10).states
    values = torch.cat([*seen, result.mean.flatten(), states.flatten()])
    assert values.min() >= 0 and values.max() <= 1


@pytest.mark.parametrize(("name", "tolerance"), [("ukf", 1e-6), ("bootstrap", 0.03)])
@pytest.mark.parametrize("deviation", [0.2, 100.0])
def test_a_prior_is_cut_off(name, tolerance, deviation):
    y = torch.full((20, 1, 1), math.nan, dtype=torch.float64)
    result = FILTERS[name](level(variance=deviation**2))(y)
    moments = result.mean.mean().item(), result.variance.mean().item()
    assert moments == pytest.approx(within_unit(0.9, deviation).stats(), rel=max(tolerance, 1e-3))


@BANKS
@pytest.mark.parametrize("reading", [0.5, 0.98, 1.0, 1.02])
def test_a_limit_counts_once_however_many_time_steps_pass(bank, reading):
    y = torch.full((1, 60, 1), reading, dtype=torch.float64)
    y[:, 40:] = torch.nan
    precision = 1 / 0.04 + 40 / 0.01
    exact = within_unit((0.9 / 0.04 + 40 * reading / 0.01) / precision, precision**-0.5)
    result = bank(level(), fuse=False)(y)
    assert abs(result.mean[0, -1].item() - exact.mean()) < 0.2 * exact.std()
    assert result.variance[0, -1].sqrt().item() == pytest.approx(exact.std(), rel=0.13)


@BANKS
def test_a_state_that_is_pushed_against_a_limit_stays_honest_and_leaves_it_at_once(bank):
    model = level(lambda x, flow: x + flow, 1e-4)
    flow = {"flow": torch.tensor([0.01] * 40 + [0.0] * 20 + [-0.02] * 20).view(1, -1, 1)}
    x, y = ipf.simulate(model, 80, 200, inputs=flow, fuse=False)
    result = bank(model, fuse=False)(y, flow)
    assert evaluation.coverage(result, x, dim=(0, 2)).min() > 0.78
    assert 0.6 < evaluation.nees(result, x) < 1.3


@BANKS
def test_far_from_the_limits_nothing_changes(bank):
    bounded, y = level(noise=1e-5, mean=0.5, variance=1e-4), 0.5 + 0.1 * torch.randn(1, 5, 1)
    free = ipf.StateSpaceModel(lambda x: x, lambda x: x, [1e-5], [0.01], bounded.prior).double()
    found, expected = bank(bounded).smooth(y), bank(free).smooth(y)
    assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_the_compiled_reactor_is_the_eager_one():
    model = reactor(state_space=spaces.Product(POSITIVE, spaces.Interval(0, 6)))
    model.observation_noise = ipf.DiagonalNoise([0.01]).double()
    assert_routes_agree(ipf.UKFBank(model), reactions(1, 6).observations)
