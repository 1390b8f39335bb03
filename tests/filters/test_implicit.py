"""The implicit particle filter: Algorithm 1, its likelihood, and the choice of α."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import Linear, column, pendulum, scalar, with_gaps
from torchipf.model.randomness import normal


def algorithm_1(model, y, count, alpha, generator):
    """The paper's E-IPF on the pendulum, one particle at a time, with systematic resampling."""

    def draws():
        return alpha**0.5 * normal((1, count, 2), model.prior.mean, generator)[0].numpy()

    Q, R = model.process_noise.covariance.numpy(), model.observation_noise.covariance.numpy()
    mean, P = model.prior.mean.numpy(), model.prior.covariance.numpy()
    particles = [(mean + np.linalg.cholesky(P) @ xi, P) for xi in draws()]
    weights, estimates, log_likelihoods, resamplings = np.full(count, 1 / count), [], [], 0
    for observation in y.numpy():
        offset = torch.rand(1, dtype=torch.float64, generator=generator).item()
        if 1 / (weights**2).sum() < 0.9 * count:
            ancestors = np.searchsorted(weights.cumsum(), (np.arange(count) + offset) / count)
            particles, weights = [particles[i] for i in ancestors], np.full(count, 1 / count)
            resamplings += 1
        for i, xi in enumerate(draws()):
            x, P = particles[i]
            F = np.array([[1, 0.3], [-0.6 * np.cos(x[0]), 1]])
            m, P = np.array([x[0] + 0.3 * x[1], x[1] - 0.6 * np.sin(x[0])]), F @ P @ F.T + Q
            H = np.array([[np.cos(m[0]), 0], [m[1], m[0]]])
            v, S = observation - [np.sin(m[0]), m[0] * m[1]], H @ P @ H.T + R
            K = P @ H.T @ np.linalg.inv(S)
            m, P = m + K @ v, P - K @ S @ K.T
            particles[i] = m + np.linalg.cholesky(P) @ xi, P
            weights[i] *= (
                np.exp(-v @ np.linalg.inv(S) @ v / 2) / np.linalg.det(2 * np.pi * S) ** 0.5
            )
        log_likelihoods.append(np.log(weights.sum()))
        weights /= weights.sum()
        estimates.append(weights @ np.array([x for x, _ in particles]))
    assert 0 < resamplings < len(y)
    return np.array(estimates), np.array(log_likelihoods)


def test_the_paper_variant_is_algorithm_1(both_paths):
    model = pendulum()
    y = ipf.simulate(model, 30).observations
    filter = ipf.ImplicitParticleFilter(
        ipf.EKFBank(model), 7, variant="paper", resample_threshold=0.9
    )
    result = filter(y, generator=torch.Generator().manual_seed(1))
    expected = algorithm_1(model, y[0], 7, 0.05, torch.Generator().manual_seed(1))
    actual = result.mean[0].numpy(), result.log_likelihood[0].numpy()
    assert_close(actual, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("alpha", [None, 0.5, 1.0])
@pytest.mark.parametrize("threshold", [0, 0.5, 1], ids=["never", "adaptively", "always"])
def test_resampling_leaves_the_likelihood_alone(bank, alpha, threshold):
    filter = ipf.ImplicitParticleFilter(bank(scalar()), 10_000, alpha, resample_threshold=threshold)
    assert filter(column(1, 1)).log_likelihood.sum().item() == pytest.approx(-3.0651, abs=0.05)


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "multinomial", "residual"])
def test_five_default_particles_give_the_exact_likelihood(resampling):
    linear, y = Linear.random(3, 2, 2), with_gaps(1, 5, 2)
    filter = ipf.ImplicitParticleFilter(
        ipf.UKFBank(linear.model()), 5, resampling=resampling, resample_threshold=1
    )
    exact = linear.filter(y[0])["log_likelihood"].sum().item()
    assert filter(y.expand(30, -1, -1)).log_likelihood.sum(1).tolist() == pytest.approx(
        [exact] * 30
    )


