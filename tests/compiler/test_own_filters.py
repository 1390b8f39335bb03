"""A filter from outside the package compiles as ours do, is never stale, or says why not."""

import copy
import functools
import io
import logging
import operator
import random
import sys
import types
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.own_filters import (
    ByCovariance,
    CubatureBank,
    InflatedBank,
    IteratedEKF,
    TwoModels,
)
from tests.compiler.routes import assert_routes_agree
from tests.textbook import Linear, column, pendulum, scalar, with_gaps
from torchipf.filters import TensorGroup

Y = column(1, 2, 0.5, 1).double() * torch.tensor([1.0, -0.7]).view(2, 1, 1)


class Swing(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, x):
        return self.gain * x.sin()


def driven(x, u):
    return 0.5 * x + u


def learnable(dynamics, variance=1.0):
    return scalar(dynamics=dynamics, observation_noise=ipf.DiagonalNoise([variance])).double()


def two_models(first=None, second=None, **options):
    first, second = learnable(first or Swing(0.9)), learnable(second or Swing(-0.4), 2.0)
    return TwoModels(ipf.UKFBank(first), ipf.EKFBank(second), **options)


def assert_compiled_is_eager(filter, y=Y, *arguments, method="forward"):
    def work(fuse, generator):
        filter.fuse = fuse
        result = getattr(filter, method)(y, *arguments, generator=generator)
        extras = [x.double() for x in (result.extras or {}).values()]
        return result.mean, result.variance, result.log_likelihood, *extras

    learned = list(filter.parameters()) if torch.is_grad_enabled() else []
    assert_routes_agree(work, learned)
    return work(True, torch.Generator().manual_seed(0))[0]


def test_the_cubature_bank_is_a_ukf_without_a_centre_point():
    model = pendulum()
    y = ipf.simulate(model, 20, 2).observations
    expected = ipf.UKFBank(model, alpha=1, beta=0, fuse=False).smooth(y)
    assert_close(CubatureBank(model, fuse=True).smooth(y).mean, expected.mean)


def test_a_particle_filter_compiles_around_a_users_bank():
    bank = InflatedBank(learnable(Swing(0.9)))
    assert_compiled_is_eager(ipf.ImplicitParticleFilter(bank, 4, alpha=0.3))


@pytest.mark.parametrize("method", ["forward", "smooth"])
def test_two_models_and_a_parameter_compile_with_their_gradients(method):
    filter = two_models()
    assert_compiled_is_eager(filter, Y, None, [4, 3], method=method)
    filter.fuse = True
    gradients = torch.autograd.grad(getattr(filter, method)(Y).mean.sum(), [*filter.parameters()])
    assert len(gradients) == 5 and all(gradient.abs() > 1e-6 for gradient in gradients)


def test_two_models_are_weighed_by_bayes_rule():
    models, y = [Linear.random(seed, 2, 1) for seed in (1, 2)], with_gaps(1, 6, 1)
    banks = [ipf.UKFBank(linear.model()) for linear in models]
    banks[1].model.prior = banks[0].model.prior
    first, second = (bank(y).log_likelihood.cumsum(1) for bank in banks)
    with torch.no_grad():
        result = TwoModels(*banks, memory=50.0, fuse=True)(y)
    assert_close(result.probability, (first - second).sigmoid())
    assert_close(result.log_likelihood.cumsum(1), torch.logaddexp(first, second) - np.log(2))
    assert result.first_fits_better.dtype == torch.bool


def test_an_input_may_belong_to_the_second_model_alone():
    filter = two_models(second=driven)
    assert_compiled_is_eager(filter, Y, {"u": Y.cos()})
    with pytest.raises(ValueError, match="'v', which no part"):
        filter(Y, {"u": Y, "v": Y})


def test_the_second_model_is_checked_too():
    with pytest.raises(ValueError, match="mixes batch elements"):
        two_models(second=lambda x: x / x.norm())(Y + torch.rand(2, 1, 1))


