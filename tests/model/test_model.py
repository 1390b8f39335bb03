"""Models, noise and the simulator."""

import subprocess
import sys

import pytest
import torch
from torch import distributions
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import column, pendulum, scalar, seeded

MATRIX = torch.tensor([[4.0, -1.0], [-1.0, 0.5]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process_noise": [[1, 2], [2, 1]]}, "process_noise is not a covariance"),
        ({"process_noise": [[1, 0.5], [0, 1]]}, "process_noise is not a covariance"),
        ({"process_noise": [[0, 1e-9], [1e-9, 1]]}, "process_noise is not a covariance"),
        ({"observation_noise": [1, -1e-9]}, "observation_noise is not a covariance"),
        ({"process_noise": [1, 1, 1]}, "process_noise has 3 components, but the prior has 2"),
        ({"process_noise": torch.ones(2, 3)}, r"process_noise has shape \(2, 3\)"),
        ({"prior": ipf.Gaussian([0, 0], [1, -1])}, "covariance of prior is not a covariance"),
        ({"prior": ([0, 0], [1, 1])}, "prior is a tuple"),
        ({"dynamics": torch.eye(2)}, "dynamics is a Tensor"),
        ({"state_angles": (2,)}, r"state_angles is \(2,\), but there are 2 components"),
    ],
)
def test_a_bad_part_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pendulum(**changes)


def test_a_gaussian_checks_its_shapes():
    with pytest.raises(ValueError, match=r"covariance has shape \(3, 3\).*\(2,\)"):
        ipf.Gaussian(torch.zeros(2), torch.eye(3))


def test_parameters_handed_in_become_the_models():
    mean, variance = torch.nn.Parameter(torch.zeros(1)), torch.nn.Parameter(torch.ones(1))
    noise = distributions.Normal(0.0, torch.nn.Parameter(torch.ones(1)))
    model = scalar(prior=ipf.Gaussian(mean, [1.0]), process_noise=variance, observation_noise=noise)
    ipf.UKFBank(model)(column(1.0)).log_likelihood.sum().backward()
    # log N(1; m, S) with S = 1 + Q + σ² = 3.
    expected = [1 / 3, (1 / 9 - 1 / 3) / 2, 1 / 9 - 1 / 3]
    assert [p.grad.item() for p in model.parameters()] == pytest.approx(expected, rel=1e-5)


def test_the_prior_can_be_replaced():
    model = scalar()
    model.prior = ipf.Gaussian([3.0], [2.0])
    assert ipf.UKFBank(model)(column(3.0)).mean.item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("noise", "start"),
    [
        (ipf.FullNoise(MATRIX), MATRIX),
        (ipf.DiagonalNoise([4, 0.5]), MATRIX * torch.eye(2)),
        (ipf.DiagonalNoise([4, 0.5], tied=True), MATRIX * torch.eye(2)),
    ],
)
def test_learnable_noise_starts_where_told_and_stays_definite(noise, start):
    assert_close(noise.covariance, start)
    for value in (-500.0, -3.0, 3.0):
        for parameter in noise.parameters():
            parameter.data.fill_(value)
        assert torch.linalg.cholesky_ex(noise.covariance).info == 0


@pytest.mark.parametrize(
    ("noise", "mean", "covariance"),
    [
        (MATRIX, 0, MATRIX),
        (torch.ones(2, 2), 0, torch.ones(2, 2)),
        (torch.tensor([2.0, 0.0]), 0, torch.tensor([[2.0, 0], [0, 0]])),
        (distributions.Uniform(0.0, 6.0), 3, 3 * torch.eye(2)),
        (distributions.StudentT(12.0), 0, 1.2 * torch.eye(2)),
        (distributions.MultivariateNormal(torch.ones(2), MATRIX), 1, MATRIX),
        (lambda x: distributions.Laplace(x + 1, 1.0), 1, 2 * torch.eye(2)),
    ],
)
def test_simulated_noise_has_its_moments_and_follows_the_generator(noise, mean, covariance):
    model = scalar(
        process_noise=noise, observation_noise=[0, 0], prior=ipf.Gaussian([0, 0], [0, 0])
    )
    before = torch.get_rng_state()
    x, y = ipf.simulate(model, 1, 40_000, generator=seeded(0)[0])
    assert_close(x[:, 0].mean(0), torch.full((2,), float(mean)), atol=0.04, rtol=0)
    assert_close(x[:, 0].T.cov(), covariance, atol=0.05, rtol=0.03)
    assert torch.equal(y, ipf.simulate(model, 1, 40_000, generator=seeded(0)[0]).states)
    assert torch.equal(before, torch.get_rng_state())


