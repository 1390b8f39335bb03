"""The kernels on a real GPU."""

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
FILTERS = {
    "ukf": ipf.UKFBank,
    "ekf": ipf.EKFBank,
    "particles": lambda model, fuse: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 200, fuse=fuse),
}


@pytest.mark.parametrize(("name", "size"), [("ukf", 4), ("ukf", 40), ("ekf", 4), ("particles", 4)])
def test_values_and_gradients_are_the_eager_ones_on_any_stream(name, size):
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    model = ipf.systems.lorenz96(size, learnable=True).to(device, torch.float64)
    y = ipf.simulate(model, 5, 70, fuse=False)[1].detach()
    torch.cuda.synchronize(device)

    def outcome(fuse):
        with torch.cuda.stream(torch.cuda.Stream(device)):
            result = FILTERS[name](model, fuse=fuse)(y, generator=torch.Generator().manual_seed(0))
            gradients = torch.autograd.grad(result.log_likelihood.sum(), list(model.parameters()))
        torch.cuda.synchronize(device)
        return result.mean, gradients

    assert_close(outcome(True), outcome(False), rtol=1e-6, atol=1e-6)


def test_by_default_only_small_states_are_compiled():
    def route(size):
        y = torch.zeros(1, 10_000, size // 2, device="cuda")
        return ipf.UKFBank(ipf.systems.lorenz96(size).cuda()).explain(y)

    assert route(4).startswith("fused")
    assert "only small states" in route(40)