def test_second_derivatives_reach_a_filters_parameter():
    def curvature(fuse):
        filter = InflatedBank(learnable(Swing(0.9)), fuse=fuse)
        total = filter.smooth(Y).mean.square().sum()
        (slope,) = torch.autograd.grad(total, filter.log_inflation, create_graph=True)
        return torch.autograd.grad(slope, [*filter.parameters()])

    assert_close(curvature(True), curvature(False))


def test_fit_learns_a_filters_own_parameter():
    y = ipf.simulate(scalar(process_noise=[4.0]), 300).observations.double()
    filter = InflatedBank(scalar().double(), fuse=True)
    before = filter(y).log_likelihood.sum()
    assert ipf.fit(filter, y).log_likelihood > before + 1
    assert filter.log_inflation > 0.15


def test_added_fields_come_from_a_step_and_survive_saving():
    filter = two_models()
    result = filter(Y)
    _, estimate = filter.step(filter.initial_state(2), Y[:, 0])
    assert_close(estimate.probability, result.probability[:, 0])
    torch.save(result, file := io.BytesIO())
    file.seek(0)
    assert_close(torch.load(file, weights_only=False).probability, result.probability)
    with pytest.raises(AttributeError, match="'probabilities'"):
        _ = result.probabilities


def test_iterating_the_update_finds_the_most_probable_state():
    model = scalar(observation=lambda x: x + x**3 / 3, observation_noise=[0.1]).double()
    y = column(2.0).double()
    grid = torch.linspace(0, 2, 200_001, dtype=torch.float64)
    cost = grid.square() / 2 + (2 - grid - grid**3 / 3).square() / 0.1  # The prediction is N(0, 2).
    for fuse in (True, False):
        assert IteratedEKF(model, fuse=fuse)(y).mean.item() == pytest.approx(
            grid[cost.argmin()].item(), abs=1e-4
        )
    assert ipf.EKFBank(model)(y).mean.item() > 1.8


SETTINGS = types.ModuleType("settings")
SETTINGS.scale = SCALE = 1.0


def helper(x):
    return x * SCALE * SETTINGS.scale


class ReadsEverything(ipf.UKFBank):
    shared = 1.0

    def __init__(self, model, factors):
        super().__init__(model)
        self.number, self.array, self.options = 1.0, np.ones(1), {"gain": [1.0]}
        self.tensor, self.layer = torch.ones(1).double(), nn.Linear(1, 1).double()
        self.register_buffer("buffer", torch.ones(1).double())
        self.register_buffer("index", torch.tensor([0]))
        self.closure, self.log = lambda x: x * factors[0], []

    def forward(self, *arguments, **options):
        self.log.append(torch.zeros(len(self.log)))
        return super().forward(*arguments, **options)

    def predict(self, belief, inputs=None):
        factor = self.number * self.shared * self.options["gain"][0] * float(self.array[0])
        x = self.layer(helper(self.closure(belief.mean))) * factor * self.tensor * self.buffer
        both = torch.zeros(len(x), 2, dtype=x.dtype)
        both[:, :1], both[:, 1:] = x.sin(), x.cos()
        x = both[:, self.index] + self.model.prior_mean + self.model.dynamics(x)
        x = x if self.training else -x
        return super().predict(ipf.Gaussian.from_root(x, belief.root), inputs)


