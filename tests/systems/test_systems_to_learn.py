import math

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from torchipf import systems


def test_tanks_drain_by_torricelli_and_overflow():
    step = systems.cascaded_tanks().dynamics
    x, u = torch.tensor([[4.0, 9.0], [9.0, 4.0], [9.0, 12.0]]), torch.tensor([[1.0], [13], [13]])
    # The second upper tank would reach 11: half of the excess lands in the lower one.
    assert_close(step(x, u), torch.tensor([[3.8, 8.8], [10, 4.7], [10, 10]]))


def test_empty_tanks_have_finite_gradients_and_take_a_correction():
    model = systems.cascaded_tanks(ipf.nn.MLP(2, 2, inputs={"u": 1}))
    empty = torch.zeros(1, 20, 1)
    ipf.UKFBank(model)(empty, {"u": empty}).log_likelihood.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_the_foggy_orbit_is_stationary_and_noisier_in_the_fog():
    x, y = ipf.simulate(systems.foggy_orbit(), 30, 2000)
    assert x[:, -1].var().item() == pytest.approx(0.1 / (1 - 0.98**2), rel=0.1)
    assert (y - x)[x[..., 0] < -3].std().item() == pytest.approx(0.2, rel=0.1)
    assert (y - x)[x[..., 0] > 3].std().item() == pytest.approx(2.2, rel=0.1)


def test_learnable_growth_starts_as_the_growth_model():
    y, inputs = torch.rand(2, 3, 1), {"t": torch.rand(2, 3, 1)}
    models = systems.growth(learnable=True), systems.growth()
    results = [ipf.UKFBank(model.double())(y, inputs).mean for model in models]
    assert_close(*results, rtol=1e-4, atol=1e-4)
    assert [len(list(model.parameters())) for model in models] == [5, 0]
    step = models[1].dynamics(torch.tensor(2.0), torch.tensor(0.0))
    assert step.item() == pytest.approx(2 / 2 + 25 * 2 / 5 + 8)


def test_fully_observed_adds_its_two_variances():
    model = systems.fully_observed(torch.clone, 2, process_variance=2, observation_variance=3)
    result = ipf.EKFBank(model)(torch.zeros(1, 1, 2))
    assert result.log_likelihood.item() == pytest.approx(-math.log(math.tau * 6))
