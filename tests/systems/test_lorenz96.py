import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import torchipf as ipf


@pytest.mark.parametrize("size", [4, 7, 40])
def test_the_step_solves_the_equation(size):
    def field(t, x):
        return [(x[(j + 1) % size] - x[j - 2]) * x[j - 1] - x[j] + 5 for j in range(size)]

    x = 3 * torch.randn(size, dtype=torch.float64)
    expected = solve_ivp(field, (0, 0.01), x.numpy(), rtol=1e-12, atol=1e-12).y[:, -1]
    assert_close(ipf.systems.lorenz96(size).dynamics(x).numpy(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [4, 7, 40])
@pytest.mark.parametrize("sine", [True, False])
def test_the_supplied_jacobians_equal_autograds(size, sine):
    model, x = ipf.systems.lorenz96(size, sine=sine), torch.randn(size, dtype=torch.float64)
    for part in (model.dynamics, model.observation):
        assert_close(part.jacobian(x), torch.autograd.functional.jacobian(part, x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-6, 3, 1e3, 1e9, 1e30])
def test_the_observation_is_right_at_any_scale(dtype, scale):
    x = scale * torch.randn(500, 8, dtype=dtype)
    expected = x[:, ::2].numpy() + np.sin(x[:, ::2].numpy())
    actual = ipf.systems.lorenz96(8).observation(x).numpy()
    assert_close(actual, expected, rtol=4 * torch.finfo(dtype).eps, atol=0)


def test_the_default_is_the_papers_set_up():
    model = ipf.systems.lorenz96()
    x, y = ipf.simulate(model, 50, 20)
    assert (x.shape, y.shape) == ((20, 50, 40), (20, 50, 20))
    seen = x[..., ::2]
    for noise in (x[:, 1:] - model.dynamics(x[:, :-1]), y - seen - seen.sin()):
        assert 0.499 < noise.abs().max() < 0.5001
        assert noise.var().item() == pytest.approx(1 / 12, rel=0.03)
