"""The filters that carry a sample of points, and small models with known answers."""

import math

import pytest
import torch

import torchipf as ipf


def _local(model, count, **options):
    """Localisation that reaches every observation at full weight."""
    width = (
        len(model.observation_noise.variance) if hasattr(model.observation_noise, "variance") else 1
    )
    everywhere = ipf.Localisation(torch.zeros(model.state_size), torch.zeros(width), 1.0)
    return ipf.EnsembleKalmanFilter(model, count, localisation=everywhere, **options)


def _proposal(bank, **fixed):
    return lambda model, count, **options: ipf.KalmanProposalFilter(
        bank(model), count, **fixed, **options
    )


GUIDED = {
    "epf": _proposal(ipf.EKFBank),
    "upf": _proposal(ipf.UKFBank),
    "carrying_upf": _proposal(ipf.UKFBank, carry_covariance=True),
    "iterative": ipf.IterativeImplicitFilter,
}
WEIGHTED = {"bootstrap": ipf.BootstrapParticleFilter, **GUIDED}
ENSEMBLES = {"enkf": ipf.EnsembleKalmanFilter, "local_enkf": _local}
ALL = {**WEIGHTED, **ENSEMBLES}


def each(filters):
    return pytest.mark.parametrize("make", filters.values(), ids=filters)


def scalar(dynamics=torch.clone, observation=torch.clone, q=(1.0,), r=(1.0,), **options):
    """By default a random walk seen through noise, with every variance 1."""
    prior = options.pop("prior", ipf.Gaussian([0.0], [1.0]))
    return ipf.StateSpaceModel(dynamics, observation, q, r, prior, **options)


def random_linear(n=3, m=2, dtype=torch.float64):
    """A model with dense matrices, and those matrices."""

    def covariance(size):
        factor = torch.randn(size, size, dtype=dtype) / size
        return factor @ factor.T + 0.5 * torch.eye(size, dtype=dtype)

    F, H = torch.randn(n, n, dtype=dtype) / n, torch.randn(m, n, dtype=dtype) / math.sqrt(n)
    Q, R, prior = covariance(n), covariance(m), (torch.randn(n, dtype=dtype), covariance(n))
    model = ipf.StateSpaceModel(lambda x: x @ F.T, lambda x: x @ H.T, Q, R, ipf.Gaussian(*prior))
    return model, (F, H, Q, R, *prior)


def kalman(F, H, Q, R, mean, P, y):
    """The textbook filter on one sequence: the last mean and covariance, and log p(y)."""
    total = 0
    for row in y:
        mean, P = F @ mean, F @ P @ F.T + Q
        seen = ~row.isnan()
        if seen.any():
            G = H[seen]
            S = G @ P @ G.T + R[seen][:, seen]
            total += torch.distributions.MultivariateNormal(G @ mean, S).log_prob(row[seen])
            K = P @ G.T @ S.inverse()
            mean, P = mean + K @ (row[seen] - G @ mean), P - K @ S @ K.T
    return mean, P, total


def quadrature(f, h, process, observation, ys):
    """A scalar model from N(0, 1) on a grid: the last mean and variance, and log p(y)."""
    grid = torch.linspace(-9, 9, 1201, dtype=torch.float64)
    moves = process.log_prob(grid[:, None] - f(grid)).double().exp() * (grid[1] - grid[0])
    mass, total = (-grid.square() / 2).softmax(0), 0.0
    for y in ys:
        mass = moves @ mass * observation.log_prob(y - h(grid)).exp()
        total, mass = total + math.log(mass.sum()), mass / mass.sum()
    mean = mass @ grid
    return float(mean), float(mass @ (grid - mean).square()), total
