"""Which calls are compiled, and that a compiled loop is never stale and never trusted blindly."""

import copy
import logging
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree
from tests.textbook import column, scalar, seeded
from torchipf.compiler.loop import Loop
from torchipf.compiler.scan import draw_block, uniform
from torchipf.compiler.trace.symbolic import RULES

Y = column(1, 2, 0.5, 1)


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.number, self.flag = nn.Parameter(torch.tensor(0.9)), 0.5, False
        self.array, self.order = np.array([0.2], np.float32), torch.tensor([0])

    def forward(self, x):
        both = torch.cat([self.weight * x.sin(), x.cos()], -1)[:, self.order]
        return self.number * (both.tanh() if self.flag else both) + torch.from_numpy(self.array)


def assert_compiled_is_eager(filter, y=Y):
    filter.fuse = True
    compiled = filter(y)
    filter.fuse = False
    assert_close(
        (compiled.mean, compiled.log_likelihood), (filter(y).mean, filter(y).log_likelihood)
    )
    return compiled.mean


@torch.no_grad()
def test_every_change_takes_effect_and_only_new_operations_compile(caplog):
    gain = Gain()
    filter = ipf.UKFBank(scalar(dynamics=gain))
    earlier = assert_compiled_is_eager(filter)
    values = [
        lambda: setattr(gain, "number", 0.7),
        lambda: gain.weight.mul_(2),
        lambda: setattr(gain, "weight", nn.Parameter(torch.tensor(0.1))),
        lambda: gain.array.fill(1),
        lambda: setattr(filter.model, "process_noise", [3.0]),
    ]
    operations = [
        lambda: setattr(gain, "flag", True),
        lambda: gain.order.fill_(1),
        lambda: setattr(filter, "huber", 0.1),
    ]
    for change in values + operations:
        change()
        caplog.clear()
        with caplog.at_level(logging.INFO, "torchipf"):
            later = assert_compiled_is_eager(filter)
        assert not torch.allclose(later, earlier)
        assert change in operations or "Compiling" not in caplog.text
        earlier = later


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, g):
        return -g


class Counter:
    def __init__(self):
        self.calls, self.tally = 0, torch.zeros(())

    def counts(self, x):
        self.calls += 1
        return x

    def keeps(self, x):
        self.last = x
        return x

    def tallies(self, x):
        self.tally += 1
        return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if (x < 1e9).all() else -x, "reads a value"),
        (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "out of torch, by numpy"),
        (lambda x: torch.tensor(x.tolist()), "out of torch, by tolist"),
        (Reversed.apply, "autograd.Function"),
        (lambda x: x.double().sin().float(), "computes in torch.float64"),
        (lambda x: torch.linalg.matrix_exp(x[:, None] / 9)[:, 0], "matrix_exp"),
        (Counter().counts, "side effect"),
        (Counter().keeps, "side effect"),
        (Counter().tallies, "did not make"),
    ],
)
@torch.no_grad()
def test_anything_else_runs_eagerly_and_says_why(function, reason, monkeypatch):
    expected = ipf.UKFBank(scalar(dynamics=function), fuse=False)(Y)
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    filter = ipf.UKFBank(scalar(dynamics=function))
    assert_close(filter(Y).mean, expected.mean)
    assert filter.explain(Y).startswith("torch")
    assert reason in filter.explain(Y)
    with pytest.raises(ValueError, match=f"fuse is True.*dynamics.*{reason}"):
        ipf.UKFBank(scalar(dynamics=function), fuse=True)(Y)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_an_input_cannot_slip_in_as_a_constant():
    filter = ipf.UKFBank(scalar(dynamics=lambda x, u: x * torch.Tensor([u[0, 0]])), fuse=True)
    assert filter.explain(Y, {"u": Y}).startswith("torch")


def test_the_ensemble_filter_and_other_devices_stay_eager():
    assert "ensemble" in ipf.EnsembleKalmanFilter(scalar(), 5, fuse=True).explain(Y)
    assert "meta" in ipf.UKFBank(scalar()).to("meta").explain(Y.to("meta"))
    with pytest.raises(ValueError, match="fuse is 'yes'"):
        ipf.UKFBank(scalar(), fuse="yes")


def test_one_short_call_is_not_compiled_but_a_long_one_and_a_loop_are():
    filter = ipf.UKFBank(scalar())
    assert "compiling would take longer" in filter.explain(Y)
    assert filter.explain(torch.zeros(1, 10_000, 1)).startswith("fused")
    assert "compiling would take longer" in filter.explain(Y)
    for _ in range(60):
        filter(Y)
    assert filter.explain(Y).startswith("fused")
    assert ipf.UKFBank(filter.model).explain(Y).startswith("torch")  # Whatever has been compiled.


def test_a_compiled_filter_can_be_copied_and_pickled():
    filter = ipf.UKFBank(scalar(dynamics=torch.sin, observation=torch.sin), fuse=True)
    expected = filter(Y).mean
    for twin in (copy.deepcopy(filter), pickle.loads(pickle.dumps(filter))):
        assert torch.equal(twin(Y).mean, expected)


def test_a_wrong_loop_is_caught_before_it_is_used(monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    monkeypatch.setitem(RULES, "asinh", RULES["sinh"])
    expected = ipf.UKFBank(scalar(dynamics=torch.asinh), fuse=False)(Y)
    with pytest.warns(RuntimeWarning, match="disagree"):
        assert_close(ipf.UKFBank(scalar(dynamics=torch.asinh))(Y).mean, expected.mean)


def test_a_wrong_gradient_is_caught_before_it_is_used(monkeypatch):
    right = RULES["atan"]
    monkeypatch.setitem(RULES, "atan", lambda x: right(x).detach())
    with pytest.raises(ValueError, match="disagree"):
        ipf.UKFBank(scalar(dynamics=torch.atan), fuse=True)(Y.clone().requires_grad_())


def test_whole_numbers_that_the_type_would_round_stay_eager():
    filter = ipf.UKFBank(scalar(dynamics=lambda x, t: x + t % 2), fuse=True)
    assert filter.explain(Y, {"t": Y.long()}).startswith("fused")
    assert "whole numbers" in filter.explain(Y, {"t": Y.long() + 2**40})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("generator", [lambda: seeded(0)[0], lambda: seeded(0, 1, 2)])
def test_a_block_holds_the_draws_of_its_time_steps(dtype, generator):
    like, shapes, source = torch.zeros(3, dtype=dtype), [(1,), (2, 37)], generator()
    rows = [[uniform((3, *shape), like, source) for shape in shapes] for _ in range(50)]
    expected = [torch.stack(column, 1) for column in zip(*rows, strict=True)]
    assert_close(draw_block(shapes, 50, like, generator()), expected, rtol=0, atol=0)


def branching(x):
    return x.sin() if x.isfinite().all() else x


@pytest.mark.parametrize("streamed", [False, True])
def test_the_algebra_is_compiled_where_the_whole_step_is_not(streamed, monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    model = scalar(dynamics=branching, process_noise=ipf.DiagonalNoise([1.0])).double()
    y, names = Y.double(), set()
    run = Loop.run
    monkeypatch.setattr(Loop, "run", lambda *args: names.add(args[1].name[0]) or run(*args))

    def work(fuse, generator):
        filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 4, fuse=None if fuse else False)
        if not streamed:
            return filter(y, generator=generator)
        state = filter.initial_state(1, generator=generator)
        for row in y.unbind(1):
            state, result = filter.step(state, row, generator=generator)
        return result

    assert_routes_agree(work, list(model.parameters()))
    assert names == {"predict", "update"}
