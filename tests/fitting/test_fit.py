import math
import subprocess
import sys

import pytest
import statsmodels.api as sm
import torch
from torch import nn

import torchipf as ipf
from tests.textbook import scalar
from tests.training.models import model
from torchipf.nn import MLP


class Line(nn.Module):
    """y = slope·u + level whatever the state, so that a fit is a regression."""

    def __init__(self, slope=1.0, level=0.0):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(slope))
        self.level = nn.Parameter(torch.tensor(level))
        self.unused = nn.Parameter(torch.tensor(1.0), requires_grad=False)

    def forward(self, x, u):
        return 0 * x + self.slope * u + self.level


def regression(line=None, noise=None, fuse=None):
    noise = ipf.DiagonalNoise([1.0]) if noise is None else noise
    prior = ipf.Gaussian([0.0], [1.0])
    return ipf.UKFBank(
        ipf.StateSpaceModel(lambda x: 0 * x, line or Line(), [1.0], noise, prior), fuse=fuse
    )


def points(unit=1.0, steps=60):
    u = torch.rand(1, steps, 1, dtype=torch.float64) + 1
    return unit * (3 * u + 2 + 0.5 * torch.randn_like(u)), {"u": u}


def least_squares(y, inputs):
    return sm.OLS(y.flatten().numpy(), sm.add_constant(inputs["u"].flatten().numpy())).fit()


def test_the_nile_has_the_values_and_errors_of_statsmodels():
    flow = sm.datasets.nile.load_pandas().data.volume.to_numpy()
    peer = sm.tsa.UnobservedComponents(flow, "local level")
    peer = peer.fit(method="nm", xtol=1e-9, ftol=1e-12, maxiter=2000, cov_type="approx", disp=0)
    noises = ipf.DiagonalNoise([1.0]), ipf.DiagonalNoise([1.0])
    level = ipf.StateSpaceModel(nn.Identity(), nn.Identity(), *noises, ipf.Gaussian([0.0], [1e6]))
    fitted = ipf.fit(ipf.UKFBank(level), torch.tensor(flow).view(1, -1, 1), burn_in=1)
    names = ["observation_noise.variance", "process_noise.variance"]
    assert fitted.converged and not fitted.warnings
    assert [fitted.values[name] for name in names] == pytest.approx(peer.params, rel=1e-3)
    assert [fitted.standard_errors[name] for name in names] == pytest.approx(peer.bse, rel=1e-3)
    correlation = peer.cov_params()[0, 1] / peer.bse.prod()
    assert fitted.correlations[names[0]][names[1]] == pytest.approx(correlation, abs=1e-3)
    assert fitted.log_likelihood == pytest.approx(peer.llf, abs=1e-3)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_a_regression_is_solved_in_any_units(unit):
    y, inputs = points(unit)
    fitted, exact = ipf.fit(regression(), y, inputs), least_squares(y, inputs)
    names, variance = ["observation.level", "observation.slope"], exact.ssr / 60
    assert fitted.converged
    assert [fitted.values[n] for n in names] == pytest.approx(exact.params, rel=1e-3, abs=0)
    errors = [*(exact.bse * (58 / 60) ** 0.5), variance * (2 / 60) ** 0.5]
    names.append("observation_noise.variance")
    assert [fitted.standard_errors[n] for n in names] == pytest.approx(errors, rel=1e-3, abs=0)
    assert "correlation -0.9" in str(fitted)


def test_it_works_in_torch_and_leaves_the_models_tensors_as_they_were_but_for_their_values():
    bank, (y, inputs) = regression(fuse=False), points(steps=6)
    line = bank.model.observation
    slope, mean = line.slope, bank.model.prior_mean
    fitted = ipf.fit(bank, y.float(), inputs, freeze=["observation.level", "observation_noise"])
    exact = float((y * inputs["u"]).sum() / inputs["u"].square().sum())
    assert fitted.values == pytest.approx({"observation.slope": exact})
    assert line.slope is slope and slope.item() == pytest.approx(exact) and line.level == 0
    assert bank.model.prior_mean is mean and slope.dtype == mean.dtype == torch.float32
    assert line.level.requires_grad and not line.unused.requires_grad


def test_padding_and_gaps_are_left_out():
    y, inputs = points()
    kept = torch.arange(50)[torch.arange(50) != 7]
    exact = least_squares(y[:, kept], {"u": inputs["u"][:, kept]})
    y[0, 7], y[0, 50:] = torch.nan, 1e3
    fitted = ipf.fit(regression(), y.view(2, 30, 1), {"u": inputs["u"].view(2, 30, 1)}, [30, 20])
    assert fitted.log_likelihood == pytest.approx(exact.llf)


def test_what_the_data_cannot_tell_apart_is_named():
    y, inputs = points()
    bank = regression()
    bank.model.observation.unused.requires_grad_()
    fitted = ipf.fit(bank, y, {"u": torch.ones_like(inputs["u"])})
    assert fitted.undetermined == [f"observation.{n}" for n in ("slope", "level", "unused")]
    assert fitted.standard_errors["observation.slope"] == math.inf and fitted.converged
    error = y.var(correction=0).item() * (2 / 60) ** 0.5
    assert fitted.standard_errors["observation_noise.variance"] == pytest.approx(error, rel=1e-3)
    assert "the data do not determine observation.slope" in str(fitted)