@pytest.mark.slow
@torch.no_grad()
def test_all_that_a_step_reads_takes_effect_and_a_tensor_compiles_nothing(caplog, monkeypatch):
    factors = [1.0]
    filter = ReadsEverything(learnable(Swing(0.9)), factors)
    earlier = assert_compiled_is_eager(filter)
    tensors = [
        lambda: filter.tensor.mul_(0.5),
        lambda: setattr(filter, "buffer", filter.buffer * 3),
        lambda: filter.layer.bias.add_(1),
        lambda: filter.model.prior_mean.add_(1),
        lambda: filter.model.dynamics.gain.mul_(2),
    ]
    others = [
        lambda: setattr(filter, "number", 0.7),
        lambda: filter.array.fill(1.3),
        lambda: filter.options["gain"].insert(0, 0.6),
        lambda: factors.insert(0, 1.5),
        lambda: filter.index.fill_(1),
        lambda: filter.eval(),
        lambda: monkeypatch.setattr(ReadsEverything, "shared", 2.0),
        lambda: monkeypatch.setitem(globals(), "SCALE", 0.5),
        lambda: monkeypatch.setattr(SETTINGS, "scale", 3.0),
    ]
    for change in tensors + others:
        change()
        caplog.clear()
        with caplog.at_level(logging.INFO, "torchipf"):
            later = assert_compiled_is_eager(filter)
        assert not torch.allclose(later, earlier)
        assert change in others or "Compiling" not in caplog.text
        earlier = later


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, g):
        return -g


def counts(self, x):
    self.calls += 1
    return x


def keeps(self, x):
    self.kept.append(x)
    return x


def tallies(self, x):
    self.tally.add_(1)
    return x


class Nudged(ipf.UKFBank):
    def __init__(self, nudge, **options):
        super().__init__(scalar(), **options)
        self.nudge, self.calls, self.kept = nudge, 0, []
        self.register_buffer("tally", torch.zeros(()))

    def predict(self, belief, inputs=None):
        moved = self.nudge(self, belief.mean)
        return super().predict(ipf.Gaussian.from_root(moved, belief.root), inputs)


