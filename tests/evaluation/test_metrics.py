import math
import subprocess
import sys

import pytest
import torch
from pytest import approx

import torchipf as ipf
from torchipf.evaluation import coverage, crps, ess, nees, nis, rmse, spread

NAN = math.nan


def estimate(mean, variance, **fields):
    blank = dict.fromkeys(ipf.FilterResult.__dataclass_fields__)
    given = {"mean": mean, "variance": variance, **fields}
    return ipf.FilterResult(**blank | {key: torch.as_tensor(v) for key, v in given.items()})


def test_scores_by_arithmetic():
    result, truth = (
        estimate([[[0.0, 0], [0, 0]]], [[[1.0, 4], [4, 16]]]),
        torch.tensor([[[1.0, 2], [4, 4]]]),
    )
    assert rmse(result, truth) == approx(math.sqrt(37 / 4))
    assert rmse(result, truth, dim=(0, 2)) == approx([math.sqrt(2.5), 4])
    assert spread(result) == approx(2.5)
    assert nees(result, truth) == approx(7 / 4)
    assert coverage(result, truth) == 0.75
    assert coverage(result, truth, 0.96) == 1


@pytest.mark.parametrize("score", [rmse, coverage, nees, crps])
def test_padding_missing_truth_and_whole_turns_do_not_count(score):
    mean = torch.tensor([[[0.5], [7.0], [NAN]]], requires_grad=True)
    result = estimate(mean, [[[1.0], [0.0], [NAN]]])
    found = score(result, torch.tensor([[[math.tau], [NAN], [3.0]]]), lengths=[2], angles=(0,))
    assert found.item() == approx(
        score(estimate([[[0.5]]], [[[1.0]]]), torch.zeros(1, 1, 1)).item(), abs=1e-5
    )
    assert torch.autograd.grad(found, mean)[0].isfinite().all()


@pytest.mark.parametrize("score", [rmse, coverage, nees, crps])
def test_a_diverged_estimate_is_not_hidden(score):
    assert score(estimate([[[NAN], [0.0]]], [[[NAN], [1.0]]]), torch.zeros(1, 2, 1)).isnan()


def test_crps_is_the_integral_that_defines_it():
    grid = torch.linspace(-30, 30, 600_001, dtype=torch.float64)
    gap = torch.distributions.Normal(1.0, 2.0).cdf(grid) - (grid >= 2.5).double()
    truth = torch.full((1, 1, 1), 2.5)
    assert crps(estimate([[[1.0]]], [[[4.0]]]), truth) == approx(
        gap.square().sum().item() * 1e-4, abs=1e-3
    )
    assert crps(estimate([[[1.0]]], [[[0.0]]]), truth) == 1.5


def test_nees_uses_the_covariance_of_the_known_components():
    result = estimate([[[0.0, 0]]], [[[2.0, 2]]], covariance=[[[[2.0, 1], [1, 2]]]])
    assert nees(result, torch.tensor([[[1.0, -1]]])) == approx(1, abs=1e-5)
    assert nees(result, torch.tensor([[[NAN, 3]]])) == approx(4.5, abs=1e-4)


def test_a_kalman_filter_of_the_true_model_is_honest():
    ones = torch.ones(2)
    model = ipf.StateSpaceModel(
        lambda x: 0.9 * x, torch.clone, ones, ones, ipf.Gaussian(ones, ones)
    )
    truth, y = ipf.simulate(model, 20, 500)
    y[:, ::2, 0] = NAN
    result = ipf.UKFBank(model)(y, return_covariance=True)
    assert nis(result, y) == approx(1, abs=0.04)
    assert nees(result, truth) == approx(1, abs=0.04)
    assert coverage(result, truth) == approx(0.9, abs=0.01)
    assert spread(result) == approx(rmse(result, truth).item(), rel=0.02)


def test_ess_leaves_out_padding():
    assert ess(estimate(0, 0, ess=[[2.0, 4, 9], [6, 9, 9]]), lengths=[2, 1]) == 4


def test_bad_arguments_are_named():
    result, truth = estimate([[[0.0]]], [[[1.0]]]), torch.zeros(1, 1, 1)
    with pytest.raises(ValueError, match=r"truth has shape \(1, 1\)"):
        rmse(result, truth[0])
    with pytest.raises(ValueError, match="level is 90"):
        coverage(result, truth, 90)
    with pytest.raises(ValueError, match="lengths has shape"):
        spread(result, lengths=[1, 1])
    with pytest.raises(ValueError, match="result has no ess"):
        ess(result)


@pytest.mark.slow
def test_the_scores_need_no_plotting_library():
    code = "import sys, torchipf.evaluation; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
