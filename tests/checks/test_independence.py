"""A part that mixes batch elements is refused where that changes the answer, and only there."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Cauchy, Normal
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import every_filter, only, seeded
from tests.filters.samplers import each

EVERY = every_filter()
DOUBLE = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:Using torch.cross")


def model_of(size, mean=None, variance=1.0, dtype=DOUBLE, **changes):
    parts = {
        "dynamics": torch.clone,
        "observation": lambda x: x[:, :1],
        "process_noise": torch.full((size,), 0.01),
        "observation_noise": [1.0],
        "prior": ipf.Gaussian(mean or [0.0] * size, [variance] * size),
    }
    return ipf.StateSpaceModel(**parts | changes).to(dtype)


def unseen(batch_size, steps, dtype=DOUBLE):
    return torch.full((batch_size, steps, 1), torch.nan, dtype=dtype)


def refusal(name):
    return pytest.raises(ValueError, match=rf"^{name} mixes batch elements.*dim=-1")


def turning(norm, dt=0.1):
    """A quaternion that turns about the third axis."""

    def turn(q, gyro):
        half = norm(gyro) * dt / 2
        spin = gyro[:, 2:] / norm(gyro).clamp_min(1e-9) * half.sin()
        return half.cos() * q + spin * q.flip(-1) * q.new_tensor([-1, -1, 1, 1])

    return model_of(4, [1.0, 0.0, 0.0, 0.0], 1e-6, dynamics=turn)


def gyro(steps, batch_size=1):
    return {"gyro": torch.tensor([0.0, 0.0, 1.0], dtype=DOUBLE).repeat(batch_size, steps, 1)}


@each(EVERY)
def test_a_norm_over_the_whole_batch_of_an_input(make):
    filter, inputs = make(turning(torch.norm)), gyro(10)
    with refusal("dynamics"):
        filter(unseen(1, 10), inputs)
    with refusal("dynamics"):
        filter.smooth(unseen(1, 10), inputs)
    with refusal("dynamics"):
        filter.forecast(filter.initial_state(1), 10, inputs)
    with refusal("dynamics"):
        filter.step(filter.initial_state(1), unseen(1, 1)[:, 0], {"gyro": inputs["gyro"][:, 0]})


@each(only("ukf", "ekf"))
def test_the_same_norm_of_each_element(make):
    result = make(turning(lambda v: v.norm(dim=-1, keepdim=True)))(unseen(1, 10), gyro(10))
    assert result.mean[0, -1].tolist() == pytest.approx([math.cos(0.5), 0, 0, math.sin(0.5)])


@each(EVERY)
def test_an_input_that_starts_at_rest_and_a_short_step_in_float32(make):
    inputs = {"gyro": gyro(10)["gyro"].float()}
    inputs["gyro"][:, :7] = 0
    with refusal("dynamics"):
        make(turning(torch.norm, dt=0.01).float())(unseen(1, 10).float(), inputs)


def test_a_simulation_is_recompiled_only_where_it_has_several_sequences():
    model = turning(torch.norm)
    model.process_noise = torch.zeros(4)
    last = ipf.simulate(model, 10, inputs=gyro(10)).states[0, -1]
    assert last.tolist() == pytest.approx([math.cos(0.5), 0, 0, math.sin(0.5)], abs=0.01)
    with refusal("dynamics"):
        ipf.simulate(model, 10, 2, inputs=gyro(10, 2))


NOISES = {
    "matrix": lambda x, v: 0.01 * v.norm() ** 2 * torch.eye(1, dtype=DOUBLE),
    "state": lambda x, v: (v[:, :1] + x.square().sum()).unsqueeze(-1),
    "distribution": lambda x, v: Normal(0.0, 0.1 * v.norm()),
}


def speeds(batch_size):
    return {"v": torch.tensor([3.0, 4.0], dtype=DOUBLE).expand(batch_size, 1, 2)}


@each(EVERY)
@pytest.mark.parametrize("name", ["process_noise", "observation_noise"])
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_a_noise_that_mixes_batch_elements(make, name, noise):
    model = model_of(1, **{name: noise})
    with refusal(name):
        make(model)(unseen(8, 1), speeds(8))
    with refusal(name):
        ipf.simulate(model, 1, 8, inputs=speeds(8))


def test_a_noise_without_moments():
    model = model_of(1, observation_noise=lambda x, v: Cauchy(0.0, v.norm()))
    with refusal("observation_noise"):
        ipf.BootstrapParticleFilter(model, 8)(unseen(1, 1), speeds(1))


@each(only("ukf", "ekf"))
@pytest.mark.parametrize("noise", ["matrix", "distribution"])
def test_a_bank_gives_one_sequence_s_noise_a_batch_of_one(make, noise):
    filter = make(model_of(1, variance=0.0, process_noise=NOISES[noise]))
    assert filter(unseen(1, 1), speeds(1)).variance.item() == pytest.approx(0.25)
    with refusal("process_noise"):
        filter.step(filter.initial_state(8), unseen(8, 1)[:, 0], {"v": speeds(8)["v"][:, 0]})


def spinning():
    def euler(w):
        inertia = w.new_tensor([1, 2, 3])
        return w - 0.1 * torch.cross(w, inertia * w) / inertia

    return model_of(3, [1.0, 2.0, 3.0], 0.0, dynamics=euler, process_noise=torch.full((3,), 1e-12))


@each(only("ekf") | only("bootstrap", "epf", "upf", "iterative", "enkf", count=3))
def test_a_cross_product_of_a_batch_of_three(make):
    with refusal("dynamics"):
        make(spinning())(unseen(1, 1))


@each(EVERY)
def test_a_cross_product_of_any_other_count(make):
    mean = make(spinning())(unseen(2, 1)).mean
    assert mean[1, 0].tolist() == pytest.approx([0.4, 2.3, 3 - 0.2 / 3], abs=1e-4)


@each(EVERY)
def test_a_function_of_the_count_alone(make):
    with refusal("observation"):
        make(model_of(2, observation=lambda x: x[:, :1] / len(x)))(unseen(2, 1))


@each(only("ekf", "ekf_ipf", "epf", "iterative"))
def test_a_supplied_jacobian_that_mixes_batch_elements(make):
    def length(x):
        return x.norm(dim=-1, keepdim=True)

    length.jacobian = lambda x: (x / x.norm()).unsqueeze(-2)
    with refusal(r"observation\.jacobian"):
        make(model_of(2, [3.0, 4.0], observation=length))(unseen(2, 1))


@each(EVERY)
@pytest.mark.parametrize("shared", [lambda dt: dt[0], lambda dt: dt[-1], torch.mean, torch.max])
def test_an_input_read_as_shared_works_until_one_sequence_differs(make, shared):
    def run(read):
        model = model_of(1, [1.0], dynamics=lambda x, dt: x - read(dt) * x)
        return make(model)(torch.ones(4, 6, 1, dtype=DOUBLE), {"dt": dt}, generator=seeded()).mean

    dt = torch.linspace(0.3, 0.1, 6, dtype=DOUBLE).view(1, 6, 1).repeat(4, 1, 1)
    assert_close(run(shared), run(torch.clone))
    dt[2, 3] += 0.01
    with refusal("dynamics"):
        run(shared)


def test_padding_counts_only_where_it_reaches_a_real_time_step():
    filter = ipf.UKFBank(model_of(1, dynamics=lambda x, dt: x + dt[0]))
    inputs = {"dt": torch.tensor([1.0, 2.0, 3.0], dtype=DOUBLE).view(1, 3, 1)}
    assert filter(unseen(2, 3), inputs, [3, 1]).mean[:, -1, 0].tolist() == pytest.approx([6, 1])
    with refusal("dynamics"):
        filter(unseen(2, 3), inputs, [1, 3])


def rounds_by_count(x, u):
    """Its input sits on a step, to which a last digit that depends on the count gives a side."""
    return x + (u * (1 + (len(x) > 1) * torch.finfo(u.dtype).eps) > 0.5).to(x.dtype)


def within_the_unit_interval(x, u):
    if (x.abs() > 1e3).any() or (u != 0.5).any():
        raise ValueError("outside the table")
    return x * u


def until_all_converge(x, u):
    root = torch.ones_like(x)
    while (root.square() - (1 + x.square())).abs().max() > 1e-3:
        root = (root + (1 + x.square()) / root) / 2
    return root * u


def in_bfloat16(x, u):
    with torch.autocast("cpu", torch.bfloat16):
        return (x.float().repeat(1, 32) @ torch.linspace(-1, 1, 128).view(64, 2).sin()) * u / 32


CORRECT = {
    "rounding": rounds_by_count,
    "steps": lambda x, u: x + (7 * x).floor() / 100 + x.sign() * u,
    "cancellation": lambda x, u: (x * u / 1e4).exp() - 1,
    "domain": within_the_unit_interval,
    "solver": until_all_converge,
    "bfloat16": in_bfloat16,
    "squeeze": lambda x, u: torch.stack([x[:, :1].squeeze(), (x[:, 1:] * u).squeeze()], 1),
    "shifted_softmax": lambda x, u: (e := (x - x.max()).exp()) / e.sum(-1, keepdim=True) * u,
    "matrix_exp": lambda x, u: x + torch.matrix_exp(u[..., None] * torch.ones(2, 2))[:, 0],
}


@each(only("ukf", "ekf", "ukf_ipf", "bootstrap", "enkf"))
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("dynamics", CORRECT.values(), ids=CORRECT)
def test_correct_functions_pass(make, dtype, dynamics):
    filter = make(model_of(2, [1.0, 0.0], dtype=dtype, dynamics=dynamics))
    result = filter(unseen(3, 2, dtype), {"u": torch.full((3, 2, 1), 0.5, dtype=dtype)})
    assert result.mean.isfinite().all()


@each(EVERY)
def test_whole_numbers_stay_in_their_table(make):
    table = torch.tensor([[0.0], [10.0], [20.0]], dtype=DOUBLE)
    inputs = {"mode": torch.tensor([2, 0, 1]).view(3, 1, 1)}
    filter = make(model_of(1, variance=0.01, dynamics=lambda x, mode: x + table[mode[:, 0]]))
    assert filter(unseen(3, 1), inputs).mean.flatten().tolist() == pytest.approx([20, 0, 10], abs=1)
    filter.model.dynamics = lambda x, mode: x + table[mode[0, 0]]
    with refusal("dynamics"):
        filter(unseen(3, 1), inputs)


@pytest.mark.parametrize("width", [8, 64, 512])
def test_random_networks_pass_at_every_count(width):
    for batch_size in range(1, 20):
        layers = nn.Linear(3, width), nn.ReLU(), nn.LayerNorm(width), nn.Linear(width, 3)
        filter = ipf.EKFBank(model_of(3, dtype=torch.float32, dynamics=nn.Sequential(*layers)))
        filter(torch.ones(batch_size, 2, 1)).log_likelihood.sum().backward()
        assert layers[0].weight.grad.isfinite().all()


@each(EVERY)
def test_the_model_check_takes_nothing_from_the_generators(make):
    filter, y = make(model_of(2)), torch.ones(2, 1, dtype=DOUBLE)
    state, means = filter.initial_state(2), []
    for _ in range(2):  # Only the first step checks the model.
        with torch.random.fork_rng():
            means.append(filter.step(state, y)[1].mean)
    assert torch.equal(*means)