@pytest.mark.parametrize(
    ("nudge", "reason"),
    [
        (lambda _, x: x if (x < 1e9).all() else -x, "<lambda> reads a value"),
        (lambda _, x: torch.from_numpy(np.sin(x.numpy())), "out of torch, by numpy"),
        (lambda _, x: x + torch.randn(x.shape), "random numbers of its own, by randn"),
        (lambda _, x: x + random.random(), "differs from run to run"),
        (lambda _, x: Reversed.apply(x), "autograd.Function"),
        (lambda _, x: torch.func.grad(lambda z: z.sin().sum())(x), "torch.func"),
        (lambda _, x: x.double().sin().float(), "computes in torch.float64"),
        (lambda _, x: torch.linalg.matrix_exp(x[:, None] / 9)[:, 0], "matrix_exp"),
        (lambda _, x: x - x.mean(0), "sequences independently"),
        (lambda _, x: x / (x.abs().mean() / 50).clamp_min(1), "sequences independently"),
        (lambda self, x: x * (1 + self.tally.item()), "filter's own tensors"),
        (lambda _, x: x if torch.is_grad_enabled() else -x, "gradients are enabled"),
        (counts, "side effect"),
        (keeps, "side effect"),
        (tallies, "did not make"),
    ],
)
@torch.no_grad()
def test_a_step_that_cannot_compile_runs_eagerly_and_says_why(nudge, reason, monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    filter, y = Nudged(nudge), Y.float()
    assert reason in filter.explain(y)
    assert filter.calls == 0 and all(type(x) is torch.Tensor for x in filter.kept)
    assert filter(y).mean.isfinite().all()
    with pytest.raises(ValueError, match=f"fuse is True.*{reason}"):
        Nudged(nudge, fuse=True)(y)


def test_a_reason_names_the_model_among_several():
    filter = two_models(second=lambda x: x if (x < 1e9).all() else -x, fuse=True)
    assert "because banks.1.model.dynamics reads a value" in filter.explain(Y)


def test_a_copy_shares_the_compiled_loop_and_not_the_parameters():
    filter = InflatedBank(learnable(Swing(0.9)), fuse=True)
    twin = copy.deepcopy(filter)
    nn.init.constant_(twin.log_inflation, 0.7)
    assert not torch.allclose(assert_compiled_is_eager(filter), assert_compiled_is_eager(twin))


def test_a_step_may_return_a_gaussian_by_its_covariance():
    filter = ByCovariance(learnable(Swing(0.9)))
    assert_compiled_is_eager(filter, Y, None, [4, 2])
    padded, alone = filter(Y, lengths=[4, 2]), filter(Y[1:, :2])
    assert_close(padded.variance[1:, :2], alone.variance)
    assert_close(padded.state.variance[1:], alone.state.variance)


@dataclass(frozen=True)
class Counted(TensorGroup):
    belief: ipf.Gaussian
    count: torch.Tensor | int


class Counting(ipf.Filter):
    """Trusts each observation less than the one before."""

    is_random = False

    def __init__(self, zero):
        super().__init__()
        self.bank, self.zero = ipf.UKFBank(learnable(Swing(0.9))), zero
        self.model = self.bank.model

    def start(self, prior, generator):
        return Counted(self.bank.start(prior, generator), self.zero)

    def accept(self, state):
        return state

    def advance(self, state, y, inputs, generator):
        belief, evidence = self.bank.advance(state.belief, y / (state.count + 1), inputs, None)
        return Counted(belief, state.count + 1), evidence

    def summarise(self, state, covariance):
        return self.bank.summarise(state.belief, covariance)


def test_a_count_in_the_state_compiles_as_a_tensor_and_stays_whole():
    filter = Counting(torch.zeros(2, 1, dtype=torch.int64))
    assert_compiled_is_eager(filter)
    assert_close(filter(Y).state.count, torch.full((2, 1), 4))


def test_a_count_in_the_state_is_not_frozen_if_it_is_a_python_number():
    filter = Counting(0)
    filter.fuse = True
    assert "a Python value in it" in filter.explain(Y)


class Options(dict):
    gain = 1.0


def test_settings_are_seen_however_the_step_gets_at_them(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_settings", settings := types.ModuleType("own_settings"))
    settings.imported = settings.named = 1.0
    typed = type("Typed", (), {"__module__": "a_notebook", "gain": 1.0})
    options, held = Options(), Options()
    weak = weakref.ref(held)

    def nudge(_, x):
        from own_settings import imported

        named = operator.attrgetter("named")(settings)
        return x * imported * named * typed.gain * options.gain * weak().gain

    filter = Nudged(nudge).double()
    earlier = assert_compiled_is_eager(filter)
    places = [(settings, "imported"), (settings, "named"), (typed, "gain"), (options, "gain")]
    for owner, name in [*places, (held, "gain")]:
        setattr(owner, name, 0.5)
        later = assert_compiled_is_eager(filter)
        assert not torch.allclose(later, earlier)
        earlier = later


class Slotted:
    __slots__ = ("last",)


@pytest.mark.parametrize("owner", [Slotted(), type("Shared", (), {}), sys.modules[__name__]])
def test_tracing_leaves_no_traced_tensor_behind(owner):
    def nudge(_, x):
        owner.last = x
        return x

    assert "side effect" in Nudged(nudge, fuse=True).explain(Y.float())
    assert type(getattr(owner, "last", Y)) is torch.Tensor


def test_tracing_leaves_no_traced_tensor_in_a_cache(monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    filter = Nudged(lambda self, x: x * gain(self))
    gain = functools.cache(lambda self: self.tally + 0.5)
    expected = Nudged(lambda _, x: x / 2, fuse=False)(Y.float()).mean
    for _ in range(2):
        assert_close(filter(Y.float()).mean, expected)


class CountsCalls(CubatureBank):
    calls = 0

    def forward(self, *arguments):
        self.calls += 1
        return super().forward(*arguments)


def test_what_the_step_does_not_read_is_not_traced_again(monkeypatch):
    filter = CountsCalls(scalar().double(), fuse=True)
    filter(Y)
    monkeypatch.setattr("torchipf.compiler.route.trace", None)
    monkeypatch.setattr("tests.compiler.own_filters.root", "an attribute's name", raising=False)
    assert filter(Y).mean.isfinite().all() and filter.calls == 2


def test_a_model_that_the_step_never_calls_is_no_obstacle():
    filter = ipf.UKFBank(learnable(Swing(0.9)))
    filter.teacher = learnable(driven)
    assert_compiled_is_eager(filter)
