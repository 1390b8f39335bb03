import io

import numpy as np
import pytest
import torch
from scipy.signal import dlsim, lfilter
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree
from tests.exporting.test_export import assert_equals_python
from torchipf.nn import NeuralModel

A = np.array([[0.8, 0.4, 0.0], [-0.4, 0.8, 0.0], [0.0, 0.0, 0.6]])
B = np.array([[1.0, 0.0], [0.0, 0.5], [1.0, -1.0]])
C = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, -1.0]])


def linear(batch=3, steps=200, noise=0.01):
    u = torch.randn(batch, steps, 2).double()
    y = np.stack([dlsim((A, B, C, np.zeros((2, 2)), 1), each.numpy())[1] for each in u])
    return torch.tensor(y) + noise * torch.randn(y.shape), {"u": u}


def started(y, inputs, states=3, lengths=None, **options):
    sizes = {name: value.shape[-1] for name, value in inputs.items()}
    model = NeuralModel(states, y.shape[-1], sizes, **options).double()
    model.initialise(y, inputs, torch.tensor(lengths or [y.shape[1]] * len(y)))
    return model


def poles(model):
    found = torch.linalg.eigvals(model.dynamics.linear.weight[:, : model.state_size])
    return np.sort_complex(found.detach().numpy())


@torch.no_grad()
def free_run(model, y, inputs, context=10):
    """Its errors, after the context."""
    seen = y.where(torch.arange(y.shape[1]).unsqueeze(-1) < context, torch.nan)
    return (ipf.EKFBank(model)(seen, inputs).predicted_observation - y)[:, context:]


def test_the_start_finds_a_linear_system():
    model = started(*linear())
    assert poles(model) == pytest.approx([0.6, 0.8 - 0.4j, 0.8 + 0.4j], abs=0.01)
    assert free_run(model, *linear(steps=40)).std() < 0.05


def test_the_start_takes_gaps_and_padding():
    y, inputs = linear(steps=400)
    y[torch.rand(y.shape) < 0.03] = y[0, 100:200] = torch.nan
    y[1, 50:], inputs["u"][1, 50:] = 1e9, torch.nan
    model = started(y, inputs, lengths=[400, 50, 400])
    assert poles(model) == pytest.approx([0.6, 0.8 - 0.4j, 0.8 + 0.4j], abs=0.06)


def test_an_output_that_is_a_square_draws_no_states_from_the_modes():
    y, inputs = linear(steps=1000)
    slow = lfilter([1], [1, -0.85], y[..., :1].square(), axis=1)
    model = started(torch.cat([y, torch.tensor(slow)], -1), inputs)
    assert poles(model) == pytest.approx([0.6, 0.8 - 0.4j, 0.8 + 0.4j], abs=0.05)


def test_units_change_nothing():
    y, inputs = linear(steps=60)
    scale, other = torch.tensor([1e-6, 1e4]).double(), {"u": 1e3 * inputs["u"] - 7e5}
    plain = free_run(started(y, inputs), y, inputs)
    scaled = free_run(started(scale * (y + 100), other), scale * (y + 100), other)
    assert_close(scaled / scale, plain, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "y",
    [
        1.05 ** torch.arange(60.0),
        torch.arange(60.0),
        torch.full((60,), 3.0),
        torch.zeros(60),
        torch.tensor([1.0, 2.0, 0.5]),
        torch.tensor([1.0, torch.nan] * 30),
    ],
    ids=["growth", "ramp", "constant", "zeros", "three steps", "every other"],
)
def test_the_start_is_stable_whatever_the_record(y):
    model = started(y := y.double().view(1, -1, 1), {}, states=4)
    assert np.abs(poles(model)).max() < 1 and model.penalty(60).isfinite()
    assert ipf.EKFBank(model, fuse=False)(y[:, :5]).log_likelihood.isfinite().all()


def test_a_float32_model_takes_float64_data():
    y, inputs = linear(steps=30)
    expected = free_run(model := started(y, inputs), y, inputs)
    assert_close(free_run(model.float(), y, inputs), expected, atol=1e-4, rtol=0)


