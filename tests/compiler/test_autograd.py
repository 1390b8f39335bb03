"""The compiled loop in autograd's other modes. One small model serves all, and compiles once."""

import pytest
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.func import functional_call
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import scalar, seeded

Y = torch.tensor([[[1.0], [2], [torch.nan], [0.5], [1]]], dtype=torch.float64)


def model_of(a, b):
    return scalar(dynamics=lambda x: a.exp() * x.sin() + b).double()


def on_both(work):
    assert_close(work(True), work(False))


def test_second_derivatives_count_a_derived_tensor_once():
    def likelihood(fuse):
        return lambda a: ipf.UKFBank(model_of(a, a * a), fuse=fuse)(Y).log_likelihood.sum()

    on_both(lambda fuse: hessian(likelihood(fuse), torch.tensor(0.3).double()))


def test_many_gradients_at_once():
    def means(fuse):
        return lambda a: ipf.UKFBank(model_of(a, a * a), fuse=fuse)(Y).mean

    on_both(lambda fuse: jacobian(means(fuse), torch.tensor(0.3).double(), vectorize=True))


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = (nn.Parameter(torch.tensor(0.3).double()) for _ in range(2))
        self.scale = 1

    def forward(self, x):
        value = self.a.exp() * x.sin() + self.b
        return value if self.scale == 1 else self.scale * value


def test_second_derivatives_after_the_parameters_were_put_back():
    def work(fuse):
        filter = ipf.UKFBank(scalar(dynamics=Dynamics()).double(), fuse=fuse)
        a = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
        total = functional_call(filter, {"model.dynamics.a": a}, Y).log_likelihood.sum()
        return torch.autograd.grad(torch.autograd.grad(total, a, create_graph=True), a)

    on_both(work)


def test_a_change_between_the_passes_spares_the_first_derivative_and_stops_the_second():
    dynamics = Dynamics()
    filter = ipf.UKFBank(scalar(dynamics=dynamics).double(), fuse=True)
    expected = torch.autograd.grad(filter(Y).mean.sum(), dynamics.a)
    total = filter(Y).mean.sum()
    dynamics.scale = 2
    assert_close(torch.autograd.grad(total, dynamics.a, retain_graph=True), expected)
    with pytest.raises(RuntimeError, match="model has changed"):
        torch.autograd.grad(total, dynamics.a, create_graph=True)


def test_the_backward_pass_keeps_one_state_a_step_and_checkpoints_keep_none():
    y, dynamics = torch.randn(1, 1000, 1, dtype=torch.float64), Dynamics()

    def run(steps):
        filter, kept = (
            ipf.UKFBank(scalar(dynamics=dynamics).double(), fuse=True, checkpoint_steps=steps),
            {},
        )

        def pack(tensor):
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            total = filter(y).mean.sum()
        return torch.autograd.grad(total, dynamics.a), sum(kept.values()) / y.nbytes

    (expected, whole), (actual, checkpointed) = run(None), run(300)
    assert_close(actual, expected)
    # y, a mean and a Cholesky factor for each time step, and what the result keeps of its own.
    assert 3 <= whole < 4.5
    assert checkpointed < whole - 1.9


def test_inference_mode_and_transforms(monkeypatch, loops):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    filter = ipf.UKFBank(scalar(dynamics=Dynamics()).double())
    expected = filter(Y)
    with torch.inference_mode():
        assert filter.explain(Y.clone()).startswith("fused")
        assert torch.equal(filter(Y.clone()).mean, expected.mean)
    assert loops == 2 * [("the filter", None)]
    name = "model.dynamics.a"
    total = torch.func.grad(lambda a: functional_call(filter, {name: a}, Y).mean.sum())
    a = filter.get_parameter(name)
    assert_close(total(a.detach()), torch.autograd.grad(expected.mean.sum(), a)[0])


def test_an_unused_output_without_a_slope_does_not_spoil_the_gradient():
    scale = nn.Parameter(torch.tensor([0.5], dtype=torch.float64))
    model = scalar(observation_noise=lambda x: torch.distributions.Cauchy(0 * x, scale)).double()

    def work(fuse):
        filter = ipf.BootstrapParticleFilter(model, 20, fuse=fuse)
        total = filter(Y, generator=seeded(0)).log_likelihood.sum()
        (gradient,) = torch.autograd.grad(total, scale)
        assert gradient.isfinite().all()
        return gradient

    on_both(work)
