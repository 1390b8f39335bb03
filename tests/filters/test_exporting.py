"""A bank's step through `torch.export`, and into a process without torchipf."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchipf as ipf

WITHOUT_TORCHIPF = """
import sys, torch
sys.modules["torchipf"] = None
step, (state, y, dt) = torch.export.load("step.pt2").module(), torch.load("rows.pt")
with torch.inference_mode():
    for row in range(y.shape[1]):
        state, estimate = step(state, y[:, row], dt[:, row])
torch.save((state, estimate), "last.pt")
"""


class Turning(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 2), nn.Tanh())

    def forward(self, x, dt):
        return x + dt * self.network(x) + 0.1 * x.detach().sin()


def model(observation_noise):
    noise, prior = ipf.FullNoise(0.1 * torch.eye(2)), ipf.Gaussian([3.0, 0.0], [1.0, 1.0])
    return ipf.StateSpaceModel(Turning(), torch.sin, noise, observation_noise, prior, (0,))


class Step(nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.bank = bank

    def forward(self, state, y, dt):
        return self.bank.step(state, y, {"dt": dt})


class PlainStep(Step):
    def forward(self, mean, root, y, dt):
        state, estimate = self.bank.step(ipf.Gaussian.from_root(mean, root), y, {"dt": dt})
        return state.mean, state.root, estimate.log_likelihood


def rows(batch_size):
    y = torch.rand(batch_size, 4, 2)
    y[0, 1], y[0, 2, 0] = torch.nan, torch.nan
    return y, torch.rand(batch_size, 4, 1)


@pytest.mark.slow
def test_an_ekf_runs_without_torchipf_and_has_the_same_gradient(tmp_path):
    bank, (y, dt) = ipf.EKFBank(model(ipf.DiagonalNoise([0.2, 0.3]))), rows(2)
    start, expected = bank.initial_state(2), bank(y, {"dt": dt})
    program = torch.export.export(Step(bank), (start, y[:, 0], dt[:, 0]))
    torch.export.save(program, tmp_path / "step.pt2")
    torch.save(({"mean": start.mean, "root": start.root}, y, dt), tmp_path / "rows.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHIPF], cwd=tmp_path, check=True)
    state, estimate = torch.load(tmp_path / "last.pt")
    assert_close(state, {"mean": expected.state.mean, "root": expected.state.root})
    assert_close(estimate["nis"], expected.nis[:, -1])

    step = program.module()
    _, second = step(step(start, y[:, 0], dt[:, 0])[0], y[:, 1], dt[:, 1])
    assert_close(
        torch.autograd.grad(second.log_likelihood.sum(), list(step.parameters())),
        torch.autograd.grad(expected.log_likelihood[:, 1].sum(), list(bank.parameters())),
    )


@pytest.mark.slow
def test_a_ukf_on_plain_tensors_takes_any_batch_size():
    bank, (y, dt) = ipf.UKFBank(model(lambda x: Normal(0.1 * x, 1 + x * x))), rows(3)
    example = *bank.initial_state(3).tensors(), y[:, 0].clone(), dt[:, 0].clone()
    with torch.no_grad():
        sizes = [{0: torch.export.Dim("batch")}] * 4
        step = torch.export.export(PlainStep(bank), example, dynamic_shapes=sizes).module()
    for batch_size in (1, 2):
        (y, dt), (mean, root) = rows(batch_size), bank.initial_state(batch_size).tensors()
        for row in range(4):
            mean, root, log_likelihood = step(mean, root, y[:, row], dt[:, row])
        expected = bank(y, {"dt": dt})
        assert_close((mean, log_likelihood), (expected.mean[:, -1], expected.log_likelihood[:, -1]))


def test_a_root_must_be_upper_triangular_and_match_its_mean():
    root = torch.tensor([[1.0, 2.0], [0.0, 3.0]])
    assert ipf.Gaussian.from_root(torch.zeros(2), root).covariance.tolist() == [[1, 2], [2, 13]]
    with pytest.raises(ValueError, match="upper triangular"):
        ipf.Gaussian.from_root(torch.zeros(2), root.T)
    with pytest.raises(ValueError, match=r"root has shape \(2, 2\), .* needs \(3, 2, 2\)"):
        ipf.Gaussian.from_root(torch.zeros(3, 2), root)
