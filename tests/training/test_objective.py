"""Each term against the scalar random walk by hand: y = [1, 1] gives means 2/3 and 7/8."""

import math

import pytest
import torch

import torchipf as ipf
from tests.training.models import model
from torchipf.training import Objective
from torchipf.training.batches import Window

NAN = math.nan


def measure(objective, y, states=None, *, lengths=None, skip=0, settling=0, system=None):
    y = torch.tensor(y).unsqueeze(-1)
    states = None if states is None else torch.tensor(states).unsqueeze(-1)
    lengths = torch.tensor(lengths or [y.shape[1]] * len(y))
    window = Window(y, {}, lengths, states, False, skip, settling)
    terms, _ = objective.measure(ipf.UKFBank(system or model(1.0)), window, None, None)
    return objective.loss(terms)


def nll(error, variance):
    return (error**2 / variance + math.log(math.tau * variance)) / 2


def test_likelihood_is_per_observed_value():
    loss = measure(Objective(), [[1.0, 1.0, NAN]])
    assert loss.item() == pytest.approx(3.065098 / 2, abs=1e-5)


def test_skipped_time_steps_and_padding_are_not_scored():
    loss = measure(Objective(), [[1.0, 1.0], [1.0, NAN]], lengths=[2, 1], skip=1)
    assert loss.item() == pytest.approx(nll(1 / 3, 8 / 3), abs=1e-5)


def test_states_count_only_where_they_are_known():
    system = model(1.0)
    arguments = ([[1.0, 1.0]], [[NAN, 2.0]])
    square = measure(Objective(0, state_mse=1), *arguments)
    density = measure(Objective(0, state_nll=1), *arguments, system=system)
    assert square.item() == pytest.approx(1.125**2, abs=1e-5)
    assert density.item() == pytest.approx(nll(1.125, 0.625), abs=1e-5)
    density.backward()
    assert all(p.grad.isfinite().all() and p.grad.abs() > 0 for p in system.parameters())


def test_a_window_without_true_states_costs_nothing():
    assert measure(Objective(0, state_mse=1), [[1.0]], [[NAN]]).item() == 0


def test_terms_add_with_their_weights():
    loss = measure(Objective(2, state_mse=3), [[1.0, 1.0]], [[NAN, 2.0]])
    assert loss.item() == pytest.approx(3.065098 + 3 * 1.125**2, abs=1e-5)


def test_a_free_run_sees_nothing_after_its_context():
    y = [[1.0, 1.0, 3.0]]
    square = measure(Objective(0, forecast_mse=1, context=1), y)
    density = measure(Objective(0, forecast_nll=1, context=1), y)
    assert square.item() == pytest.approx(((1 / 3) ** 2 + (7 / 3) ** 2) / 2, abs=1e-5)
    assert density.item() == pytest.approx((nll(1 / 3, 8 / 3) + nll(7 / 3, 11 / 3)) / 2, abs=1e-5)


def test_each_forecast_starts_from_the_filter():
    loss = measure(Objective(0, forecast_mse=1, horizon=2), [[1.0, 1.0, 3.0]])
    assert loss.item() == pytest.approx((1 + 1 + 2.125**2) / 3, abs=1e-5)


def test_the_smoother_is_scored_with_what_came_later():
    # The gain is (2/3) / (5/3), so x₁ given both has the mean 3/4 and the variance 1/2.
    system, arguments = model(1.0), ([[1.0, 1.0]], [[2.0, NAN]])
    square = measure(Objective(0, smoothed_mse=1), *arguments)
    density = measure(Objective(0, smoothed_nll=1), *arguments, system=system)
    assert square.item() == pytest.approx(1.25**2, abs=1e-5)
    assert density.item() == pytest.approx(nll(1.25, 0.5), abs=1e-5)
    density.backward()
    assert all(p.grad.isfinite().all() and p.grad.abs() > 0 for p in system.parameters())


def test_the_smoother_goes_on_from_the_settling_time_steps():
    arguments = ([[1.0, 1.0, NAN]], [[9.0, 2.0, NAN]])
    loss = measure(Objective(0, smoothed_mse=1), *arguments, skip=1, settling=1)
    assert loss.item() == pytest.approx(1.125**2, abs=1e-5)
    with pytest.raises(ValueError, match="needs true states"):
        measure(Objective(smoothed_nll=1), [[1.0]])


def test_a_simulation_weighs_the_components_alike_whatever_their_units():
    # The free run stays at the prior's mean of 0, and the third component is never observed.
    y = torch.tensor([[[3.0, 100.0, NAN], [3.0, NAN, NAN]]])
    window, objective = Window(y, {}, torch.tensor([2]), None, False, 0), Objective(0, simulation=1)
    system = model(size=3)
    loss = objective.loss(objective.measure(ipf.UKFBank(system), window, None, None)[0])
    assert loss.item() == pytest.approx((2 * math.log(3) + math.log(100)) / 3, abs=1e-5)
    loss.backward()
    assert system.dynamics.rate.grad.isfinite()


def test_settling_time_steps_pass_their_state_but_no_gradient():
    system = model(1.0)
    loss = measure(Objective(), [[1.0, 1.0]], skip=1, settling=1, system=system)
    loss.backward()
    assert loss.item() == pytest.approx(nll(1 / 3, 8 / 3), abs=1e-5)
    # With m = P = 2/3 held fixed, e = 1 − am and S = a²P + 2.
    slope = -(1 / 3) * (2 / 3) / (8 / 3) + (1 / (8 / 3) - (1 / 3) ** 2 / (8 / 3) ** 2) * (2 / 3)
    assert system.dynamics.rate.grad.item() == pytest.approx(slope, abs=1e-5)


def test_errors_in_angles_wrap():
    prior = ipf.Gaussian([3.1], [0.01])
    system = ipf.StateSpaceModel(lambda x: x, lambda x: x, [0.0], [1.0], prior, state_angles=(0,))
    loss = measure(Objective(0, state_mse=1), [[NAN]], [[-3.1]], system=system)
    assert loss.item() == pytest.approx((math.tau - 6.2) ** 2, abs=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="needs one above 0"):
        Objective(0)
    with pytest.raises(ValueError, match="none below"):
        Objective(1, state_mse=-1)
    with pytest.raises(ValueError, match="needs true states"):
        measure(Objective(state_mse=1), [[1.0]])
