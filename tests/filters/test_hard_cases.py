"""Small cases with known answers, in which filtering libraries often go wrong."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import NAN, Linear, column, pendulum, scalar, seeded, swing


def close(actual, *expected):
    assert actual.flatten().tolist() == pytest.approx(expected, abs=5e-6)


def test_sigma_points_are_not_stale(exact, both_paths):
    result = exact(scalar())(column(1, 1))
    close(result.mean, 2 / 3, 0.875)
    close(result.variance, 2 / 3, 0.625)
    close(result.log_likelihood.sum(), -3.065098)


def test_the_ekf_moves_its_mean_by_f_and_not_by_the_jacobian():
    result = ipf.EKFBank(scalar(dynamics=torch.square, prior=ipf.Gaussian([2], [1])))(column(5))
    close(result.mean, 4.944444)
    close(result.variance, 0.944444)


@pytest.mark.slow
def test_definiteness_survives_float32(exact, both_paths):
    linear = Linear.constant_velocity(1e6 * np.eye(2), 1e-6 * np.eye(2), 1e-4)
    y = column(*range(1, 501))
    result = exact(linear.model(torch.float32))(y, return_covariance=True)
    assert torch.equal(result.covariance, result.covariance.mT)
    assert (result.variance >= 0).all()
    assert_close(result.mean[0, -1].double(), linear.filter(y[0])["mean"][-1], atol=0.01, rtol=0)


def test_singular_process_noise(exact, both_paths):
    linear = Linear.constant_velocity(np.eye(2), [[0.25, 0.5], [0.5, 1]], 1)
    close(exact(linear.model(torch.float32))(column(1)).mean, 0.692308, 0.461538)


@pytest.mark.slow
@pytest.mark.parametrize(("P", "Q"), [(0, 0), (1, 0), (0, [[0.25, 0.5], [0.5, 1]])])
def test_no_uncertainty_at_all(make, both_paths, P, Q):
    linear = Linear.constant_velocity(P * np.eye(2), Q * np.ones((2, 2)), 1)
    y = column(1, 2).requires_grad_()
    result = make(linear.model(torch.float32))(y)
    (gradient,) = torch.autograd.grad(result.log_likelihood.sum() + result.mean.sum(), y)
    assert gradient.isfinite().all()
    tolerance = 1e-5 if result.ess is None or not (P or Q) else 0.4
    assert_close(
        result.mean[0].double(), linear.filter(y[0].detach())["mean"], atol=tolerance, rtol=0
    )


@pytest.mark.slow
def test_a_diverged_sequence_is_named_and_harms_no_other(make, both_paths):
    filter = make(pendulum(dynamics=lambda x, u: swing(x) + u.log()))
    y, u = torch.rand(3, 4, 2), torch.ones(3, 4, 1)
    u[1, 2] = -1
    with pytest.warns(ipf.LostSequenceWarning, match="diverged in sequence 1 at step 2:"):
        result = filter(y, {"u": u}, generator=seeded(0, 1, 2))
    assert result.mean[1, :2].isfinite().all()
    assert result.mean[1, 2:].isnan().all()
    for i in (0, 2):
        assert_close(result.mean[i], filter(y[[i]], {"u": u[[i]]}, generator=seeded(i)).mean[0])


def angular():
    return scalar(
        prior=ipf.Gaussian([3.1], [0.01]),
        process_noise=[1e-12],
        observation_noise=[0.01],
        state_angles=(0,),
        observation_angles=(0,),
    )


def test_angles_meet_across_the_cut(exact):
    result = exact(angular())(column(-3.1))
    close(result.mean.abs(), math.pi)
    close(result.variance, 0.005)


@pytest.mark.parametrize("alpha", [None, 0.9])
def test_the_particle_mean_is_circular(bank, alpha):
    result = ipf.ImplicitParticleFilter(bank(angular()), 5000, alpha)(column(-3.1))
    assert result.mean.abs().item() == pytest.approx(math.pi, abs=0.005)
    assert result.variance.item() == pytest.approx(0.005, rel=0.1)


def test_an_input_drives_the_transition_into_its_time_step(exact):
    result = exact(scalar(dynamics=lambda x, u: x + u))(
        column(NAN, NAN, NAN), {"u": column(0, 10, 0)}
    )
    close(result.mean, 0, 10, 10)
    assert not result.log_likelihood.any()


def test_noise_stated_for_each_time_step(exact):
    filter = exact(scalar(observation_noise=lambda x, R: R.unsqueeze(-1)))
    close(filter(column(1, 1), {"R": column(1, 100)}).mean[0, -1], 0.672131)


def test_a_time_step_without_a_measurement_needs_no_stated_noise(exact):
    filter = exact(scalar(observation_noise=lambda x, R: R.unsqueeze(-1)))
    result = filter(column(1, NAN), {"R": column(1, NAN)})
    close(result.variance, 2 / 3, 5 / 3)
    assert result.predicted_observation_variance.isnan().flatten().tolist() == [False, True]


def test_uneven_steps(exact):
    filter = exact(scalar(process_noise=lambda x, dt: dt.unsqueeze(-1)))
    close(filter(column(1, NAN), {"dt": column(1, 3)}).variance[0, -1], 11 / 3)


@pytest.mark.slow
def test_a_partly_missing_time_step(exact, both_paths):
    noise = torch.tensor([[1, 0.5], [0.5, 1]], requires_grad=True)
    model = scalar(
        process_noise=[1, 1], observation_noise=noise, prior=ipf.Gaussian([0, 0], [1, 1])
    )
    y = torch.tensor([[[NAN, 1]]], requires_grad=True)
    result = exact(model)(y)
    close(result.mean, 0, 2 / 3)
    close(result.variance, 2, 2 / 3)
    close(result.log_likelihood, -1.634911)
    result.log_likelihood.sum().backward()
    close(y.grad, 0, -1 / 3)
    close(noise.grad, 0, 0, 0, (1 / 9 - 1 / 3) / 2)


@pytest.mark.slow
def test_padding_gives_the_solo_outputs_and_gradients(make, both_paths):
    model = pendulum(
        dynamics=lambda x, dt: swing(x) / dt, process_noise=ipf.DiagonalNoise([0.1, 0.2])
    )
    filter, parameter = make(model), model.process_noise.log_variance
    y, dt = torch.rand(2, 5, 2), 1 + torch.rand(2, 5, 1)
    y[0, 2:], dt[0, 2:4], dt[0, 4] = torch.inf, 0, NAN

    def run(y, dt, seeds, lengths=None):
        result = filter(y, {"dt": dt}, lengths, generator=seeded(*seeds))
        return result, torch.autograd.grad(result.log_likelihood.sum(), parameter)[0]

    both, gradient = run(y, dt, (0, 1), torch.tensor([2, 5]))
    short, short_gradient = run(y[:1, :2], dt[:1, :2], (0,))
    long, long_gradient = run(y[1:], dt[1:], (1,))
    assert_close((both.mean[:1, :2], both.mean[1:]), (short.mean, long.mean))
    assert_close(both.mean[0, 2:], short.mean[0, -1].expand(3, -1))
    assert not both.log_likelihood[0, 2:].any()
    assert_close(gradient, short_gradient + long_gradient)
    assert_close([t[:1] for t in both.state.tensors()], short.state.tensors())


@pytest.mark.parametrize("size", [3, 1])
def test_coinciding_sizes(bank, size):
    linear = Linear.random(0, size, size)
    model = linear.model()
    model.observation_noise = lambda x: torch.tensor(linear.R)
    y = torch.randn(size, size, size, dtype=torch.float64)
    expected = torch.stack([linear.filter(sequence)["mean"] for sequence in y])
    assert_close(bank(model)(y).mean, expected)
    assert_close(ipf.ImplicitParticleFilter(bank(model), size, alpha=0)(y).mean, expected)


def test_an_observation_of_the_wrong_width_is_recompiled_with_both_shapes(make):
    filter = make(pendulum(observation=lambda x: x[..., :1]))
    with pytest.raises(ValueError, match=r"observation returned shape \(5, 1\).*y has 2 comp"):
        filter(torch.zeros(2, 2, 2))
