import math

import pytest
import torch

import torchipf as ipf


def test_the_robot_drives_a_circle_whose_radius_the_wheels_give():
    model = ipf.systems.labyrinth(wheel_base=0.2, range_bias=0.1)
    # Speed 0.2 m/s and turn rate 1 rad/s: a quarter of a circle of radius 0.2 m, to the left.
    x, wheels, dt = torch.zeros(1, 3), torch.tensor([[0.1, 0.3]]), torch.tensor([[math.pi / 200]])
    for _ in range(100):
        x = model.dynamics(x, wheels, dt)
    assert x[0].tolist() == pytest.approx([0.2, 0.2, math.pi / 2], abs=1e-4)
    assert model.observation(x, torch.tensor([[3.2, 4.2]])).item() == pytest.approx(5.1, abs=1e-3)


def test_a_robot_at_rest_drifts_in_proportion_to_time():
    model = ipf.systems.labyrinth(position_variance=0.5, heading_variance=0.1)
    zero = torch.zeros(1, 1, 2)
    inputs = {"wheels": zero, "anchor": zero, "dt": torch.full((1, 1, 1), 2.0)}
    prior = ipf.Gaussian([1.0, 1.0, 0.0], [0.0, 0.0, 0.0])
    result = ipf.EKFBank(model)(torch.full((1, 1, 1), torch.nan), inputs, prior=prior)
    assert result.variance.flatten().tolist() == pytest.approx([1, 1, 0.2], rel=1e-4)


def test_a_wheel_base_must_be_positive():
    with pytest.raises(ValueError, match="wheel_base is 0"):
        ipf.systems.labyrinth(wheel_base=0)
