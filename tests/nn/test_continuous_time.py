"""Noise that grows with the step, noise that components share, and interpolated inputs."""

import math

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import torchipf as ipf
from tests.spaces.routes import assert_routes_agree
from torchipf.nn import RK4, Diffusion, SharedNoise

X, DT = torch.zeros(2, 4), torch.tensor([[0.5], [2.0]])


def test_a_diffusion_grows_with_the_step():
    assert_close(Diffusion([1.0, 3.0])(X, dt=DT), torch.tensor([[[0.5, 1.5]], [[2.0, 6.0]]]))
    varying = Diffusion(lambda x, speed: speed.unsqueeze(-1))
    assert varying(X, dt=DT, speed=DT).flatten().tolist() == [0.25, 4]


@pytest.mark.parametrize("order", [2, 3])
def test_an_integrated_diffusion_is_van_loans(order):
    rate, size = torch.tensor([[2.0, 0.5], [0.5, 1.0]]), 2 * order
    drift, source = torch.diag(torch.ones(size - 2), 2), torch.zeros(size, size)
    source[-2:, -2:] = rate
    blocks = torch.cat([torch.cat([-drift, source], 1), torch.cat([0 * drift, drift.T], 1)])
    exponential = torch.linalg.matrix_exp(DT.unsqueeze(-1) * blocks)
    expected = exponential[:, size:, size:].mT @ exponential[:, :size, size:]
    assert_close(Diffusion(rate, order)(X, dt=DT), expected)


def test_components_share_a_source():
    assert SharedNoise([2.0], [[1.0], [3.0]])(X).tolist() == [[2, 6], [6, 18]]
    pushed = SharedNoise([1.0], lambda x, dt: torch.stack([dt**2 / 2, dt], -2))
    assert pushed(X, dt=DT)[1].tolist() == [[4, 4], [4, 4]]


def test_components_share_a_variance():
    noise = ipf.DiagonalNoise([1.0, 5.0, 3.0], tied=[0, 1, 0])
    assert_close(noise.variance, torch.tensor([1.0, 5.0, 3.0]))
    noise.log_variance.data += torch.tensor([math.log(2), 0])
    assert_close(noise.variance, torch.tensor([2.0, 5.0, 6.0]))


@pytest.mark.parametrize("substeps", [1, 3])
def test_an_interpolated_input_is_integrated_exactly(substeps):
    def field(x, u):
        return torch.cat([x[..., 1:], u], -1)

    field.jacobian = lambda x, u: torch.tensor([[0.0, 1.0], [0.0, 0.0]])
    step = RK4(field, 2.0, substeps, interpolate={"u": "u_before"})
    ramp = {"u_before": torch.tensor([[1.0]]), "u": torch.tensor([[7.0]])}  # u = 1 + 3t
    assert_close(step(torch.zeros(1, 2), **ramp), torch.tensor([[2 + 4.0, 2 + 6.0]]))
    assert_close(step.jacobian(torch.zeros(1, 2), **ramp), torch.tensor([[[1.0, 2], [0, 1]]]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ipf.DiagonalNoise([1, 1], tied=[0, 2]), "a group, counted from 0"),
        (lambda: Diffusion([1.0], order=0), "order is 0"),
        (lambda: Diffusion(Normal(0.0, 1.0))(X, dt=DT), "must give a covariance"),
        (lambda: SharedNoise([1.0], [[1.0, 1.0]])(X), "a column for each source"),
        (lambda: RK4(lambda x: x, interpolate={"u": "v"}), "which the field does not take"),
        (lambda: RK4(lambda x, u: x, interpolate=["u"]), "u_before"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_all_of_them_give_the_same_compiled_and_eager():
    model = ipf.StateSpaceModel(
        RK4(lambda x, u: torch.cat([x[..., 1:], u - x[..., :1]], -1), interpolate={"u": "before"}),
        lambda x: x,
        Diffusion(ipf.DiagonalNoise([0.5]), order=2),
        SharedNoise(ipf.DiagonalNoise([1, 1, 2], tied=[0, 0, 1]), [[1, 0, 1], [0, 1, 1]]),
        ipf.Gaussian([0, 0], [1, 1]),
    ).double()
    inputs = {name: 0.2 * torch.rand(1, 4, 1) for name in ("u", "before", "dt")}
    assert_routes_agree(ipf.EKFBank(model), torch.randn(1, 4, 2).double(), inputs)
