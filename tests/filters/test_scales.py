"""Wide priors, accurate sensors and exact ones, against a filter in exact arithmetic."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import seeded
from tests.filters.samplers import each
from tests.rational import Problem, deviations_off, linear_model
from tests.scales import draw, outcomes
from torchipf.compiler import routines

pytestmark = pytest.mark.filterwarnings("error")

SINGLE, DOUBLE = torch.float32, torch.float64
BANKS = {"ekf": ipf.EKFBank, "ukf": ipf.UKFBank}


def implicit(model, **options):
    return ipf.ImplicitParticleFilter(ipf.UKFBank(model), 10, **options)


def local_ensemble(model, width):
    everywhere = ipf.Localisation(torch.zeros(model.state_size), torch.zeros(width), 1.0)
    return ipf.EnsembleKalmanFilter(model, 50, localisation=everywhere)


def problem(F, H, Q, R, P, y):
    return Problem(*(np.array(part, float) for part in (F, H, Q, R, P, y)))


def seasonal():
    F = np.zeros((5, 5))
    F[0, :2], F[1, 1], F[2, 2:], F[3, 2], F[4, 3] = 1, 1, -1, 1, 1
    t = np.arange(24)
    y = 10 + t / 10 + np.tile([1, -0.5, 0.3, -0.8], 6) + np.sin(t * t) / 10
    return problem(F, [[1, 0, 1, 0, 0]], [1e-3, 1e-5, 1e-3, 0, 0], [0.01], [1e6] * 5, y[:, None])


def crowded(correlated):
    """Two states under a wide prior, and twelve sensors."""
    random = np.random.default_rng(0)
    H = random.integers(-4, 5, (12, 2)) / 4
    y = H @ [10, 5] + random.normal(size=(3, 12)) / 32
    y[1, ::3] = np.nan
    Q, R = (np.eye(2) + 1, np.eye(12) + 1) if correlated else (np.ones(2), np.ones(12))
    return problem(np.eye(2), H, Q / 1024, R / 1024, [1e6] * 2, y)


def constrained(weights, means):
    """A combination of two constants is read exactly 200 times, and the first of them noisily."""
    noise = np.random.default_rng(0).normal(size=200).round(1)
    y = np.stack([np.full(200, np.dot(weights, means)), means[0] + noise], -1)
    return problem(np.eye(2), [weights, [1, 0]], [0, 0], [0, 1], [1 + max(means) ** 2] * 2, y)


TWO_SENSORS = problem([[1]], [[1], [1]], [0], [1e-4, 1e-2], [1e6], [[10, 10.2]])
TWO_IN_DOUBLE = problem([[1]], [[1], [1]], [0], [1e-4, 1], [1e15], [[10, 12]])
REPEATED = problem([[1]], [[1]], [0], [0], [1], [[2], [2], [2]])
CONTRADICTED = replace(REPEATED, y=np.array([[2.0], [2], [3]]))
SEASONAL, CROWDED, CORRELATED = seasonal(), crowded(False), crowded(True)
CONSTRAINED = {
    "small": constrained([0.375, 0.75], [1, -2]),
    "cancelling": constrained([1, -1], [100, 100]),
    "lopsided": constrained([1, 1], [100, 0]),
}
ONE_ROW = {"float32": (TWO_SENSORS, SINGLE), "float64": (TWO_IN_DOUBLE, DOUBLE)}
one_step = pytest.mark.parametrize(("case", "dtype"), ONE_ROW.values(), ids=ONE_ROW)


def assert_solves(make, case, dtype, within=0.02):
    model, y = case.posed(dtype)
    filter, solution = make(model), case.solution
    filtered, smoothed = filter(y, generator=seeded()), filter.smooth(y, generator=seeded())
    assert deviations_off(filtered, solution.filtered, y) < within
    assert deviations_off(smoothed, solution.smoothed, y) < within
    assert filtered.log_likelihood.sum().item() == pytest.approx(solution.log_likelihood, abs=0.05)


def test_the_exact_filter_gives_the_values_by_arithmetic():
    filtered, _, log_likelihood = TWO_SENSORS.solution
    assert filtered.mean.item() == pytest.approx((10e4 + 10.2e2) / (1e4 + 1e2))
    assert filtered.variance.item() == pytest.approx(1 / (1e4 + 1e2))
    assert log_likelihood == pytest.approx(-8.4283, abs=1e-4)
    assert TWO_IN_DOUBLE.solution.filtered.mean.item() == pytest.approx(10.0002)
    assert SEASONAL.solution.smoothed.variance[0, 0] == pytest.approx(0.003614, abs=1e-6)
    assert REPEATED.solution.log_likelihood == pytest.approx(-2 - math.log(math.tau) / 2)


@each(BANKS | {"implicit": implicit})
@one_step
def test_a_wide_prior_beside_two_accurate_sensors(make, case, dtype, both_paths):
    assert_solves(make, case, dtype)


@pytest.mark.slow
@each(BANKS)
def test_a_wide_prior_over_several_time_steps(make, both_paths):
    assert_solves(make, SEASONAL, SINGLE)


def test_particles_under_a_wide_prior_over_several_time_steps():
    assert_solves(partial(implicit, alpha=0, fuse=False), SEASONAL, SINGLE)


@each(BANKS | {"implicit": partial(implicit, alpha=0)})
@pytest.mark.parametrize("case", [CROWDED, CORRELATED], ids=["diagonal", "dense"])
def test_far_more_sensors_than_states(make, case):
    assert_solves(partial(make, fuse=False), case, SINGLE)


def test_far_more_sensors_than_states_in_a_compiled_loop():
    assert_solves(partial(ipf.UKFBank, fuse=True), CROWDED, SINGLE)


@pytest.mark.parametrize("local", [False, True])
@one_step
def test_an_ensemble_under_a_wide_prior(case, dtype, local):
    model, y = case.posed(dtype)
    filter = local_ensemble(model, 2) if local else ipf.EnsembleKalmanFilter(model, 50)
    assert deviations_off(filter(y, generator=seeded()), case.solution.filtered, y) < 0.05


@pytest.mark.parametrize("case", [CROWDED, CORRELATED], ids=["diagonal", "dense"])
def test_an_ensemble_with_far_more_sensors_than_states(case):
    model, y = case.posed(SINGLE)
    result = ipf.EnsembleKalmanFilter(model, 50)(y[:, :1], generator=seeded())
    first = replace(case, y=case.y[:1]).solution.filtered
    assert deviations_off(result, first, y) < 0.05


@pytest.mark.slow
@each(
    {
        "epf": lambda model: ipf.KalmanProposalFilter(ipf.EKFBank(model), 4000),
        "upf": lambda model: ipf.KalmanProposalFilter(ipf.UKFBank(model), 4000),
    }
)
@one_step
def test_points_under_a_wide_transition(make, case, dtype, both_paths):
    assert_points_are_right(make, case, dtype)


@one_step
def test_the_iterative_filter_under_a_wide_transition(case, dtype):
    assert_points_are_right(lambda model: ipf.IterativeImplicitFilter(model, 4000), case, dtype)


def assert_points_are_right(make, case, dtype):
    # A point has no width of its own, so the width lies in its transition.
    moved = replace(case, Q=case.P, P=case.Q)
    model, y = moved.posed(dtype)
    result = make(model)(y, generator=seeded())
    assert deviations_off(result, case.solution.filtered, y) < 0.1
    assert result.log_likelihood.item() == pytest.approx(case.solution.log_likelihood, abs=0.02)


@each(BANKS)
@pytest.mark.parametrize("patience", [0, math.inf])
def test_a_prior_too_wide_for_float32_is_right_or_warns(make, patience, monkeypatch):
    # A compiled loop may fail its verification at this width, and then the call is eager.
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", patience)
    scalar = problem([[1]], [[0.75]], [0], [1e-4], [1e12], [[10], [10.01], [10.02]])
    for error, warned in outcomes(scalar, make, SINGLE):
        assert error < 0.1 or warned


@each(BANKS)
def test_the_warning_of_a_wide_prior_names_the_way_out(make):
    trend = problem([[1, 1], [0, 1]], [[1, 0]], [0, 0], [0.01], [1e12] * 2, [[10], [11], [12.1]])
    model, y = trend.posed(SINGLE)
    with pytest.warns(RuntimeWarning, match="prior is so wide.*Use float64"):
        make(model, fuse=False)(y)
    assert_solves(partial(make, fuse=False), trend, DOUBLE)


@each(BANKS)
def test_the_gradient_under_a_wide_prior(make, both_paths):
    case = replace(TWO_SENSORS, Q=np.array([1e-3]), y=np.array([[10, 10.2], [10.05, 9.9]]))

    def slopes(name):
        """Central differences of the exact log-likelihood, in the logarithm of each entry."""
        value = getattr(case, name)
        for step in 1e-6 * np.eye(value.size).reshape(-1, *value.shape):
            up, down = (replace(case, **{name: value * (1 + s)}).solution for s in (step, -step))
            yield (up.log_likelihood - down.log_likelihood) / 2e-6

    *parts, y = case.tensors(SINGLE)
    _, H, Q, R, P = parts
    wanted = {"H": H, "Q": Q, "R": R, "P": P}
    for part in wanted.values():
        part.requires_grad_()
    make(linear_model(*parts))(y[None]).log_likelihood.sum().backward()
    for name, part in wanted.items():
        found = (part * part.grad).flatten().tolist()
        assert found == pytest.approx(list(slopes(name)), rel=0.01, abs=0.01), name


ENSEMBLES = {
    "ensemble": partial(ipf.EnsembleKalmanFilter, num_members=50),
    "local": partial(local_ensemble, width=1),
}


@pytest.mark.slow
@each(BANKS | {"implicit": implicit})
def test_exact_readings_that_repeat_what_is_known(make, both_paths):
    assert_repeats_add_nothing(make)


@each(ENSEMBLES)
def test_exact_readings_that_repeat_in_an_ensemble(make):
    assert_repeats_add_nothing(make)


def test_exact_readings_that_repeat_in_compiled_local_analyses(monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    monkeypatch.setattr(routines, "_KERNELS", {})
    assert_repeats_add_nothing(ENSEMBLES["local"])
    assert routines._KERNELS and all(routines._KERNELS.values())


def assert_repeats_add_nothing(make):
    model, y = REPEATED.posed(SINGLE)
    filter = make(model)
    result = filter(y, generator=seeded())
    assert_close(result.mean, y)
    assert result.variance.max() < 1e-12
    assert result.nis.isfinite().all()
    assert result.log_likelihood[0, 1:].tolist() == pytest.approx([0, 0], abs=1e-6)
    if not isinstance(filter, ipf.EnsembleKalmanFilter):
        assert_close(filter.smooth(y, generator=seeded()).mean, y)

    with pytest.warns(ipf.LostSequenceWarning, match="at step 2.*impossible"):
        assert filter(CONTRADICTED.posed(SINGLE)[1]).mean[0, 2].isnan().all()


@pytest.mark.slow
@each(BANKS)
@pytest.mark.parametrize("case", CONSTRAINED.values(), ids=CONSTRAINED)
def test_an_exact_combination_that_repeats(make, case, both_paths):
    if case is CONSTRAINED["lopsided"]:  # Its sum of 100 is known to within float32's spacing.
        warnings.filterwarnings("ignore", "y is so large")
    assert_solves(make, case, SINGLE)

    model, y = case.posed(SINGLE)
    y[0, 3, 0] += 1
    with pytest.warns(ipf.LostSequenceWarning, match="at step 3.*impossible"):
        make(model)(y[:, :4])


@each(BANKS)
def test_exact_combinations_that_pin_the_state_step_by_step(make):
    F, H = np.array([[1, 0], [0.375, 0.5]]), np.array([[-1.5, 1]])
    y = [H @ np.linalg.matrix_power(F, t) @ [3, -7] for t in range(1, 13)]
    assert_solves(partial(make, fuse=False), problem(F, H, [0, 0], [0], [100, 100], y), DOUBLE)


def assert_right_or_warned(found):
    errors, warned = np.array(found).T
    assert np.flatnonzero((errors > 0.1) & (warned == 0)).tolist() == []
    assert warned.mean() <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_random_scales(dtype):
    found = [
        outcomes(draw(seed), bank, dtype, fuse=False)
        for seed in range(20)
        for bank in BANKS.values()
    ]
    assert_right_or_warned(np.concatenate(found))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bank", "n", "m", "dense", "dtype"),
    [
        (ipf.UKFBank, 2, 2, True, SINGLE),
        (ipf.EKFBank, 1, 2, False, DOUBLE),
        (ipf.EKFBank, 4, 7, True, SINGLE),
    ],
)
def test_random_scales_in_one_compiled_loop(bank, n, m, dense, dtype):
    found = [outcomes(draw(seed, n, m, dense), bank, dtype, fuse=True) for seed in range(20)]
    assert_right_or_warned(np.concatenate(found))
