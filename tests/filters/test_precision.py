"""Numbers that a run's type cannot hold, and steps that are too long, come with a warning."""

import math
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import column, every_filter, only, seeded
from tests.filters.samplers import each, scalar
from torchipf.filters.resampling import SCHEMES
from torchipf.nn import RK4, Corrected

EVERY = every_filter()
EPOCH = 1.7e9
SECONDS = torch.arange(60.0, dtype=torch.float64).view(1, 60, 1)
WAVE = 2 * (math.tau * SECONDS / 20).sin()


def silence():
    return warnings.catch_warnings(action="error")


def wave(x, t):
    return x * (math.tau * (t - EPOCH) / 20).sin()


def amplitude(observation=wave, q=1e-6):
    return scalar(observation=observation, q=[q], r=[0.01], prior=ipf.Gaussian([0.0], [100.0]))


def names_the_clock():
    return pytest.warns(RuntimeWarning, match=r"inputs\['t'\] is float64.*observation.*float64")


@each(EVERY)
def test_a_clock_cast_down(make):
    filter, t = make(amplitude()), EPOCH + SECONDS[:, :5]
    with names_the_clock():
        state = filter(WAVE[:, :5].float(), {"t": t}).state
    with names_the_clock():
        filter.forecast(state, 5, {"t": t})
    with names_the_clock():
        make(amplitude()).step(state, WAVE[:, 3].float(), {"t": t[:, 3]})


def test_a_clock_cast_down_for_smoothing_simulating_and_a_layer():
    inputs, weight = {"t": EPOCH + SECONDS}, torch.ones(1, 1)
    with names_the_clock():
        ipf.UKFBank(amplitude()).smooth(WAVE.float(), inputs)
    with names_the_clock():
        ipf.simulate(amplitude(), 60, 2, inputs=inputs)
    with names_the_clock():
        ipf.UKFBank(amplitude(lambda x, t: x + (t - EPOCH) @ weight))(WAVE.float(), inputs)


@each(only("ukf", "ekf"))
def test_both_ways_out_give_the_amplitude(make):
    from_zero = amplitude(lambda x, t: x * (math.tau * t / 20).sin(), q=0.0)
    with silence():
        results = (
            make(amplitude(q=0.0)).double()(WAVE, {"t": EPOCH + SECONDS}),
            make(from_zero)(WAVE.float(), {"t": SECONDS}),
        )
    assert [result.mean[0, -1].item() for result in results] == pytest.approx([2, 2], abs=1e-3)


@pytest.mark.parametrize(
    "t",
    [(1e4 + SECONDS / 10).diff(dim=1), SECONDS / 7, 101325.3 + 0 * SECONDS],
    ids=["jittery_step", "ramp", "large_constant"],
)
def test_a_harmless_cast_is_silent(t):
    filter = ipf.UKFBank(amplitude(lambda x, t: x * t / t.abs().clamp_min(1)))
    y = WAVE[:, : t.shape[1]].float()
    with silence():
        assert_close(filter(y, {"t": t}).mean, filter(y, {"t": t.float()}).mean)


@each(EVERY)
def test_degrees_in_float32(make):
    def located(dtype):
        prior = ipf.Gaussian(torch.tensor([139.5], dtype=dtype), [1e-9])
        return make(scalar(q=[1e-10], r=[4e-10], prior=prior)), column(139.5, 139.5, dtype=dtype)

    filter, y = located(torch.float32)
    with pytest.warns(RuntimeWarning, match="float32 rounds it visibly. Use float64"):
        filter(y)
    filter, y = located(torch.float32)
    with pytest.warns(RuntimeWarning, match="float32 rounds it visibly. Use float64"):
        filter.step(filter.initial_state(1), y[:, 0])
    filter, y = located(torch.float64)
    with silence():
        filter(y)


@each(EVERY)
def test_complex_observations_are_recompiled(make):
    filter, y = make(scalar()), torch.ones(1, 2, 1, dtype=torch.complex64)
    for call in (filter, filter.smooth, lambda y: filter.step(filter.initial_state(1), y[:, 0])):
        with pytest.raises(TypeError, match=r"complex64, but must be real.*view_as_real"):
            call(y)


