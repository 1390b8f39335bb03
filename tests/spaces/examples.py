"""Spaces of a user's own, and small models on every kind of space."""

import math

import torch

import torchipf as ipf
from torchipf import spaces
from torchipf.spaces import SE2, SO3


class Circle:
    """A direction as (cosine, sine), whose steps are in a `unit` of angle."""

    def __init__(self, unit=1.0):
        self.unit = unit

    def plus(self, x, delta):
        angle = torch.atan2(x[..., 1:], x[..., :1]) + delta * self.unit
        return torch.cat([angle.cos(), angle.sin()], -1)

    def minus(self, x, y):
        cross = y[..., :1] * x[..., 1:] - y[..., 1:] * x[..., :1]
        return torch.atan2(cross, (x * y).sum(-1, keepdim=True)) / self.unit


# Each space with one of its points.
SPACES = {
    "real": (spaces.Real(2), [1.0, -2.0]),
    "angle": (spaces.Angle(), [3.0]),
    "interval": (spaces.Interval(-40, math.inf), [1.0]),
    "so3": (SO3(), [0.5, 0.5, -0.5, 0.5]),
    "se2": (SE2(), [1.0, 2.0, 3.0]),
    "se3": (spaces.SE3(), [1.0, 2.0, 3.0, 0.0, 0.6, 0.0, 0.8]),
    "own": (spaces.Product(Circle()), [0.6, -0.8]),
    "product": (spaces.Product(SO3(), Circle(), spaces.Angle()), [1.0, 0, 0, 0, 0, 1, -3]),
}

FILTERS = {
    "ukf": ipf.UKFBank,
    "ekf": ipf.EKFBank,
    "uipf": lambda model, **options: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 50, **options),
    "eipf": lambda model: ipf.ImplicitParticleFilter(ipf.EKFBank(model), 20, variant="paper"),
    "bootstrap": lambda model, **options: ipf.BootstrapParticleFilter(model, 1000, **options),
    "upf": lambda model: ipf.KalmanProposalFilter(ipf.UKFBank(model), 200),
    "epf": lambda model: ipf.KalmanProposalFilter(ipf.EKFBank(model), 200, carry_covariance=True),
    "iipf": lambda model: ipf.IterativeImplicitFilter(model, 100, iterations=1),
    "enkf": lambda model: ipf.EnsembleKalmanFilter(model, 200),
}


def random_walk(space, start, variance=0.01):
    """A point that drifts and is read directly: in a chart, the local level model."""
    start = torch.tensor(start, dtype=torch.float64)
    steps = torch.full_like(space.minus(start, start), variance)
    return ipf.StateSpaceModel(
        lambda x: x,
        lambda x: x,
        ipf.DiagonalNoise(steps),
        steps,
        ipf.Gaussian(start, steps),
        state_space=space,
        observation_space=space,
    )


def reactor(**options):
    """The batch reactor of Haseltine and Rawlings: two pressures, of which the sum is read."""

    def react(x):
        a, b = x.unbind(-1)
        return torch.stack([a / (0.032 * a + 1), b + 0.016 * a * a / (0.032 * a + 1)], -1)

    prior = ipf.Gaussian([0.1, 4.5], [36.0, 36.0])
    total = lambda x: x.sum(-1, keepdim=True)  # noqa: E731
    return ipf.StateSpaceModel(react, total, [1e-6, 1e-6], [0.01], prior, **options).double()
