"""The faults that users of filters run into, on every filter that carries a sample."""

import copy
import math

import pytest
import torch
from pytest import approx
from torch import nn
from torch.distributions import Cauchy
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchipf as ipf
from tests.filters.samplers import ALL, ENSEMBLES, GUIDED, WEIGHTED, each, scalar
from tests.textbook import column, seeded

NAN = torch.nan
FIELDS = ("mean", "variance", "log_likelihood", "predicted_observation", "nis")
UNGUIDED = {"bootstrap": ipf.BootstrapParticleFilter, **ENSEMBLES}


class Bend(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        return 0.8 * x + self.gain * x.roll(1, -1).sin()


def bent(size=2):
    ones = torch.ones(size)
    prior = ipf.Gaussian(0 * ones, ones)
    return ipf.StateSpaceModel(Bend(), Bend(), ipf.FullNoise(ones), ipf.DiagonalNoise(ones), prior)


def constant_velocity(q, r=1.0, p=1.0):
    def move(x):
        return torch.stack([x[..., 0] + x[..., 1], x[..., 1]], -1)

    return ipf.StateSpaceModel(move, lambda x: x[..., :1], q, [r], ipf.Gaussian([0, 0], [p, p]))


def gradient(module, loss):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(module.parameters()))])


@each(UNGUIDED)
def test_singular_process_noise_is_served(make):
    out = make(constant_velocity([[0.25, 0.5], [0.5, 1]]), 20_000)(column(1))
    assert out.mean.flatten() == approx([0.692308, 0.461538], abs=0.03)
    assert make(constant_velocity([0, 0], p=0.0), 5)(column(1)).mean.abs().max() == 0


@each(GUIDED)
@pytest.mark.parametrize("q", [[[0.25, 0.5], [0.5, 1]], [1, 0]])
def test_singular_process_noise_is_recompiled_where_its_density_is_needed(make, q):
    with pytest.raises(ValueError, match=r"Filter needs the density of process_noise"):
        make(constant_velocity(q), 5)(column(1))


@each(WEIGHTED)
def test_exact_observations_are_recompiled(make):
    with pytest.raises(ValueError, match=r"Filter needs the density of observation_noise"):
        make(scalar(r=[0.0]), 5)(column(1))


@each({**GUIDED, **ENSEMBLES})
def test_noise_without_moments_is_recompiled(make):
    with pytest.raises(ValueError, match=r"variance of observation_noise, but this Cauchy"):
        make(scalar(r=Cauchy(0.0, 1.0)), 5)(column(1))


@pytest.mark.slow
@each(ENSEMBLES)
def test_a_vague_prior_and_a_sharp_sensor_in_float32(make):
    y = torch.arange(1.0, 501).reshape(1, -1, 1)
    out = make(constant_velocity([1e-6, 1e-6], r=1e-4, p=1e6), 20)(y)
    assert out.mean[0, -1] == approx([500, 1], abs=0.01)


@each(ALL)
@pytest.mark.parametrize("units", [(1e6, 1e6), (1e-6, 1e-6), (1e3, 1e-3)])
def test_units_change_nothing(make, units):
    def run(unit):
        def f(x):
            return unit * Bend()(x / unit)

        prior = ipf.Gaussian(0 * unit, unit**2)
        model = ipf.StateSpaceModel(f, f, torch.diag(unit**2), unit**2, prior)
        with torch.no_grad():
            return make(model, 8)(y * unit, generator=seeded(1)).mean / unit

    y = torch.randn(1, 3, 2)
    assert_close(run(torch.tensor(units)), run(torch.ones(2)), atol=5e-3, rtol=0)


@each(ALL)
@pytest.mark.parametrize("part", ["dynamics", "observation"])
def test_diverged_particles_spoil_neither_estimates_nor_gradients(make, part):
    q, r = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    model = scalar(q=q, r=r, **{part: lambda x: torch.where(x < -2.5, NAN, x)})
    out = make(model, 5000)(column(1, 1))
    assert out.mean.flatten().tolist() == approx([2 / 3, 0.875], abs=0.15)
    gradients = torch.autograd.grad(out.log_likelihood.sum() + out.mean.sum(), (q, r))
    assert torch.cat(gradients).isfinite().all()


