"""The banks against textbook filters, filterpy, statsmodels and closed forms."""

import math

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from statsmodels import datasets
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import NAN, Linear, column, pendulum, scalar, with_gaps

TIGHT = {"rtol": 1e-8, "atol": 1e-8}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 5), (6, 2), (17, 9)])
def test_linear_models_with_gaps_equal_the_kalman_filter(exact, both_paths, n, m):
    linear, y = Linear.random(n, n, m), with_gaps(2, 12, m)
    result = exact(linear.model())(y, return_covariance=True)
    for sequence in range(2):
        for name, expected in linear.filter(y[sequence]).items():
            if name != "nis" or result.ess is None:
                assert_close(getattr(result, name)[sequence], expected, **TIGHT)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.9, "beta": 0.0, "kappa": 2.0}])
def test_the_ukf_equals_filterpy(both_paths, options):
    model = pendulum()
    y = ipf.simulate(model, 25).observations
    result = ipf.UKFBank(model, **options)(y, return_covariance=True)

    points = MerweScaledSigmaPoints(2, **{"alpha": 1.5**0.5, "beta": 2, "kappa": 0} | options)
    peer = UnscentedKalmanFilter(
        2,
        2,
        dt=1,
        hx=lambda x: np.array([np.sin(x[0]), x[0] * x[1]]),
        fx=lambda x, dt: np.array([x[0] + 0.3 * x[1], x[1] - 0.6 * np.sin(x[0])]),
        points=points,
    )
    _share_noise_and_prior(peer, model)
    for t, observation in enumerate(y[0].numpy()):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(observation)
        _assert_same_row(result, t, peer)


def test_the_ekf_equals_filterpy(both_paths):
    model = pendulum()
    y = ipf.simulate(model, 25).observations
    result = ipf.EKFBank(model)(y, return_covariance=True)

    peer = ExtendedKalmanFilter(2, 2)
    _share_noise_and_prior(peer, model)
    for t, observation in enumerate(y[0].numpy()):
        angle, speed = peer.x
        peer.F = np.array([[1, 0.3], [-0.6 * np.cos(angle), 1]])
        peer.predict()
        peer.x = np.array([angle + 0.3 * speed, speed - 0.6 * np.sin(angle)])
        peer.update(
            observation,
            lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]),
            lambda x: np.array([np.sin(x[0]), x[0] * x[1]]),
        )
        _assert_same_row(result, t, peer)


def _share_noise_and_prior(peer, model):
    peer.x, peer.P = model.prior.mean.numpy().copy(), model.prior.covariance.numpy()
    peer.Q, peer.R = (
        model.process_noise.covariance.numpy(),
        model.observation_noise.covariance.numpy(),
    )


def _assert_same_row(result, t, peer):
    assert_close(result.mean[0, t].numpy(), peer.x, **TIGHT)
    assert_close(result.covariance[0, t].numpy(), peer.P, **TIGHT)
    assert result.log_likelihood[0, t].item() == pytest.approx(peer.log_likelihood, abs=1e-8)


def test_predict_and_update_take_any_leading_dimensions(bank):
    linear = Linear.random(0, 3, 2)
    filter = bank(linear.model())
    belief = ipf.Gaussian(torch.tensor(linear.mean).expand(4, 5, 6, 3), torch.tensor(linear.P))
    y = torch.randn(4, 2, dtype=torch.float64)
    posterior, log_evidence = filter.update(filter.predict(belief), y)
    expected = linear.filter(y[3:])
    assert_close(posterior.covariance[3, 4, 5], expected["covariance"][0])
    assert_close(posterior.mean[3], expected["mean"].expand(5, 6, 3))
    assert_close(log_evidence[3], expected["log_likelihood"].expand(5, 6))

    alone, _ = filter.update(filter.predict(filter.model.prior), y[3])
    assert_close(alone.mean, expected["mean"][0])


def test_the_banks_use_a_distributions_moments(bank):
    # An exponential of rate 1/2 has mean 2 and variance 4.
    model = scalar(observation_noise=torch.distributions.Exponential(torch.tensor(0.5)))
    result = bank(model)(column(5.0))
    assert (result.mean.item(), result.variance.item()) == pytest.approx((1, 4 / 3), rel=1e-5)
    with pytest.raises(ValueError, match=r"observation_noise.*Cauchy"):
        bank(scalar(observation_noise=torch.distributions.Cauchy(0.0, 1.0)))(column(5.0))


