import math

import pytest
import torch
from pytest import approx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree
from tests.filters.samplers import kalman, random_linear, scalar
from tests.textbook import column


@pytest.mark.parametrize(("n", "m", "count"), [(3, 2, 6), (6, 8, 4)])
def test_without_process_noise_it_is_the_kalman_filter_of_its_first_members(n, m, count):
    model, (F, H, Q, R, *_) = random_linear(n, m)
    model.process_noise = 0 * Q
    tracker = ipf.EnsembleKalmanFilter(model, count)
    state, y = tracker.initial_state(1), torch.randn(1, 3, m).double()
    y[0, 1, 0] = torch.nan
    first = state.members[0]
    mean, covariance, likelihood = kalman(F, H, 0 * Q, R, first.mean(0), first.T.cov(), y[0])
    out = tracker(y, state=state, return_covariance=True)
    assert_close(out.mean[0, -1], mean)
    assert_close(out.covariance[0, -1], covariance)
    assert_close(out.log_likelihood.sum(), likelihood)


def test_inflation_widens_an_update_but_not_a_forecast():
    tracker = ipf.EnsembleKalmanFilter(scalar(q=[0.0]), 10, inflation=1.5)
    state = tracker.initial_state(1)
    before = state.members.var().item()
    out = tracker(column(torch.nan, 1), state=state)
    assert out.variance.flatten() == approx([before, 1 / (1 / (2.25 * before) + 1)], rel=1e-4)


def test_each_component_takes_a_kalman_update_with_tapered_observations():
    ones = torch.ones(8).double()
    model = scalar(
        observation=lambda x: x[..., ::2], q=0 * ones, r=ones[:4], prior=ipf.Gaussian(ones, ones)
    )
    tracker = ipf.EnsembleKalmanFilter(model, 5, localisation=ipf.Localisation.ring(8, 4, 2))
    state, y = tracker.initial_state(1), torch.randn(1, 1, 4).double()
    y[0, 0, 1] = torch.nan
    out, first, identity = tracker(y, state=state), state.members[0], torch.diag(ones)
    # Gaspari and Cohn's polynomial at 0, 1/2, 1, 3/2 and 2.
    weights = torch.tensor([1, 263 / 384, 5 / 24, 19 / 1152, 1e-30]).double()
    for i in range(8):
        gaps = (i - torch.arange(0, 8, 2)).abs()
        R = torch.diag(1 / weights[torch.minimum(gaps, 8 - gaps)])
        mean, P, _ = kalman(identity, identity[::2], 0, R, first.mean(0), first.T.cov(), y[0])
        assert out.mean[0, 0, i].item() == approx(mean[i].item(), abs=1e-6)
        assert out.variance[0, 0, i].item() == approx(P[i, i].item(), abs=1e-6)


def test_localisation_in_a_plane_that_wraps_along_one_axis():
    sensors = [[9.0, 0.0], [0.0, 9.0], [0.6, 0.8]]
    local = ipf.Localisation([[0.0, 0.0]], sensors, radius=2, period=[10, math.inf])
    assert local.neighbours.tolist() == [[0, 2]]
    assert local.weights[0] == approx([5 / 24, 5 / 24])


def lorenz96(size):
    options = {"forcing": 8, "dt": 0.05, "observe_every": 1, "sine": False, "noise": "gaussian"}
    return ipf.systems.lorenz96(size, process_variance=0, observation_variance=1, **options)


def test_localisation_lets_ten_members_track_forty_components():
    model = lorenz96(40)
    states, y = ipf.simulate(model, 200)

    def error(localisation):
        mean = ipf.EnsembleKalmanFilter(model, 10, 1.05, localisation)(y).mean
        return (mean - states)[:, 100:].square().mean().sqrt()

    assert error(ipf.Localisation.ring(40, 12)) < 0.3 < 1 < error(None)


def test_compiled_local_analyses_equal_eager_ones(monkeypatch, loops):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    model = ipf.systems.lorenz96(12, learnable=True).double()
    y = torch.randn(2, 3, 6, dtype=torch.float64)
    y[0, 1, :4] = torch.nan

    def work(fuse, generator):
        near, fuse = ipf.Localisation.ring(12, 4, 2), None if fuse else False
        return ipf.EnsembleKalmanFilter(model, 5, 1.02, near, fuse=fuse)(y, generator=generator)

    assert_routes_agree(work, list(model.parameters()))
    assert ("_analyse_one", None) in loops
    with torch.no_grad():
        assert_routes_agree(work, [])


def test_memory_grows_linearly_with_the_state():
    def largest_tensor(size):
        class Record(TorchDispatchMode):
            def __torch_dispatch__(self, func, types, args=(), kwargs=None):
                result = func(*args, **kwargs or {})
                sizes.extend(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))
                return result

        sizes = []
        with Record():
            tracker = ipf.EnsembleKalmanFilter(
                lorenz96(size), 10, 1, ipf.Localisation.ring(size, 4)
            )
            tracker(torch.randn(1, 1, size))
        return max(sizes)

    assert largest_tensor(2000) == 2 * largest_tensor(1000) < 1000**2


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="num_members is 1"):
        ipf.EnsembleKalmanFilter(scalar(), 1)
    with pytest.raises(ValueError, match=r"inflation is 0\.05"):
        ipf.EnsembleKalmanFilter(scalar(), 5, 0.05)
    with pytest.raises(TypeError, match="localisation is a int"):
        ipf.EnsembleKalmanFilter(scalar(), 5, localisation=4)
    with pytest.raises(ValueError, match="places 3 components of the state and 3 of y"):
        ipf.EnsembleKalmanFilter(scalar(), 5, 1, ipf.Localisation.ring(3, 1))(column(1))
    correlated, _ = random_linear(2, 2)
    with pytest.raises(ValueError, match="needs an uncorrelated observation_noise"):
        ipf.EnsembleKalmanFilter(correlated, 5, 1, ipf.Localisation.ring(2, 1))(torch.ones(1, 1, 2))
    with pytest.raises(ValueError, match="radius is 0"):
        ipf.Localisation.ring(3, 0)
    with pytest.raises(ValueError, match="observation_positions has 2"):
        ipf.Localisation([0], [[0, 0]], 1)
    with pytest.raises(ValueError, match="period is -1"):
        ipf.Localisation([0], [0], 1, -1)