@each(ALL)
def test_a_diverged_sequence_is_named_and_harms_no_other(make):
    r = torch.ones(1, requires_grad=True)
    tracker = make(scalar(lambda x, u: torch.where(u > 0, NAN, x), r=r), 8)
    y, u = torch.randn(2, 4, 1), torch.zeros(2, 4, 1)
    u[1, 2] = 1
    with pytest.warns(ipf.LostSequenceWarning, match="sequence 1 at step 2"):
        both = tracker(y, {"u": u}, generator=seeded(1, 2))
    solo = tracker(y[:1], {"u": u[:1]}, generator=seeded(1))
    assert_close(both.mean[:1], solo.mean)
    assert both.mean[1, 2:].isnan().all()
    assert_close(*(torch.autograd.grad(out.log_likelihood[0].sum(), r) for out in (both, solo)))


@each(ALL)
def test_angles(make):
    prior = ipf.Gaussian([3.1], [0.01])
    model = scalar(q=[1e-12], r=[0.01], prior=prior, state_angles=(0,), observation_angles=(0,))
    if make is GUIDED["carrying_upf"]:
        # A carried covariance 10¹⁰ times Q puts no draw where the transition density is.
        model.process_noise, model.prior = [0.005], ipf.Gaussian([3.1], [0.005])
    out = make(model.double(), 10_000)(column(-3.1))
    assert out.mean.abs().item() == approx(math.pi, abs=0.005)
    assert out.mean.abs().item() <= math.pi
    assert out.variance.item() == approx(0.005, rel=0.08)


@each(ALL)
def test_inputs_drive_the_transition_into_their_time_step(make):
    out = make(scalar(lambda x, u: x + u), 10_000)(column(NAN, NAN, NAN), {"u": column(0, 10, 0)})
    assert out.mean.flatten() == approx([0, 10, 10], abs=0.08)
    assert out.variance.flatten() == approx([2, 3, 4], rel=0.06)
    assert (out.log_likelihood == 0).all()


@each(ALL)
def test_noise_that_follows_the_inputs(make):
    out = make(scalar(r=lambda x, r: r[..., None]), 10_000)(column(1, 1), {"r": column(1, 100)})
    assert out.mean[0, -1].item() == approx(0.672131, abs=0.05)
    out = make(scalar(q=lambda x, dt: dt[..., None]), 10_000)(column(1, NAN), {"dt": column(1, 3)})
    assert out.variance[0, -1].item() == approx(11 / 3, rel=0.06)


@each({**WEIGHTED, "enkf": ipf.EnsembleKalmanFilter})
def test_partly_missing_time_step(make):
    model = scalar(q=[1, 1], r=[[1, 0.5], [0.5, 1]], prior=ipf.Gaussian([0, 0], [1, 1]))
    out = make(model, 20_000)(torch.tensor([[[NAN, 1]]]))
    assert out.mean.flatten() == approx([0, 2 / 3], abs=0.04)
    assert out.variance.flatten() == approx([2, 2 / 3], rel=0.06)
    assert out.log_likelihood.item() == approx(-1.634911, abs=0.03)


@each(ALL)
def test_padding_gives_the_outputs_and_gradients_of_solo_runs(make):
    tracker, y = make(bent().double(), 6), torch.randn(2, 5, 2).double()
    y[1, 1, 0] = y[1, 3] = NAN
    both = tracker(y, lengths=[2, 5], generator=seeded(1, 2))
    short, long = (
        tracker(y[:1, :2], generator=seeded(1)),
        tracker(y[1:], generator=seeded(2)),
    )
    for name in FIELDS:
        assert_close(getattr(both, name)[:1, :2], getattr(short, name))
        assert_close(getattr(both, name)[1:], getattr(long, name))
    assert_close(both.mean[0, -1], short.mean[0, -1])
    solo = short.log_likelihood.sum() + long.log_likelihood.sum()
    assert_close(gradient(tracker, both.log_likelihood.sum()), gradient(tracker, solo))


