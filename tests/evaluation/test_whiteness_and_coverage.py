import pytest
import torch
from statsmodels.tsa.stattools import acovf

from tests.training.models import model
from torchipf import FilterResult
from torchipf.evaluation.diagnosis import LAGS, Diagnosis


def standard(y):
    """A result that predicts N(0, 1) for everything, so that y is its own innovation."""
    zero, one = torch.zeros_like(y), torch.ones_like(y)
    return FilterResult(zero, one, None, None, zero[..., 0], zero, one, zero[..., 0], None)


def diagnosed(y, truth=None, chunk=10**6):
    diagnosis = Diagnosis(range(len(y)), model())
    for steps in y.split(chunk, 1):
        diagnosis.add(standard(steps), steps, torch.ones(steps.shape[:2], dtype=torch.bool), truth)
    return diagnosis


@pytest.mark.parametrize("chunk", [7, 500])
def test_the_autocorrelation_is_that_of_the_observed_values_however_they_come(chunk):
    y = torch.randn(1, 300, 2).double().cumsum(1)
    y[:, torch.rand(300) < 0.7, 1] = torch.nan
    for found, series in zip(
        diagnosed(y, chunk=chunk).whiteness.autocorrelation, y[0].T, strict=True
    ):
        expected = acovf(series[~series.isnan()].numpy(), demean=False, nlag=LAGS)
        assert found.tolist() == pytest.approx(expected[1:] / expected[0])


def test_white_noise_has_even_p_values_even_if_its_size_varies():
    y = torch.randn(1, 1000, 400) * torch.linspace(-3, 3, 1000).exp().unsqueeze(-1)
    diagnosis = diagnosed(y)
    assert (diagnosis.whiteness.p_value < 0.1).float().mean() == pytest.approx(0.1, abs=0.05)
    assert diagnosis.correlation() is None


def test_a_correlation_is_reported_with_its_place():
    y = torch.randn(2, 2000, 2)
    y[:, 3:, 1] = (y[:, 3:, 1] + y[:, :-3, 1]) / 2**0.5
    assert "y[1] have the autocorrelation 0." in diagnosed(y).correlation()
    assert diagnosed(y).correlation().endswith("at lag 3")
    assert diagnosed(y).scores()["autocorrelation"] == pytest.approx(0.5, abs=0.05)


def test_intervals_that_cover_too_little_are_reported():
    y = torch.randn(1, 40_000, 1)
    assert diagnosed(y, y).overconfidence() is None
    # Errors 1.645 times too large leave one standard deviation inside: 68.3%.
    assert diagnosed(1.645 * y).scores()["observation_coverage"] == pytest.approx(0.683, abs=0.01)
    assert diagnosed(1.645 * y).overconfidence().endswith("% of the observations")
    assert diagnosed(y, 1.645 * y).overconfidence().endswith("% of the true states")
    assert diagnosed(1.645 * y[:, :5]).overconfidence() is None
