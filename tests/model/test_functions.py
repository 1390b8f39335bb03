"""The ways in which people write f: each gives the right answer, or says how to rewrite it."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import BANKS, EXACT, pendulum, swing

Y = torch.arange(12.0, dtype=torch.float64).sin().view(2, 3, 2)


def by_filling(x):
    result = torch.zeros(x.shape, dtype=x.dtype)
    result[..., 0] = x[..., 0] + 0.3 * x[..., 1]
    result[..., 1] = x[..., 1] - 0.6 * x[..., 0].sin()
    return result


def in_place(x):
    push = 0.6 * x[..., 0].clone().sin()
    x[..., 0] += 0.3 * x[..., 1]
    x[..., 1] -= push
    return x


def through_numpy(x):
    angle, speed = x.detach().numpy().T
    return torch.from_numpy(np.stack([angle + 0.3 * speed, speed - 0.6 * np.sin(angle)], -1))


def partly_through_numpy(x):
    return x + torch.from_numpy(np.sin(x.detach().cpu().numpy()))


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("dynamics", [by_filling, in_place])
def test_filling_and_working_in_place(name, dynamics):
    def run(dynamics):
        mean = torch.tensor([0.5, 0.1], dtype=torch.float64, requires_grad=True)
        result = EXACT[name](pendulum(dynamics=dynamics))(Y, prior=ipf.Gaussian(mean, [1, 1]))
        return result.mean, torch.autograd.grad(result.log_likelihood.sum(), mean), mean

    assert_close(run(dynamics), run(swing))


@pytest.mark.parametrize("name", EXACT)
def test_the_callers_tensors_are_unchanged(name):
    filter = EXACT[name](pendulum(dynamics=lambda x, u: in_place(x) + u.mul_(2)))
    state, u = filter.initial_state(2), torch.ones(2, 3, 1, dtype=torch.float64)
    before = [tensor.clone() for tensor in (u, *state.tensors())]
    filter(Y, {"u": u}, state=state)
    assert_close([u, *state.tensors()], before, rtol=0, atol=0)


def test_a_ukf_runs_numpy_until_gradients_are_wanted():
    filter = ipf.UKFBank(pendulum(dynamics=through_numpy))
    assert_close(filter(Y).mean, ipf.UKFBank(pendulum())(Y).mean)
    with pytest.raises(ValueError, match=r"dynamics leaves torch.*Write it with torch"):
        filter(Y.clone().requires_grad_())


@pytest.mark.parametrize("dynamics", [through_numpy, partly_through_numpy, torch.Tensor.detach])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_an_ekf_never_takes_a_silent_zero_jacobian(dynamics, mode):
    filter = ipf.EKFBank(pendulum(dynamics=dynamics))
    with mode(), pytest.raises(ValueError, match="Write it with torch"):
        filter(Y)
    with mode(), pytest.raises(ValueError, match="Write it with torch"):
        filter.step(filter.initial_state(2), Y[:, 0])


def test_a_supplied_jacobian_replaces_autograd():
    def dynamics(x):
        return through_numpy(x)

    def jacobian(x):
        matrix = x.new_tensor([[1, 0.3], [0, 1]]).repeat(len(x), 1, 1)
        matrix[:, 1, 0] = -0.6 * x[:, 0].cos()
        return matrix

    dynamics.jacobian = jacobian
    assert_close(ipf.EKFBank(pendulum(dynamics=dynamics))(Y).mean, ipf.EKFBank(pendulum())(Y).mean)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.norm = nn.GRUCell(2, 2), nn.LayerNorm(2)

    def forward(self, x, u):
        return self.cell(self.norm(u), x)


@pytest.mark.parametrize("name", EXACT)
def test_a_gru_cell_and_layer_norm_work(name):
    filter = EXACT[name](pendulum(dynamics=Recurrent()))
    result = filter(Y, {"u": Y.cos()})
    assert_close(result.mean[1:], filter(Y[1:], {"u": Y[1:].cos()}).mean)
    result.log_likelihood.sum().backward()
    assert all(parameter.grad.any() for parameter in filter.parameters())


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize(
    ("layer", "kind"), [(nn.BatchNorm1d(2), "BatchNorm"), (nn.Dropout(), "Dropout")]
)
def test_batch_norm_and_dropout_need_eval_mode(name, layer, kind):
    network = nn.Sequential(nn.Linear(2, 2), layer).train()
    filter = BANKS[name](pendulum(dynamics=network))
    with pytest.raises(ValueError, match=rf"dynamics uses {kind} \(layer '1'\) in training mode"):
        filter(Y)
    with pytest.raises(ValueError, match=f"dynamics uses {kind} in training mode"):
        BANKS[name](pendulum(dynamics=lambda x: x + network(x)))(Y)
    assert_close(filter.eval()(Y).mean[1:], filter(Y[1:]).mean)


def test_variances_must_not_pass_for_a_matrix():
    filter = ipf.UKFBank(pendulum(process_noise=lambda x: 1 + x * x))
    with pytest.raises(
        ValueError, match=r"process_noise returned shape \(5, 2\).*\(\.\.\., 2, 2\)"
    ):
        filter(Y)


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x: torch.roll(x, 1),
        lambda x: x / (1 + x.norm()),
        lambda x: x + 0.3 * torch.randn_like(x),
        lambda x: x.cumsum(0),
    ],
)
def test_mixing_batch_elements_and_drawing_numbers_are_recompiled(name, dynamics):
    with pytest.raises(ValueError, match="dynamics mixes batch elements, or draws random numbers"):
        BANKS[name](pendulum(dynamics=dynamics))(Y)