@each(ALL)
@pytest.mark.parametrize("size", [3, 1])
def test_coinciding_sizes_equal_a_loop_of_steps(make, size):
    count = max(size, 2) if make in ENSEMBLES.values() else size
    tracker, y = make(bent(size).double(), count), torch.randn(size, size, size).double()
    out = tracker(y, generator=seeded(*range(size)))
    for sequence in range(size):
        generator = seeded(sequence)
        state = tracker.initial_state(1, generator=generator)
        for t in range(size):
            state, row = tracker.step(state, y[sequence, t][None], generator=generator)
            assert_close(row.mean[0], out.mean[sequence, t])
    with pytest.raises(ValueError, match=f"but y has {size + 1} components"):
        tracker(torch.zeros(1, 1, size + 1))


@pytest.mark.slow
@each(ALL)
def test_autograd_modes_copies_and_checkpoints_change_nothing(make):
    model, y = bent(), torch.randn(2, 4, 2)
    tracker = make(model, 6)
    plain = tracker(y, generator=seeded(1, 2))
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        twin = copy.deepcopy(tracker)
        with mode:
            out = twin(y.clone(), generator=seeded(1, 2))
        assert_close(out.mean, plain.mean.detach(), atol=1e-3, rtol=0)
    again = make(model, 6, checkpoint_steps=2)(y, generator=seeded(1, 2))
    assert_close(*(gradient(model, out.log_likelihood.sum()) for out in (again, plain)))


@pytest.mark.slow
@each(ALL)
def test_gradcheck_at_repeated_eigenvalues(make):
    def run(y, p, q, r):
        def f(x):
            return Bend().double()(x)

        model = ipf.StateSpaceModel(f, f, (q + q.T) / 2, r, ipf.Gaussian(0 * r, (p + p.T) / 2))
        options = {"resample_threshold": 0} if make in WEIGHTED.values() else {}
        out = make(model, 4, **options)(y, generator=seeded(1))
        return out.log_likelihood.sum() + out.mean.sum() + out.variance.sum()

    arguments = torch.randn(1, 2, 2), torch.eye(2), torch.eye(2), torch.ones(2)
    arguments = [each.double().requires_grad_() for each in arguments]
    assert torch.autograd.gradcheck(run, arguments, fast_mode=True, atol=1e-4)


@each(ALL)
def test_a_function_may_work_in_place(make):
    y = torch.randn(1, 3, 1)
    models = (
        scalar(lambda x: x.mul_(0.5), lambda x: x.add_(1)),
        scalar(lambda x: x / 2, lambda x: x + 1),
    )
    assert_close(*(make(model, 6)(y, generator=seeded(1)).mean for model in models))


@pytest.mark.slow
@each(ALL)
def test_meta_device_forward_and_backward(make):
    tracker = make(bent(), 4).to("meta")
    out = tracker(torch.empty(3, 2, 2, device="meta"), lengths=[1, 2, 2], return_covariance=True)
    assert out.covariance.shape == (3, 2, 2, 2)
    assert gradient(tracker, out.log_likelihood.sum()).is_meta


@each(ALL)
def test_float32_makes_no_float64(make):
    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            seen.update(getattr(leaf, "dtype", None) for leaf in tree_leaves(result))
            return result

    seen, tracker = set(), make(bent(), 4)
    with Record():
        tracker(torch.randn(1, 2, 2))
    assert torch.float32 in seen
    assert torch.float64 not in seen


@each(ALL)
def test_forecast_and_foreign_states(make):
    tracker = make(scalar(), 10_000)
    ahead = tracker.forecast(tracker(column(1)).state, 2)
    assert ahead.variance.flatten() == approx([5 / 3, 8 / 3], rel=0.06)
    with pytest.raises(TypeError, match="state is a Gaussian"):
        tracker(column(1), state=ipf.UKFBank(scalar()).initial_state(1))
    with pytest.raises(ValueError, match="state holds 3"):
        tracker(column(1), state=make(scalar(), 3).initial_state(1))
