"""What must hold for any model: seeded, and so repeatable."""

import copy
import io

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import Linear, pendulum, seeded, swing, with_gaps


def fields(result):
    return {name: value for name, value in vars(result).items() if torch.is_tensor(value)}


def bent(seed):
    """A random dense model with nonlinear f and h, and observations with gaps."""
    torch.manual_seed(seed)
    n, m = torch.randint(1, 5, (2,)).tolist()
    model = Linear.random(seed, n, m).model()
    f, h = model.dynamics, model.observation
    model.dynamics, model.observation = lambda x: f(x) + x.sin() / 3, lambda x: h(x + x.tanh())
    return model, with_gaps(3, 8, m)


@pytest.mark.parametrize("seed", range(3))
def test_covariances_are_symmetric_and_definite(make, seed):
    model, y = bent(seed)
    result = make(model)(y, return_covariance=True)
    assert torch.equal(result.covariance, result.covariance.mT)
    assert (torch.linalg.eigvalsh(result.covariance) > 0).all()
    assert_close(result.covariance.diagonal(dim1=-2, dim2=-1), result.variance)


@pytest.mark.parametrize("seed", range(3))
def test_a_batch_equals_a_loop(make, seed):
    model, y = bent(seed)
    filter, means = make(model), torch.randn(3, model.state_size, dtype=torch.float64)
    P = model.prior.covariance
    whole = fields(filter(y, prior=ipf.Gaussian(means, P), generator=seeded(0, 1, 2)))
    for i in range(3):
        solo = filter(y[[i]], prior=ipf.Gaussian(means[i], P), generator=seeded(i))
        assert_close(fields(solo), {name: value[[i]] for name, value in whole.items()})


@pytest.mark.parametrize("seed", range(3))
def test_chunks_and_steps_equal_one_call(make, seed):
    model, y = bent(seed)
    filter = make(model)
    whole = fields(filter(y, generator=torch.Generator().manual_seed(seed)))

    generator = torch.Generator().manual_seed(seed)
    first = filter(y[:, :3], generator=generator)
    rest = filter(y[:, 3:], state=first.state.detach().to("cpu"), generator=generator)
    assert_close(fields(rest), {name: value[:, 3:] for name, value in whole.items()})

    generator.manual_seed(seed)
    state = filter.initial_state(3, generator=generator)
    for t in range(8):
        state, estimate = filter.step(state, y[:, t], generator=generator)
        assert_close(fields(estimate), {name: value[:, t] for name, value in whole.items()})


@pytest.mark.slow
@pytest.mark.parametrize("scales", [(1e6, 1e6), (1e-6, 1e-6), (1e6, 1e-6)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
def test_a_change_of_units_changes_nothing(make, both_paths, scales, dtype, tolerance):
    plain, s = pendulum().to(dtype), torch.tensor(scales, dtype=dtype)
    scaled = ipf.StateSpaceModel(
        lambda x: s * swing(x / s),
        lambda x: s * plain.observation(x / s),
        plain.process_noise.covariance * s.outer(s),
        plain.observation_noise.variance * s**2,
        ipf.Gaussian(plain.prior.mean * s, plain.prior.covariance * s.outer(s)),
    )
    y = ipf.simulate(plain, 8).observations
    expected, result = make(plain)(y, generator=seeded(0)), make(scaled)(y * s, generator=seeded(0))
    assert_close(
        (result.mean / s, result.variance / s**2, result.log_likelihood + s.log().sum()),
        (expected.mean, expected.variance, expected.log_likelihood),
        rtol=tolerance,
        atol=tolerance,
    )


def test_a_generator_is_the_only_source_of_randomness():
    filter, y = ipf.ImplicitParticleFilter(ipf.UKFBank(pendulum()), 8), torch.rand(1, 5, 2)
    before = torch.get_rng_state()
    first, again, other = (filter(y, generator=seeded(seed)[0]).mean for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("learnable", [True, False])
def test_filters_are_ordinary_modules(make, learnable):
    filter, y = make(ipf.systems.lorenz96(4, learnable=learnable)), torch.randn(1, 3, 2)
    expected = filter(y, generator=seeded(0)).mean

    twin = copy.deepcopy(filter)
    for tensor in twin.state_dict().values():
        tensor.mul_(1.5)
    assert not torch.allclose(twin(y, generator=seeded(0)).mean, expected)
    assert torch.equal(filter(y, generator=seeded(0)).mean, expected)

    file = io.BytesIO()
    torch.save(filter.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(twin(y, generator=seeded(0)).mean, expected)
    assert twin.double()(y).mean.dtype == torch.float64
