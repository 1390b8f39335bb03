"""The three tracking systems, at points where arithmetic gives the answer."""

import math

import pytest
import torch

import torchipf as ipf

STATE = torch.tensor([[10.5, 6.0, 1.0, -2.0]])


@pytest.mark.parametrize(("t", "expected"), [(1, math.hypot(10.5, 6)), (20, 5)])
def test_the_range_is_from_an_observer_who_turns(t, expected):
    found = ipf.systems.range_only().observation(STATE, torch.tensor([[float(t)]]))
    assert found.item() == pytest.approx(expected)


def test_the_bearing_is_from_an_observer_who_turns():
    found = ipf.systems.bearings_only().observation(STATE, torch.tensor([[26.0]]))
    assert found.item() == pytest.approx(math.atan2(6 - 1.2, 10.5 - 1.25))


def test_the_terrain_is_crossed_at_constant_velocity():
    model = ipf.systems.terrain()
    assert model.dynamics(STATE).tolist() == [[11.5, 4, 1, -2]]
    height = 2 * math.sin(0.43) + math.sin(1.3)
    assert model.observation(torch.tensor([[0.0, 1, 0, 0]])).item() == pytest.approx(height)
    assert model.process_noise.covariance[0].tolist() == pytest.approx([1e-4 / 3, 0, 5e-5, 0])
