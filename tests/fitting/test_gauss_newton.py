"""`fit` by simulation and of many parameters, and how a fit ends early."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from scipy.signal import lfilter
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.fitting.test_fit import points, regression
from tests.textbook import scalar
from torchipf.fitting import progress
from torchipf.fitting.gauss_newton import held_out_steps
from torchipf.fitting.likelihood import Score


class Lag(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.gain = nn.Parameter(torch.tensor(0.3)), nn.Parameter(torch.tensor(1.0))

    def forward(self, x, u):
        return self.rate * x + self.gain * u


def lagging(steps=20, drift=0.0):
    """A bank, and three records of x ← 0.9·x + 2·u from unknown starts."""
    random = np.random.default_rng(0)
    u, starts = random.normal(size=(3, steps)), 5 * random.normal(size=(3, 1))
    y = lfilter([1], [1, -0.9], 2 * u + drift * random.normal(size=u.shape), zi=0.9 * starts)[0]
    y += 0.1 * random.normal(size=y.shape)
    noise, prior = ipf.DiagonalNoise([1.0]), ipf.Gaussian([0.0], [1e8])
    model = scalar(dynamics=Lag(), process_noise=[0.0], observation_noise=noise, prior=prior)
    return (
        ipf.EKFBank(model.double(), fuse=False),
        torch.tensor(y[..., None]),
        {"u": torch.tensor(u[..., None])},
    )


def test_a_fit_by_simulation_is_scipys_least_squares_with_a_start_for_each_sequence():
    bank, y, inputs = lagging()

    def errors(p):
        run = lfilter([p[1]], [1, -p[0]], inputs["u"][..., 0], zi=p[0] * p[2:, None])[0]
        return (run - y[..., 0].numpy()).ravel()

    best = least_squares(errors, [0.5, 1, 0, 0, 0])
    variance = np.mean(best.fun**2)
    deviations = np.sqrt(variance * np.linalg.inv(best.jac.T @ best.jac).diagonal())
    fitted = ipf.fit(bank, y, inputs, objective="simulation")
    names = "dynamics.rate", "dynamics.gain"
    assert [fitted.values[name] for name in names] == pytest.approx(best.x[:2], rel=1e-5)
    assert [fitted.standard_errors[name] for name in names] == pytest.approx(
        deviations[:2], rel=1e-3
    )
    assert fitted.free_run_rmse == pytest.approx([variance**0.5], rel=1e-5)
    # The filter's likelihood integrates the three starts out.
    assert fitted.values["observation_noise.variance"] == pytest.approx(
        variance * 60 / 57, rel=1e-3
    )
    assert fitted.converged and not fitted.warnings and "RMSE of the free run" in str(fitted)


def test_process_noise_in_a_free_run_is_pointed_out():
    bank, y, inputs = lagging(steps=150, drift=0.3)
    fitted = ipf.fit(bank, y, inputs, objective="simulation", freeze=["observation_noise"])
    assert 'use objective="likelihood"' in fitted.warnings[0]


class Gains(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.Parameter(torch.zeros(120))

    def forward(self, x, u):
        return 0 * x + (u * self.gains).sum(-1, keepdim=True)


def test_many_parameters_reach_the_maximum_in_fewer_runs_than_there_are_of_them():
    u = torch.randn(400, 1, 120).double() * torch.logspace(-3, 3, 120)
    y = (u / torch.logspace(-3, 3, 120)).sum(-1, keepdim=True) + torch.randn(400, 1, 1)
    bank = regression(Gains(), fuse=False).double()
    fitted = ipf.fit(bank, y, {"u": u})
    best = torch.linalg.lstsq(u[:, 0], y[:, 0]).solution
    assert_close(bank.model.observation.gains.data, best[:, 0], rtol=1e-3, atol=0)
    variance, name = (y - u @ best).square().mean().item(), "observation_noise.variance"
    assert fitted.values[name] == pytest.approx(variance, rel=1e-3)
    assert fitted.standard_errors[name] == pytest.approx(variance * (2 / 400) ** 0.5, rel=1e-2)
    assert fitted.converged and fitted.evaluations < 120 and fitted.weights == 0


def curve():
    """A regression on 30 points, which 97 weights could learn by heart."""
    u = 4 * torch.rand(30, 1, 1).double() - 2
    bank = regression(ipf.nn.MLP(1, 1, [24], inputs={"u": 1}), fuse=False).double()
    return bank, u.sin() + 0.2 * torch.randn_like(u), {"u": u}


@pytest.mark.slow
def test_a_network_does_not_learn_the_noise_by_heart():
    bank, y, inputs = curve()
    fitted = ipf.fit(bank, y, inputs, starts=2)
    u = torch.linspace(-2, 2, 50).double().view(-1, 1, 1)
    error = bank(u * math.nan, {"u": u}).predicted_observation - u.sin()
    assert error.square().mean().sqrt() < 0.3
    assert fitted.values["observation_noise.variance"] > 0.01
    assert fitted.weights == 97 and "chosen on held-out data" in str(fitted)


def test_a_fifth_is_held_out_but_not_the_start_of_a_sequence():
    scored = torch.arange(100) < torch.tensor([[100], [80], [100], [100], [20]])
    held_out = held_out_steps(scored)
    # Two tenths of 400, less the first eighths of the sequences of 80 and 100 that begin in them.
    assert held_out.sum() == 80 - 10 - 12
    assert not held_out[:, :2].any() and not held_out[~scored].any()


CASES = {
    "probes": lambda: (regression(fuse=False).double(), *points(), "likelihood"),
    "simulation": lambda: (*lagging(), "simulation"),
}


def score(bank, y, inputs):
    return bank(y, inputs).log_likelihood.sum().item()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupt_keeps_the_best_values_and_an_error_the_first(case, failure, monkeypatch):
    bank, y, inputs, objective = CASES[case]()
    before, at, count = score(bank, y, inputs), Score.at, itertools.count()

    def failing(self, x, *rest):
        if next(count) < 8:
            return at(self, x, *rest)
        self.move_to(x * math.nan)
        raise failure

    monkeypatch.setattr(Score, "at", failing)
    with pytest.raises(failure):
        ipf.fit(bank, y, inputs, objective=objective)
    after = score(bank, y, inputs)
    assert after > before if failure is KeyboardInterrupt else after == before
    assert all(p.requires_grad for name, p in bank.named_parameters() if "unused" not in name)


@pytest.mark.parametrize("case", CASES)
def test_max_seconds_ends_a_fit_with_its_best_values(case, monkeypatch):
    bank, y, inputs, objective = CASES[case]()
    before, ticks = score(bank, y, inputs), itertools.count()
    monkeypatch.setattr(progress, "monotonic", lambda: next(ticks))
    fitted = ipf.fit(bank, y, inputs, objective=objective, max_seconds=25)
    assert not fitted.converged and "Raise max_seconds" in fitted.warnings[0]
    assert fitted.evaluations < 30 and "NOT converged" in str(fitted)
    assert (
        fitted.log_likelihood == pytest.approx(score(bank, y, inputs))
        and fitted.log_likelihood > before
    )


def test_only_a_long_fit_shows_its_progress(monkeypatch, capsys):
    ipf.fit(regression(fuse=False), *points(steps=5), max_evaluations=1)
    assert not capsys.readouterr().err
    for name in ("_SILENT", "_IN_A_FILE"):
        monkeypatch.setattr(progress, name, 0)
    ipf.fit(regression(fuse=False), *points(steps=5), max_evaluations=1)
    assert "runs in 00:0" in (shown := capsys.readouterr().err) and "log-likelihood -" in shown
