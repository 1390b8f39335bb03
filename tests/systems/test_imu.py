"""The IMU model, on a made-up swing and on a measured trial."""

import runpy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from torchipf.benchmark.models import FIELD, IMU_STEP, swinging_imu
from torchipf.spaces import SO3

EXAMPLE = Path(__file__).parents[2] / "examples" / "imu_orientation.py"


def test_the_first_readings_give_the_orientation_and_the_field():
    q = SO3.exp(torch.randn(20, 1, 3).double())
    world = torch.tensor([[0, 0, 0], [0, 0, 9.81], [0, *FIELD]], dtype=torch.float64)
    data = ipf.systems.imu_rows(*(SO3.rotate(SO3.inverse(q), v) for v in world), dt=0.1)
    assert SO3().minus(data.prior.mean[:, :4], q[:, 0]).abs().max() < 1e-9
    assert_close(data.inputs["field"][0, 0], world[2] / world[2].norm())


def test_sensors_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match=r"each must be \(batch, time, 3\)"):
        ipf.systems.imu_rows(*torch.ones(3, 5, 3), dt=0.1)


@torch.no_grad()
def test_the_compiled_filter_equals_the_eager_one_and_finds_a_bias():
    gyroscope, *others = (each.double() for each in swinging_imu(1, 6000))
    bias = torch.tensor([0.01, -0.02, 0.015], dtype=torch.float64)
    y, inputs, prior = ipf.systems.imu_rows(gyroscope + bias, *others, dt=IMU_STEP)
    model = ipf.systems.imu().double()
    compiled = ipf.EKFBank(model, fuse=True)(y, inputs, prior=prior)
    assert_close(compiled.mean[0, -1, 4:7], bias, atol=1e-3, rtol=0)
    first = {key: value[:, :5] for key, value in inputs.items()}
    eager = ipf.EKFBank(model, fuse=False)(y[:, :5], first, prior=prior)
    assert_close((compiled.mean[:, :5], compiled.variance[:, :5]), (eager.mean, eager.variance))


@torch.no_grad()
def test_compiled_and_untrained_it_follows_a_measured_trial(shared_data):
    example = runpy.run_path(str(EXAMPLE))
    trial = example["read"](shared_data("broad"), ["02"])
    y, inputs, prior = ipf.systems.imu_rows(*trial.sensors, dt=example["DT"])
    result = ipf.EKFBank(ipf.systems.imu().double(), fuse=True)(y, inputs, prior=prior)
    assert example["degrees"](result.mean[..., :4], trial.truth) < 2
