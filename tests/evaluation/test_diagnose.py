import math
import warnings
from dataclasses import replace

import pytest
import torch
from scipy.stats import chi2

import torchipf as ipf
from torchipf.evaluation import diagnose

pytestmark = pytest.mark.filterwarnings("error")


def walk(sensors=1, prior=1.0, noise=1.0, start=0.0):
    return ipf.StateSpaceModel(
        lambda x: x,
        lambda x: x.expand(-1, sensors),
        [noise],
        [noise] * sensors,
        ipf.Gaussian([start], [prior]),
    )


def one(result, index):
    tensors = {name: field for name, field in vars(result).items() if torch.is_tensor(field)}
    return replace(result, **{name: field[[index]] for name, field in tensors.items()})


FILTERS = {
    "bank": ipf.UKFBank,
    "particles": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 4),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize(("sensors", "prior"), [(1, 1.0), (8, 1.0), (1, 1e8)])
def test_short_good_fits_pass_together_and_alone(name, steps, sensors, prior):
    # A prior of 1e8 says "unknown": the truth starts much nearer.
    y = ipf.simulate(walk(sensors).double(), steps, 3000).observations
    result = FILTERS[name](walk(sensors, prior).double())(y)
    assert diagnose(result, y) == []
    with warnings.catch_warnings(action="ignore"):
        alarms = sum(bool(diagnose(one(result, i), y[[i]])) for i in range(100))
    # Each has a chance below 1e-4, so that of two is below 5e-5.
    assert alarms <= 1


@pytest.mark.parametrize("steps", [2, 5, 20])
def test_the_bounds_are_those_of_chi_square(steps):
    y = torch.zeros(1, steps, 1, dtype=torch.float64)
    result = ipf.UKFBank(walk())(y)

    def with_total(total):
        return replace(result, nis=torch.full_like(result.nis, total / steps))

    # Each tail of the whole batch has a quarter of 1e-4. One value may go to learning the state.
    high, low = chi2.isf(2.5e-5, steps), chi2.ppf(2.5e-5, steps - 1)
    assert diagnose(with_total(0.99 * high), y) == diagnose(with_total(1.01 * low), y) == []
    for total, words in ((1.01 * high, "too small"), (0.99 * low, "too large")):
        with pytest.warns(RuntimeWarning, match=words):
            diagnose(with_total(total), y)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(("scale", "words"), [(3, "too small"), (0.3, "too large")])
def test_a_misfit_is_warned_of_and_returned(name, scale, words):
    y = scale * ipf.simulate(walk(), 40, 5).observations
    result = FILTERS[name](walk())(y)
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert diagnose(result, y) == [str(caught[0].message)]


def test_one_sequence_is_named_and_padding_and_gaps_do_not_count():
    y = ipf.simulate(walk(), 60, 30).observations
    y[7] *= 4
    y[:, 40:], y[:, ::3] = 1e3, math.nan
    lengths = [40] * 30
    result = ipf.EKFBank(walk())(y, lengths=lengths)
    with pytest.warns(RuntimeWarning, match=r"does not fit sequence 7 \(mean NIS [\d.]+\)\. "):
        diagnose(result, y, lengths=lengths)


def test_degrees_in_float32_are_too_coarse_for_a_sensor_of_two_metres():
    model = walk(prior=4e-10, noise=4e-10, start=139.5).double()
    y = ipf.simulate(model, 3).observations
    assert diagnose(ipf.EKFBank(model)(y), y) == []
    result = ipf.EKFBank(model)(y.float().double())
    with pytest.warns(RuntimeWarning, match="float32 rounds them.*float64"):
        diagnose(result, y.float())


def test_a_prior_too_wide_for_float32_is_found_whatever_the_padding_holds():
    y, lengths = torch.tensor([[[10.0], [10.1], [10.3], [7.0]]]), [3]
    with pytest.warns(RuntimeWarning, match="prior is so wide") as called:
        result = ipf.EKFBank(walk(prior=1e12, noise=0.01))(y, lengths=lengths)
    with pytest.warns(RuntimeWarning, match="prior is so wide"):
        assert diagnose(result, y, lengths=lengths) == [str(called[0].message)]


def test_a_state_too_large_for_float32_is_found():
    model, y = walk(prior=0.0, noise=1e-6, start=1000.0), torch.full((1, 3, 1), torch.nan)
    model.process_noise = [4e-7]
    model.dynamics = lambda x: 1000 + 1.2 * (x - 1000)
    with pytest.warns(RuntimeWarning, match="state is so large"):
        result = ipf.EKFBank(model)(y)
    with pytest.warns(RuntimeWarning, match="state is so large"):
        assert len(diagnose(result, y)) == 1
    assert diagnose(ipf.EKFBank(model.double())(y), y) == []


def test_other_observations_than_those_filtered_are_refused():
    result = ipf.UKFBank(walk())(torch.zeros(2, 3, 1))
    with pytest.raises(ValueError, match=r"y has shape \(2, 4, 1\)"):
        diagnose(result, torch.zeros(2, 4, 1))
    with pytest.raises(ValueError, match=r"expected \(batch, time, m\)"):
        diagnose(result, torch.zeros(2, 1))
