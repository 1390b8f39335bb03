"""Gradients reach everything, are right, and do not depend on autograd's mode."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import BANKS, Linear, pendulum, scalar, seeded, swing, with_gaps

# With resampling or a chosen α, the gradient is right on average, but no derivative of one run.
SMOOTH = BANKS | {
    "robust": lambda model: ipf.UKFBank(model, huber=0.5),
    "conserving": lambda model: ipf.ImplicitParticleFilter(
        ipf.UKFBank(model), 6, alpha=0.6, resample_threshold=0
    ),
    "paper": lambda model: ipf.ImplicitParticleFilter(
        ipf.EKFBank(model), 3, variant="paper", resample_threshold=0
    ),
}


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_gradcheck_on_every_tensor_handed_in(name, both_paths):
    def run(y, u, gain, Q, R, mean, P):
        model = pendulum(
            dynamics=lambda x, u: gain * swing(x) + u, process_noise=Q, observation_noise=R
        )
        result = SMOOTH[name](model)(
            y, {"u": u}, [3, 2], ipf.Gaussian(mean, P), None, seeded(0, 1), return_covariance=True
        )
        return tuple(value for value in vars(result).values() if torch.is_tensor(value))

    # Repeated eigenvalues, at which an eigendecomposition has no gradient.
    values = (
        with_gaps(2, 3, 2),
        torch.rand(2, 3, 1),
        0.9,
        *[torch.eye(2)] * 2,
        [0.5, 0],
        torch.eye(2),
    )
    assert gradcheck(run, [leaf(value) for value in values], fast_mode=True)


def test_singular_noise_has_the_right_gradient(bank, both_paths):
    y = torch.randn(1, 3, 2, dtype=torch.float64)

    def run(direction):
        noise, prior = direction.outer(direction), ipf.Gaussian([0.5, 0], [0, 0])
        return bank(pendulum(process_noise=noise, prior=prior))(y).log_likelihood

    assert gradcheck(run, leaf([0.5, 1.0]))


def test_the_ekf_differentiates_its_jacobian_through_a_solve():
    y = torch.randn(1, 4, 2, dtype=torch.float64)

    def run(theta):
        def dynamics(x):
            matrix = 2 * torch.eye(2) + theta * x.unsqueeze(-1) * x.sin().unsqueeze(-2)
            return torch.linalg.solve(matrix, x.unsqueeze(-1)).squeeze(-1)

        return ipf.EKFBank(pendulum(dynamics=dynamics))(y).log_likelihood

    assert gradcheck(run, leaf(0.7))


def neural():
    network = nn.Sequential(nn.Linear(2, 8), nn.LayerNorm(8), nn.Tanh(), nn.Linear(8, 2))
    return pendulum(dynamics=network, process_noise=ipf.FullNoise([0.1, 0.1]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_switching_autograd_off_changes_no_number(make, mode):
    model, y = neural(), torch.randn(2, 4, 2)
    model.observation = lambda x, u: (x * u).sin()
    expected = make(model)(y, {"u": y.exp()}, generator=seeded(0, 1))
    with mode():
        result = make(model)(y.clone(), {"u": y.exp()}, generator=seeded(0, 1))
    assert not result.mean.requires_grad
    assert_close((result.mean, result.variance), (expected.mean, expected.variance))


def test_no_graph_is_kept_when_nothing_wants_gradients(make):
    assert not make(pendulum())(torch.randn(1, 3, 2)).mean.requires_grad


def test_checkpointing_changes_neither_values_nor_gradients(make):
    model, y = neural(), torch.randn(2, 7, 2)
    calls = []
    model.dynamics.register_forward_hook(lambda *_: calls.append(1))

    def run(steps):
        filter, generator = make(model), torch.Generator().manual_seed(0)
        filter.checkpoint_steps = steps
        calls.clear()
        result = filter(y, generator=generator)
        gradients = torch.autograd.grad(result.log_likelihood.sum(), list(model.parameters()))
        return (result.mean, gradients, generator.get_state()), len(calls)

    (expected, once), (actual, twice) = run(None), run(4)
    assert_close(actual, expected)
    assert once < twice < 2 * once


def test_torch_func_transforms_apply(bank):
    filter, y = bank(scalar()), torch.ones(1, 1, 1)
    gradient = torch.func.grad(lambda y: filter(y).log_likelihood.sum())(y)
    assert gradient.item() == pytest.approx(-1 / 3, rel=1e-5)


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float64, 0.0), (torch.float32, 1e-5)])
def test_the_gradient_across_a_singular_direction(bank, both_paths, dtype, floor):
    y, singular = torch.tensor([[[1.0], [0.5], [2.0]]]), np.array([[0.25, 0.5], [0.5, 1]])

    def textbook(extra):
        linear = Linear.constant_velocity(np.zeros((2, 2)), singular + extra * np.eye(2), 1)
        return linear.filter(y[0])["log_likelihood"].sum().item()

    extra = torch.tensor(floor, dtype=dtype, requires_grad=True)
    model = Linear.constant_velocity(np.zeros((2, 2)), singular, 1).model(dtype)
    model.process_noise = model.process_noise.covariance + extra * torch.eye(2)
    (gradient,) = torch.autograd.grad(bank(model)(y).log_likelihood.sum(), extra)
    expected = (textbook(floor + 1e-7) - textbook(floor)) / 1e-7
    assert gradient.item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("width", [0, 1])
def test_every_slope_of_a_noise_with_several_singular_directions(width):
    size, random = 5, np.random.default_rng(0)
    factor = random.integers(1, 5, (size, 2)) / 4
    factor[1] = factor[0]  # So a dependent component stands before an independent one.
    F, H = np.eye(size), random.normal(size=(3, size))
    noises = [factor @ factor.T, np.eye(3) + 1]
    y = torch.tensor(random.normal(size=(1, 2, 3)))

    def linear(Q, R):
        return Linear(F, H, Q, R, np.zeros(size), width * np.eye(size))

    model, leaves = linear(*noises).model(), [leaf(noise) for noise in noises]
    model.process_noise, model.observation_noise = leaves
    gradients = torch.autograd.grad(ipf.EKFBank(model)(y).log_likelihood.sum(), leaves)
    for i, gradient in enumerate(gradients):
        step = random.normal(size=gradient.shape)
        step = 1e-7 * (step + step.T)
        up, down = (
            linear(*[noise + sign * step if j == i else noise for j, noise in enumerate(noises)])
            .filter(y[0])["log_likelihood"]
            .sum()
            for sign in (1, -1)
        )
        assert (gradient.numpy() * step).sum() == pytest.approx(
            (up - down).item() / 2, rel=1e-4, abs=0
        )


def test_float32_adds_no_noise_to_strongly_correlated_states(both_paths):
    linear = Linear(np.eye(2), [[1, -1]], 1e-5 * np.eye(2), [[0.01]], [0, 0], np.eye(2))
    y = torch.zeros(1, 100, 1)
    result = ipf.EKFBank(linear.model(torch.float32))(y).predicted_observation_variance[0, -1]
    expected = linear.filter(y[0])["predicted_observation_variance"][-1]
    assert (result - 0.01).item() == pytest.approx((expected - 0.01).item(), rel=0.01)


def test_a_step_that_padding_discards_cannot_spoil_the_gradient(both_paths):
    gain = leaf(1.0)
    model = scalar(dynamics=lambda x: gain * x.sqrt(), prior=ipf.Gaussian([4.0], [0.1])).double()
    y = torch.tensor([[2.0, -9, 0], [2, 2, 2]]).unsqueeze(-1)

    def gradient(y, lengths=None):
        return torch.autograd.grad(
            ipf.EKFBank(model)(y, lengths=lengths).log_likelihood.sum(), gain
        )[0]

    assert_close(gradient(y, [2, 3]), gradient(y[:1, :2]) + gradient(y[1:]))
