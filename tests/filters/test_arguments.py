"""Bad arguments get an error that names them."""

import pytest
import torch

import torchipf as ipf
from tests.textbook import NAN, column, pendulum, scalar, swing

Y, U = torch.zeros(2, 3, 2), torch.zeros(2, 3, 1)


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[1, 2, 0] = value
    return tensor


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[0]}, r"y has shape \(3, 2\), but expected \(batch, time, m\)"),
        ({"y": Y[:, :0]}, r"y has shape \(2, 0, 2\)"),
        ({"y": Y.numpy()}, "y is a ndarray"),
        ({"y": Y.to("meta")}, "y is on meta, but the model is on cpu"),
        ({"y": spoiled(Y, torch.inf)}, "y is infinite at sequence 1, step 2"),
        ({"inputs": {"u": U, "v": U}}, "inputs has 'v', which no part of the model takes"),
        ({"inputs": None}, "dynamics takes 'u'"),
        ({"inputs": U}, "inputs is a Tensor"),
        (
            {"inputs": {"u": U[..., 0]}},
            r"inputs\['u'\] has shape \(2, 3\), but expected \(2, 3, k\)",
        ),
        ({"inputs": {"u": spoiled(U, NAN)}}, r"inputs\['u'\] is not finite at sequence 1, step 2"),
        ({"lengths": [3]}, r"lengths has shape \(1,\)"),
        ({"lengths": [3, 4]}, "lengths runs from 3 to 4"),
        ({"prior": ipf.Gaussian([0], [1])}, r"prior has shape \(1,\)"),
        ({"prior": ipf.Gaussian([0, 0], [[1, 2], [2, 1]])}, "covariance of prior is not a cov"),
        ({"prior": ipf.Gaussian([0, NAN], [1, 1])}, "mean of prior is not finite"),
        ({"state": (Y, Y)}, "state is a tuple"),
    ],
)
def test_call_arguments(make, changes, message):
    filter = make(pendulum(dynamics=lambda x, u: swing(x) + u))
    with pytest.raises((TypeError, ValueError), match=message):
        filter(**{"y": Y, "inputs": {"u": U}} | changes)


def test_a_state_must_fit(make):
    filter = make(pendulum())
    with pytest.raises(ValueError, match="state holds 3 sequences"):
        filter(Y, state=filter.initial_state(3))
    with pytest.raises(ValueError, match="prior and state"):
        filter(Y, prior=filter.model.prior, state=filter.initial_state(2))


def test_a_noise_function_that_turns_indefinite_is_named(make):
    filter = make(scalar(observation_noise=lambda x, R: R.unsqueeze(-1)))
    with pytest.raises(ValueError, match="observation_noise returned for sequence 0 at step 2"):
        filter(column(1, 1, 1), {"R": column(1, 1, -0.01)})


def test_a_raw_covariance_that_training_made_indefinite_is_named(make):
    variance = torch.nn.Parameter(torch.ones(1))
    filter = make(scalar(process_noise=variance))
    variance.data -= 1.1
    with pytest.raises(ValueError, match="process_noise is not a covariance"):
        filter(column(1))


@pytest.mark.parametrize(
    "option",
    [
        {"num_particles": 0},
        {"num_particles": 2.5},
        {"alpha": 1.5},
        {"variant": "published"},
        {"resampling": "best"},
        {"resample_threshold": 2},
        {"resample_gradient": "hard"},
        {"checkpoint_steps": 0},
        {"bank": scalar()},
    ],
    ids=lambda option: next(iter(option)),
)
def test_particle_options(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} is"):
        ipf.ImplicitParticleFilter(**{"bank": ipf.UKFBank(scalar()), "num_particles": 2} | option)


@pytest.mark.parametrize("option", [{"alpha": 0}, {"beta": -1}, {"kappa": -1}, {"huber": 0}])
def test_ukf_options(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is"):
        ipf.UKFBank(scalar(), **option)


def test_predict_and_update_check_their_sizes(bank):
    filter = bank(pendulum(observation_noise=[1.0]))
    with pytest.raises(ValueError, match=r"observation returned shape .*, but expected 3 comp"):
        filter.update(filter.model.prior, torch.zeros(3))
    with pytest.raises(ValueError, match="observation_noise has 1 components"):
        filter.update(filter.model.prior, torch.zeros(2))
    with pytest.raises(ValueError, match=r"dynamics returned shape .*, but expected 2 components"):
        bank(pendulum(dynamics=lambda x: x[..., :1])).predict(filter.model.prior)


def test_predict_checks_its_inputs_and_its_gaussian(bank):
    filter = bank(pendulum(dynamics=lambda x, dt=1.0: dt * x))
    with pytest.raises(ValueError, match="inputs has 'dT'"):
        filter.predict(filter.model.prior, {"dT": torch.ones(1)})
    with pytest.raises(ValueError, match="covariance of belief is not a covariance"):
        filter.predict(ipf.Gaussian([0, 0], [-5, 1]))
