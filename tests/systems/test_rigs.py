import math

import pytest
import torch
from scipy.integrate import solve_ivp

import torchipf as ipf


def test_the_battery_counts_its_current_and_sags_under_it():
    model, current, dt = ipf.systems.battery(capacity=2.0), -torch.ones(1, 1), torch.ones(1, 1) * 36
    x = model.dynamics(torch.tensor([[0.755, 0.0, 0.0]]), current, dt)
    branches = [-0.01 * (1 - math.exp(-36 / time)) for time in (1, 30)]
    assert x[0].tolist() == pytest.approx([0.75, *branches])
    voltage = 4.2 - 2.5 * 0.1 - 0.02 + sum(branches)
    assert model.observation(x, current).item() == pytest.approx(voltage)


def test_the_batterys_charge_stays_within_its_bounds():
    inputs = {"current": torch.ones(1, 5, 1), "dt": torch.full((1, 5, 1), 100.0)}
    charge = ipf.UKFBank(ipf.systems.battery())(torch.full((1, 5, 1), 4.4), inputs).mean[..., 0]
    assert charge.min() > 0.99 and charge.max() <= 1


def test_a_time_step_of_the_silverbox_solves_duffings_equation():
    dynamics = ipf.systems.silverbox(lags=1).dynamics
    with torch.no_grad():
        dynamics.ramp.fill_(1.0)
        dynamics.step.field.stiffness.copy_(torch.tensor([0.5, -0.1, 2.0]))

    def rates(t, z):
        x, speed = z
        force = 0.25 * (0.3 + 0.1) + (0.3 - 0.1) * (t - 0.5)
        return speed, force - 0.2 * speed - 0.5 * x + 0.1 * x**2 - 2 * x**3

    expected = solve_ivp(rates, (0, 1), [0.2, -0.1], rtol=1e-9, atol=1e-12).y[:, -1]
    found = dynamics(torch.tensor([[0.2, -0.1]]), torch.tensor([[0.3, 0.1]]))
    assert found[0].tolist() == pytest.approx(expected, abs=2e-4)