def test_an_outlier_pulls_no_harder_than_one_at_the_threshold(bank):
    robust = bank(scalar(), huber=2.0)
    assert robust(column(1.0)).mean.item() == pytest.approx(2 / 3, rel=1e-5)
    assert robust(column(1000.0)).mean.item() == pytest.approx(2 / 3 * 2 * math.sqrt(3), rel=1e-5)


def test_the_robust_likelihood_is_a_density(bank):
    y = torch.linspace(-40, 40, 8001, dtype=torch.float64)
    density = bank(scalar(), huber=1.0)(y.view(-1, 1, 1)).log_likelihood.exp()
    assert torch.trapezoid(density[:, 0], y).item() == pytest.approx(1, abs=1e-5)


def test_an_unknown_heading_is_found_by_one_compass_reading(bank):
    model = scalar(
        prior=ipf.Gaussian([0.0], [math.pi**2]),
        process_noise=[0.0],
        observation_noise=[0.01],
        state_angles=(0,),
        observation_angles=(0,),
    )
    gain = math.pi**2 / (math.pi**2 + 0.01)
    assert bank(model)(column(2.0)).mean.item() == pytest.approx(2 * gain, rel=1e-5)


@pytest.mark.slow
def test_the_nile_variances_are_recovered(bank):
    flow = torch.tensor(datasets.nile.load().data["volume"].to_numpy()).view(1, -1, 1)
    start = torch.full((1,), 5000.0)
    model = scalar(
        process_noise=ipf.DiagonalNoise(start),
        observation_noise=ipf.DiagonalNoise(start),
        prior=ipf.Gaussian([0.0], [1e10]),
    ).double()
    optimiser = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -bank(model)(flow).log_likelihood[:, 1:].sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert model.observation_noise.variance.item() == pytest.approx(15099, rel=0.01)
    assert model.process_noise.variance.item() == pytest.approx(1469.1, rel=0.01)


def test_co2_with_its_gaps_equals_statsmodels(bank):
    co2 = datasets.co2.load().data["co2"].to_numpy().copy()
    assert np.isnan(co2).sum() == 59
    cos, sin = math.cos(math.tau / 52.18), math.sin(math.tau / 52.18)
    F = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, cos, sin], [0, 0, -sin, cos]]
    Q = np.diag([0.02, 1e-6, 1e-3, 1e-3])
    linear = Linear(F, [[1, 0, 1, 0]], Q, [[0.1]], [315, 0, 0, 0], 10 * np.eye(4))

    peer = KalmanSmoother(1, 4, tolerance=0)
    peer.bind(co2)
    peer["transition"], peer["design"], peer["selection"] = linear.F, linear.H, np.eye(4)
    peer["state_cov"], peer["obs_cov"] = linear.Q, linear.R
    peer.initialize_known(linear.F @ linear.mean, linear.F @ linear.P @ linear.F.T + linear.Q)
    expected = peer.smooth()

    y, filter = torch.tensor(co2).view(1, -1, 1), bank(linear.model())
    filtered, smoothed = filter(y), filter.smooth(y, return_covariance=True)
    assert_close(filtered.mean[0].numpy(), expected.filtered_state.T, **TIGHT)
    assert_close(filtered.log_likelihood[0].numpy(), expected.llf_obs, **TIGHT)
    assert_close(smoothed.mean[0].numpy(), expected.smoothed_state.T, **TIGHT)
    covariances = expected.smoothed_state_cov.transpose(2, 0, 1)
    assert_close(smoothed.covariance[0].numpy(), covariances, rtol=1e-6, atol=1e-7)


def test_exact_observations_are_allowed(bank, both_paths):
    result = bank(scalar(observation_noise=[0.0]))(column(1.0, NAN, 3.0))
    assert_close(result.mean, column(1, 1, 3))
    assert_close(result.variance, column(0, 1, 0))


def test_one_gaussian_meets_many_observations(bank):
    filter = bank(scalar())
    posterior, _ = filter.update(filter.model.prior, torch.tensor([[2.0], [4.0]]))
    assert_close(posterior.mean, torch.tensor([[1.0], [2.0]]))