def test_the_simulator_keeps_the_filters_time():
    model = scalar(
        dynamics=lambda x, u: x + u,
        process_noise=[0],
        prior=ipf.Gaussian([0], [0]),
        state_angles=(0,),
    )
    states, _ = ipf.simulate(model, 3, inputs={"u": column(1, 3, 0)})
    assert_close(states, column(1, 4 - 2 * torch.pi, 4 - 2 * torch.pi))


def test_a_diverging_simulation_is_named():
    with pytest.raises(ValueError, match="sequence 0 is not finite at step"):
        ipf.simulate(scalar(dynamics=lambda x: 10 + x * x), 20)


@pytest.mark.slow
def test_importing_the_package_imports_no_training_library():
    code = "import sys, torchipf; torchipf.UKFBank; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    heavy = {"torch", "lightning", "hydra", "pandas", "matplotlib"}
    assert heavy.intersection(modules.split()) == {"torch"}


def test_one_tensor_given_thrice_is_three_buffers():
    one = torch.ones(1)
    model = scalar(process_noise=one, observation_noise=one, prior=ipf.Gaussian([0.0], one))
    model.load_state_dict(scalar(process_noise=[2.0], observation_noise=[3.0]).state_dict())
    assert [one.item(), model.process_noise.variance, model.observation_noise.variance] == [1, 2, 3]


def test_a_parameter_that_a_distribution_broadcasts_is_still_learned():
    scale = torch.nn.Parameter(torch.ones(()))
    model = pendulum(process_noise=distributions.Normal(torch.zeros(2), scale))
    assert [parameter is scale for parameter in model.parameters()] == [True]
    scale.data.fill_(3)
    assert model.process_noise.variance.tolist() == [9, 9]


def test_von_mises_noise_has_the_variance_of_its_draws():
    distribution = distributions.VonMises(0.0, 100.0)
    variance = scalar(observation_noise=distribution).observation_noise.variance.item()
    assert variance == pytest.approx(distribution.sample((50_000,)).var().item(), rel=0.03)


def test_a_mixture_serves_as_a_density():
    parts = distributions.Normal(torch.zeros(2), torch.tensor([1.0, 5.0]))
    distribution = distributions.MixtureSameFamily(
        distributions.Categorical(torch.tensor([0.9, 0.1])), parts
    )
    model = scalar(process_noise=[0], observation_noise=distribution, prior=ipf.Gaussian([0], [0]))
    result = ipf.BootstrapParticleFilter(model, 3)(column(4.0))
    assert_close(result.log_likelihood[0, 0], distribution.log_prob(torch.tensor(4.0)))


@pytest.mark.parametrize(
    "distribution",
    [
        distributions.StudentT(5.0),
        distributions.LogNormal(0.0, 0.1),
        distributions.MultivariateNormal(torch.zeros(2), MATRIX),
    ],
)
def test_each_sequence_draws_any_distribution_from_its_own_generator(distribution):
    model = pendulum(process_noise=distribution)
    both, solo = (ipf.simulate(model, 3, len(g), generator=g) for g in (seeded(0, 1), seeded(1)))
    assert_close(both.states[1:], solo.states)


def test_a_float64_network_makes_a_float64_run():
    model = scalar(dynamics=torch.nn.Linear(1, 1).double())
    assert ipf.UKFBank(model)(column(1.0)).mean.dtype == torch.float64
