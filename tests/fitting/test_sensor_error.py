import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchipf as ipf
from tests.training.models import driven, model
from torchipf.fitting.parameters import learned_values


def covariance_of_decay(steps, rate=0.3):
    """Of y for `model`: x = Aw with A[t, s] = rate^(t − s), from x₀ on, and R = 1."""
    t = torch.arange(steps + 1)
    A = (rate ** (t[:, None] - t).double()).tril()[1:]
    return A @ A.T + torch.eye(steps)


def log_density(y, covariance):
    return MultivariateNormal(torch.zeros(len(covariance)).double(), covariance).log_prob(
        y.flatten()
    )


@pytest.mark.parametrize("bank", [ipf.UKFBank, ipf.EKFBank])
@pytest.mark.parametrize("time", [3.0, None])
@pytest.mark.parametrize("is_dense", [False, True])
def test_the_likelihood_is_that_of_the_correlated_errors(bank, time, is_dense):
    y, t = torch.randn(1, 6, 2).double(), torch.arange(6)
    plain = model(size=2)
    if is_dense:
        plain.process_noise = torch.eye(2)
    extended = ipf.with_sensor_error(plain.double(), [0.0, 0.5], time)
    error = 0.5 * (-(t[:, None] - t).abs() / (time or math.inf)).exp()
    own = covariance_of_decay(6)
    expected = log_density(y[..., 0], own) + log_density(y[..., 1], own + error)
    assert bank(extended)(y).log_likelihood.sum().item() == pytest.approx(expected)
    assert (plain.state_size, extended.state_size) == (2, 3)


def test_each_sensor_has_its_own_error_which_fades_with_dt():
    y, dt = torch.randn(1, 6, 1).double(), torch.rand(1, 6, 1).double()
    beacon, t = torch.tensor([7.0, 9, 9, 7, 7, 9]).double(), dt.flatten().cumsum(0)
    extended = ipf.with_sensor_error(driven().double(), 0.5, 2.0, {"beacon": [7, 9]})
    result = ipf.UKFBank(extended)(y, {"u": 0 * dt, "dt": dt, "beacon": beacon.view(1, 6, 1)})
    walk = 1 + torch.minimum(t[:, None], t) + torch.eye(6)
    error = 0.5 * (-(t[:, None] - t).abs() / 2).exp() * (beacon[:, None] == beacon)
    assert result.log_likelihood.sum().item() == pytest.approx(log_density(y, walk + error))


def test_its_parameters_are_learned_beside_the_models():
    assert learned_values(ipf.with_sensor_error(model(noise=2.0))) == pytest.approx(
        {
            "dynamics.base.rate": 0.3,
            "observation_noise.variance": 2.0,
            "sensor_error.variance": 2.0,
            "sensor_error.correlation_time": 10.0,
        }
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": [1.0, 1.0, 1.0]}, "variance has 3 values, but y has 2"),
        ({"variance": -1.0}, "none below"),
        ({"correlation_time": 0}, "must be positive"),
        ({"sensors": {"beacon": 4}}, "sensors is"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ipf.with_sensor_error(model(size=2), **options)


def test_a_noise_function_sees_the_models_own_states_and_needs_a_variance():
    plain = model()
    plain.observation_noise = lambda x: Normal(0 * x, 1.0)
    with pytest.raises(ValueError, match="needs a variance"):
        ipf.with_sensor_error(plain)
    result = ipf.UKFBank(ipf.with_sensor_error(plain, 0.5))(torch.zeros(1, 1, 1))
    assert result.predicted_observation_variance.item() == pytest.approx(0.09 + 1 + 1 + 0.5)


def test_a_state_space_and_noise_inside_the_functions_are_kept():
    inner = ipf.StateSpaceModel(
        lambda x, w: 0.3 * x + 2 * w,
        lambda x, v: x + v,
        ipf.NonAdditive([0.25]),
        ipf.NonAdditive([1.0]),
        ipf.Gaussian([0.0], [1.0]),
        state_space=ipf.spaces.Interval(-100, 100),
    )
    y = torch.randn(1, 5, 1)
    found, expected = (ipf.UKFBank(ipf.with_sensor_error(m, 0.5))(y) for m in (inner, model()))
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood)