@pytest.mark.parametrize("alpha", [0.3, 1.0])
@pytest.mark.parametrize("resampling", ["systematic", "stratified", "multinomial", "residual"])
def test_five_particles_give_an_unbiased_likelihood(alpha, resampling):
    linear, y = Linear.random(3, 2, 2), with_gaps(1, 5, 2)
    filter = ipf.ImplicitParticleFilter(
        ipf.UKFBank(linear.model()), 5, alpha, resampling=resampling, resample_threshold=0.9
    )
    estimates = filter(y.expand(3000, -1, -1)).log_likelihood.sum(1)
    ratios = (estimates - linear.filter(y[0])["log_likelihood"].sum()).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(3000)


@pytest.mark.parametrize(("variant", "expected"), [("conserving", 3), ("paper", 3 + 6 / 2)])
def test_only_the_conserving_draw_keeps_the_variance(variant, expected):
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(scalar()), 20_000, 0.5, variant)
    # The paper's members have variances 1, 2 and 3, and each adds half of that as spread.
    variance = filter.forecast(filter.initial_state(1), 2).variance[0, -1].item()
    assert variance == pytest.approx(expected, rel=0.03)


def test_the_default_is_safe_on_a_linear_model_with_a_long_memory():
    model = Linear.constant_velocity(10 * np.eye(2), 1e-3 * np.eye(2), 1).model()
    x, y = ipf.simulate(model, 60, 20)
    bank = ipf.UKFBank(model)
    errors = [
        (run(y).mean - x).square().mean() for run in (bank, ipf.ImplicitParticleFilter(bank, 50))
    ]
    assert errors[1] < 1.01 * errors[0]


def test_the_default_finds_two_modes_that_the_observation_creates():
    model = scalar(
        observation=torch.square, observation_noise=[0.25], prior=ipf.Gaussian([0.3], [2])
    )
    grid = torch.linspace(-8, 8, 4001)
    density = (-((grid - 0.3) ** 2) / 6 - (4 - grid**2) ** 2 / 0.5).softmax(0)
    mean = density @ grid
    result = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 4000)(column(4.0))
    assert result.mean.item() == pytest.approx(mean.item(), abs=0.1)
    assert result.variance.item() == pytest.approx((density @ (grid - mean) ** 2).item(), rel=0.05)


@pytest.mark.slow
def test_the_default_is_as_good_as_its_ukf_on_the_papers_model():
    model = ipf.systems.lorenz96()
    x, y = ipf.simulate(model, 150, 4)
    bank = ipf.UKFBank(model)
    alone, result = bank(y), ipf.ImplicitParticleFilter(bank, 10)(y)
    assert (result.mean - x).norm() < 1.02 * (alone.mean - x).norm()
    assert 0.85 < ((result.mean - x).abs() < 1.645 * result.variance.sqrt()).float().mean() < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [None, 0.9])
def test_a_particle_that_turns_nan_gets_weight_zero(bank, both_paths, alpha):
    gain, slope = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    model = scalar(
        dynamics=lambda x: gain * x + torch.where(x > 2.5, torch.nan, 0.0),
        observation=lambda x: slope * x,
    )
    filter = ipf.ImplicitParticleFilter(bank(model), 50, alpha)
    state = filter.initial_state(1)
    means = state.members.mean.clone()
    means[0, 7] = 30
    state = type(state)(ipf.Gaussian(means, [0.1]), state.log_weights)
    first = filter(column(0.0), state=state, return_covariance=True)
    assert first.state.log_weights.isneginf().nonzero().tolist() == [[0, 7]]
    assert first.ess.item() == pytest.approx(49, abs=0.5)

    second = filter(column(0.0), state=first.state)
    total = first.covariance.sum() + second.mean.sum() + second.log_likelihood.sum()
    total = total + first.predicted_observation_variance.sum() + first.log_likelihood.sum()
    assert torch.stack([total, *torch.autograd.grad(total, (gain, slope))]).isfinite().all()


@pytest.mark.parametrize(("model", "count"), [(ipf.systems.lorenz96(), 10**6), (scalar(), 10**8)])
def test_too_many_particles_are_recompiled_before_allocating(model, count):
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), count)
    with pytest.raises(ValueError, match=r"num_particles.*limit"):
        filter(torch.zeros(1, 1, 20))