def test_the_penalty_is_the_sum_of_the_squared_traces():
    model = NeuralModel(3, 1).double()
    model.dynamics.linear.weight.data = torch.tensor(A)
    memory = sum(np.trace(np.linalg.matrix_power(A, k)) ** 2 for k in range(1, 300))
    assert model.penalty(200).item() == pytest.approx(memory**2 / 2)
    model.dynamics.linear.weight.data *= 1.2
    assert model.penalty(200) == torch.inf


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"states": 0}, {}, "states is 0"),
        ({"inputs": 1}, {}, "inputs is 1, but must give the width"),
        ({"hidden": 8}, {}, r"as in \[8\]"),
        ({}, {"y": torch.zeros(1, 9, 2)}, "y has 2 components, but NeuralModel takes 1"),
        ({}, {"inputs": {"u": torch.zeros(1, 9, 3)}}, r"inputs\['u'\] has 3 components"),
        ({}, {"inputs": None}, "takes 'u', but inputs has no such entry"),
        ({}, {"inputs": {"u": torch.full((1, 9, 1), torch.nan)}}, "is not finite"),
        ({}, {"lengths": [2]}, "no sequence of three time steps"),
        ({}, {"freeze": ["dynamics"]}, "dynamics is frozen or replaced"),
        ({}, {"prior": ipf.Gaussian([0.0], [1.0])}, "prior has shape"),
    ],
)
def test_bad_input_is_refused(options, data, message):
    data = {"y": torch.randn(1, 9, 1), "inputs": {"u": torch.randn(1, 9, 1)}} | data
    model = None
    with pytest.raises((ValueError, TypeError), match=message):
        model = NeuralModel(**{"states": 2, "observations": 1, "inputs": {"u": 1}} | options)
        ipf.fit(ipf.EKFBank(model), **data)
    assert model is None or model.needs_data


def saturating(batch, steps):
    """x ← 0.7·x + u, read in millivolts through a tanh, with a noise of 10."""
    u, x = torch.randn(batch, steps, 1).double(), [torch.zeros(batch, 1)]
    for now in u.unbind(1):
        x.append(0.7 * x[-1] + now)
    return 5000 + 1000 * torch.stack(x[1:], 1).tanh() + 10 * torch.randn_like(u), {"u": u}


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["simulation", "likelihood"])
def test_it_learns_a_system_and_is_then_an_honest_filter_that_saves_and_exports(
    objective, tmp_path
):
    model = NeuralModel(states=1, observations=1, inputs={"u": 1}, hidden=[8]).double()
    fitted = ipf.fit(
        bank := ipf.EKFBank(model, fuse=True), *saturating(1, 800), objective=objective
    )
    assert fitted.converged and not fitted.warnings

    y, inputs = saturating(1, 2000)
    # The noise is 10, and the best linear model misses by over 200.
    assert free_run(model, y, inputs).square().mean().sqrt() < 15
    result = bank(y, inputs)
    z = (y - result.predicted_observation) / result.predicted_observation_variance.sqrt()
    assert (z.abs() < 1.645).double().mean().item() == pytest.approx(0.9, abs=0.05)

    torch.save(model.state_dict(), file := io.BytesIO())
    file.seek(0)
    (loaded := NeuralModel(1, 1, {"u": 1}, [8]).double()).load_state_dict(torch.load(file))
    assert not loaded.needs_data
    assert_close(ipf.EKFBank(loaded, fuse=True)(y, inputs).mean, result.mean)
    assert_equals_python(bank, tmp_path, y[:, :20], {"u": inputs["u"][:, :20]}, tolerance=1e-6)

    def work(fuse, _):
        return ipf.EKFBank(model, fuse=fuse)(y[:, :5], {"u": inputs["u"][:, :5]})

    assert_routes_agree(work, [*model.parameters()], tolerance=1e-6)


def test_a_step_runs_on_the_meta_device():
    bank = ipf.EKFBank(started(*linear(steps=30))).to("meta")
    y = torch.zeros(3, 2, dtype=torch.float64, device="meta")
    _, estimate = bank.step(bank.initial_state(3), y, {"u": y})
    assert estimate.mean.is_meta and estimate.mean.shape == (3, 3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("objective", ["simulation", "likelihood"])
def test_it_learns_on_cuda(objective):
    model, (y, inputs) = NeuralModel(1, 1, {"u": 1}, [8]).double().cuda(), saturating(1, 800)
    ipf.fit(ipf.EKFBank(model), y.cuda(), {"u": inputs["u"].cuda()}, objective=objective)
    assert free_run(model.cpu(), *saturating(1, 2000)).square().mean().sqrt() < 15