def test_a_variance_that_goes_to_zero_is_named():
    # The process noise alone, which is fixed, would make y vary more than it does.
    fitted = ipf.fit(ipf.UKFBank(model()), 0.5 * torch.randn(1, 200, 1))
    assert fitted.vanished == ["observation_noise.variance"] and not fitted.undetermined
    assert fitted.converged and "at zero" in str(fitted)


def test_a_variance_that_starts_near_zero_is_found():
    y = ipf.simulate(model(0.9), 300).observations
    best = ipf.fit(ipf.UKFBank(model()), y)
    assert ipf.fit(ipf.UKFBank(model(noise=1e-20)), y).values == pytest.approx(best.values, 1e-3)


class PlainVariance(nn.Module):
    def __init__(self):
        super().__init__()
        self.variance = nn.Parameter(torch.tensor([[100.0]]))

    def forward(self, x):
        return self.variance


def test_it_recovers_from_trial_points_that_are_not_finite():
    y, inputs = points(0.01)
    fitted = ipf.fit(regression(noise=PlainVariance()), y, inputs)
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(least_squares(y, inputs).llf)


class Mirror(Line):
    """A slope of the wrong sign explains most of the data."""

    def forward(self, x, u):
        return 0 * x + self.slope**2 * u + self.slope * (9 * u).sin() + self.level


@pytest.mark.slow
def test_several_starts_escape_a_local_maximum():
    u = torch.linspace(0, 6, 60).view(1, -1, 1)
    y = 1.5**2 * u + 1.5 * (9 * u).sin() + 0.1 * torch.randn_like(u)
    one, many = (ipf.fit(regression(Mirror(-1.0)), y, {"u": u}, starts=n) for n in (1, 8))
    assert many.values["observation.slope"] == pytest.approx(1.5, abs=0.02)
    assert one.log_likelihood < many.log_likelihood - 10 and "starts ended lower" in str(many)


def test_a_search_that_is_cut_short_says_so():
    fitted = ipf.fit(regression(), *points(1e7), max_evaluations=3)
    assert not fitted.converged and "NOT converged" in str(fitted)
    assert "Raise max_evaluations" in fitted.warnings[0]


@pytest.mark.slow
def test_a_particle_filter_agrees_with_the_exact_fit():
    y = ipf.simulate(model(0.8), 200).observations
    exact = ipf.fit(ipf.UKFBank(model()), y)
    fitted = ipf.fit(ipf.BootstrapParticleFilter(model(), 500), y)
    assert fitted.converged
    for name, error in exact.standard_errors.items():
        assert fitted.values[name] == pytest.approx(exact.values[name], abs=0.5 * error)
        assert fitted.standard_errors[name] == pytest.approx(error, rel=0.3)


def test_a_model_with_float32_constants_is_fitted_as_it_is():
    bank, matrix = regression(fuse=False), torch.zeros(1, 1)
    bank.model.dynamics = lambda x: x @ matrix
    y, inputs = points(steps=6)
    fitted = ipf.fit(bank, y, inputs, freeze=["observation"])
    square = (y - inputs["u"]).square().mean().item()
    assert fitted.values == pytest.approx({"observation_noise.variance": square}, rel=1e-2)
    assert "does not run in float64" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freeze": ["*"]}, "nothing to learn"),
        ({"freeze": ["rate"]}, "matches none"),
        ({"burn_in": 5}, "no observed value to fit after the burn_in"),
        ({"starts": 0}, "starts is 0"),
        ({"y": torch.zeros(5)}, r"y has shape \(5,\)"),
        ({"filter": model()}, "filter is a StateSpaceModel"),
        ({"filter": ipf.UKFBank(model(math.nan), fuse=False)}, "not finite at the starting values"),
        ({"filter": ipf.UKFBank(scalar(dynamics=MLP(1, 1, [1700])))}, "5,101 parameters"),
        ({"filter": ipf.BootstrapParticleFilter(model(size=50), 9)}, "through a UKFBank"),
        ({"objective": "nll"}, "objective is 'nll'"),
        ({"max_seconds": 0}, "max_seconds is 0"),
        ({"objective": "simulation", "freeze": ["dynamics"]}, "noise has no part in it"),
        (
            {
                "filter": ipf.UKFBank(model(1e30), fuse=False),
                "objective": "simulation",
                "y": torch.ones(1, 20, 1),
            },
            "free run or its gradient is not finite",
        ),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ipf.fit(**{"filter": ipf.UKFBank(model()), "y": torch.zeros(1, 5, 1)} | options)


@pytest.mark.slow
def test_it_loads_neither_lightning_nor_hydra():
    code = "import sys, torchipf; torchipf.fit; print({'lightning', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
