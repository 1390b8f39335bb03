"""Filters, the simulator and the scores on spaces."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.spaces.examples import FILTERS, SPACES, Circle, random_walk
from tests.spaces.routes import assert_routes_agree
from torchipf import evaluation, spaces
from torchipf.spaces import SE2, SO3

BANKS = pytest.mark.parametrize("bank", [ipf.UKFBank, ipf.EKFBank])


def readings(space, start, size=0.1):
    """Three readings near a point, of which the second is missing, and the steps to them."""
    start = torch.tensor(start, dtype=torch.float64)
    steps = size * torch.randn(1, 3, len(space.minus(start, start)), dtype=torch.float64)
    y = space.plus(start, steps)
    y[:, 1] = steps[:, 1] = torch.nan
    return start, y, steps


def local_level(steps, variance):
    size = steps.shape[-1]
    return ipf.UKFBank(random_walk(spaces.Real(size), [0.0] * size, variance))


@BANKS
@pytest.mark.parametrize("name", SPACES)
def test_over_small_steps_a_bank_is_the_kalman_filter_of_the_steps(bank, name):
    space = SPACES[name][0]
    start, y, steps = readings(*SPACES[name], size=1e-4)
    filter, flat = bank(random_walk(*SPACES[name], 1e-8)), local_level(steps, 1e-8)
    found, expected = filter.smooth(y), flat.smooth(steps)
    assert_close(space.minus(found.mean, start), expected.mean, atol=1e-7, rtol=0)
    assert_close(found.variance, expected.variance, atol=0, rtol=1e-3)
    assert_close(found.log_likelihood, expected.log_likelihood, atol=1e-2, rtol=0)
    ahead, level = filter.forecast(found.state, 1), flat.forecast(expected.state, 1)
    assert_close(ahead.variance, level.variance, atol=0, rtol=1e-3)


@pytest.mark.parametrize("filter", [name for name in FILTERS if name not in ("ukf", "ekf")])
@pytest.mark.parametrize("name", ["so3", "se2", "own"])
def test_every_sampler_comes_close_to_that(filter, name):
    space = SPACES[name][0]
    start, y, steps = readings(*SPACES[name], size=0.05)
    model = random_walk(*SPACES[name])
    found, expected = FILTERS[filter](model)(y), local_level(steps, 0.01)(steps)
    assert_close(space.minus(found.mean, start), expected.mean, atol=0.06, rtol=0)
    assert (found.variance / expected.variance).mean().item() == pytest.approx(1, abs=0.25)
    assert_close(space.project(found.mean), found.mean)
    found.log_likelihood.sum().backward()
    assert model.process_noise.log_variance.grad.isfinite().all()


def test_the_particle_smoother_comes_close_too():
    start, y, steps = readings(*SPACES["so3"])
    found = FILTERS["uipf"](random_walk(*SPACES["so3"])).smooth(y)
    expected = local_level(steps, 0.01).smooth(steps)
    assert_close(SO3().minus(found.mean, start), expected.mean, atol=0.03, rtol=0)


@BANKS
def test_the_gradient_is_that_of_differences(bank):
    space, start = spaces.Product(SO3(), SE2()), [1.0, 0, 0, 0, 1, 2, 3]
    model, y = random_walk(space, start), readings(space, start)[1]

    def total(factor):
        model.process_noise = factor * torch.full((6,), 0.01, dtype=torch.float64)
        result = bank(model, fuse=False)(y)
        return result.log_likelihood.sum() + result.mean.sum()

    assert torch.autograd.gradcheck(total, torch.tensor(1.0).double().requires_grad_())


def test_a_gap_in_one_factor_leaves_the_others():
    space = spaces.Product(spaces.Real(1), SO3())
    y = torch.tensor([[[0.3, math.nan, 0, 0, 0]]], dtype=torch.float64)
    result = ipf.UKFBank(random_walk(space, [0.0, 1, 0, 0, 0]))(y)
    assert result.mean.flatten().tolist() == pytest.approx([0.2, 1, 0, 0, 0])
    assert result.variance.flatten().tolist() == pytest.approx([0.02 / 3, 0.02, 0.02, 0.02])


def test_the_scores_measure_steps():
    model = random_walk(*SPACES["se3"])
    with torch.no_grad():
        x, y = ipf.simulate(model, 4, 200)
        result = ipf.UKFBank(model)(y, return_covariance=True)
    assert_close(x[..., 3:].norm(dim=-1), torch.ones_like(x[..., 0]))
    space = model.state_space
    assert evaluation.nees(result, x, space=space).item() == pytest.approx(1, abs=0.1)
    assert evaluation.coverage(result, x, space=space).item() == pytest.approx(0.9, abs=0.03)
    assert_close(
        evaluation.rmse(result, x, space=space), evaluation.spread(result), atol=0, rtol=0.05
    )
    assert evaluation.nis(result, y).item() == pytest.approx(1, abs=0.1)
    assert evaluation.diagnose(result, y) == []
    with pytest.raises(ValueError, match=r"Give space=model\.state_space"):
        evaluation.rmse(result, x)


def test_angles_are_a_shorthand():
    def model(**geometry):
        prior = ipf.Gaussian([0.0, 3.0], [1.0, 3.0])
        return ipf.StateSpaceModel(lambda x: x + 0.3, torch.sin, [1, 1], [1, 1], prior, **geometry)

    full, y = model(state_space=spaces.Product(spaces.Real(1), spaces.Angle())), torch.rand(1, 4, 2)
    assert full.state_angles == (1,)
    assert_close(ipf.UKFBank(full)(y).mean, ipf.UKFBank(model(state_angles=(1,)))(y).mean)


@pytest.mark.parametrize(
    ("mean", "freedom", "options", "message"),
    [
        ([1, 0, 0, 0], 4, {"state_space": SO3()}, "has 3 degrees of freedom"),
        ([1, 0, 0, 0], 3, {}, "has 4 degrees of freedom"),
        ([0, 0, 0], 3, {"state_space": SO3()}, "have 4 numbers, but the mean of prior has 3"),
        ([0, 0, 0, 0], 3, {"state_space": SO3()}, "a quaternion must have length 1"),
        ([2], 1, {"state_space": spaces.Interval(0, 1)}, r"does not lie in Interval\(0, 1\)"),
        ([0, 0, 0], 3, {"state_space": SE2(), "state_angles": (2,)}, "both given"),
        ([0, 0, 0], 3, {"observation_space": SO3()}, "have 4 numbers, but y has 3"),
    ],
)
def test_a_model_that_does_not_suit_its_space_is_recompiled(mean, freedom, options, message):
    ones = [1.0] * freedom
    with pytest.raises(ValueError, match=message):
        model = ipf.StateSpaceModel(
            lambda x: x, lambda x: x, ones, ones, ipf.Gaussian(mean, ones), **options
        )
        ipf.simulate(model, 1)


@BANKS
def test_compiled_localisation_with_an_unknown_heading(bank):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "unknown_heading.py")
    filter = bank(example["robot"](state_space=SE2()), fuse=True)
    rmse, nees = example["score"](filter)
    assert rmse < 0.47 and 0.7 < nees < 1.5
    y, odometry = torch.randn(100, 3, 2).double(), torch.randn(100, 3, 3).double()
    found, expected = (
        bank(filter.model, fuse=fuse)(y, {"odometry": odometry}, return_covariance=True)
        for fuse in (True, False)
    )
    assert_close((found.mean, found.covariance), (expected.mean, expected.covariance))


def test_a_compiled_space_of_ones_own_is_never_stale():
    circle = Circle(unit=2.0)
    filter = ipf.EKFBank(random_walk(circle, [0.6, -0.8]))
    y = readings(circle, [0.6, -0.8])[1]
    with torch.no_grad():
        for circle.unit in (2.0, 0.5):
            assert_routes_agree(filter, y)