@each(EVERY)
def test_the_default_type_changes_nothing(make):
    F, y = torch.tensor([[0.9]]), column(1, 2, dtype=torch.float32)
    inputs = {"u": torch.ones(1, 2, 1)}
    model = scalar(
        RK4(lambda x, u: (u - x) @ F, 0.1), lambda x: x @ F, lambda x, u: (u @ F).unsqueeze(-1)
    )

    def run():
        filter = make(model).float()
        result = filter(y, inputs, generator=seeded())
        _, stepped = filter.step(result.state, y[:, 0], {"u": y[:, 0]}, seeded())
        ahead = filter.forecast(result.state, 2, inputs, seeded())
        simulated = ipf.simulate(model, 2, inputs=inputs, generator=seeded())
        means = [result.mean, result.log_likelihood, stepped.mean, ahead.mean, *simulated]
        if isinstance(filter, ipf.UKFBank | ipf.EKFBank | ipf.ImplicitParticleFilter):
            means.append(filter.smooth(y, inputs, generator=seeded()).mean)
        return means

    expected = run()
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(run(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def decay(x):
    return -x * x.new_tensor([30, 0.5])


def decaying(dynamics, mean=1.0):
    prior = ipf.Gaussian([mean, mean], [1.0, 1.0])
    return scalar(dynamics, lambda x: x[:, 1:], [0.01, 0.01], prior=prior)


def asks_for_substeps():
    return pytest.warns(RuntimeWarning, match=r"in dynamics, the step of RK4.*Set substeps=4 ")


@each(EVERY)
@pytest.mark.parametrize("mean", [0.0, 1.0])
def test_a_step_too_long(make, mean):
    filter = make(decaying(RK4(decay, dt=0.1), mean))
    with pytest.warns(RuntimeWarning, match=r"in dynamics, the step of RK4.*Set substeps=\d"):
        filter(column(1, 1))
    with silence():
        make(decaying(RK4(decay, dt=0.1, substeps=4), mean))(column(1, 1))


def test_the_substeps_asked_for_are_enough():
    with asks_for_substeps():
        ipf.simulate(decaying(RK4(decay, dt=0.1), 0.0), 1, prior=ipf.Gaussian([1.0, 1.0], [0, 0]))
    mean = ipf.EKFBank(decaying(RK4(decay, dt=0.1, substeps=4)))(column(math.nan)).mean
    assert mean.flatten().tolist() == pytest.approx([math.exp(-3), math.exp(-0.05)], abs=1e-3)


def test_one_long_gap_and_a_step_inside_another_function():
    step, dt = RK4(decay), column(0.01, 0.01, 0.1, 0.01)
    for dynamics in (Corrected(step, torch.zeros_like), lambda x, dt: step(x, dt=dt)):
        with asks_for_substeps():
            ipf.UKFBank(decaying(dynamics))(dt, {"dt": dt})
        with silence():
            ipf.UKFBank(decaying(dynamics))(dt[:, :2], {"dt": dt[:, :2]})


def test_a_stream_warns_once():
    filter = ipf.UKFBank(decaying(RK4(decay, dt=0.1)))
    with asks_for_substeps():
        state, _ = filter.step(filter.initial_state(1), column(1)[:, 0])
    with silence():
        filter.step(state, column(1)[:, 0])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_sum_that_wobbles_over_zeros_picks_none_of_them(scheme, side, monkeypatch):
    def wobbling(self, dim):
        exact = torch.cumsum(self, dim)
        if torch.equal(self, self.floor()):  # Whole numbers add up exactly in any order.
            return exact
        return exact.where(self != 0, exact.nextafter(exact + side))

    monkeypatch.setattr(torch.Tensor, "cumsum", wobbling)
    weights = torch.tensor([0, 0.25, 0, 0, 0.25, 0, 0.5, 0, 0, 0])
    edges = torch.tensor([0, 0.25, 0.5, 1 - 2**-24])
    draws = torch.cat([edges, edges.nextafter(torch.zeros(()))]).unsqueeze(-1).expand(-1, 10)
    ancestors = SCHEMES[scheme].ancestors(weights.expand(8, -1), draws.contiguous())
    assert (weights[ancestors] > 0).all()
