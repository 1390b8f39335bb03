"""A small model as a user would write it, in a file that is not installed."""

import torch
from torch import nn

import torchipf as ipf


class Decay(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def forward(self, x):
        return self.rate * x


def model(rate=0.3, noise=1.0, size=1):
    """xₜ = rate·x + w and y = x + v, with Q = 1, R = `noise` and the prior N(0, 1)."""
    return ipf.StateSpaceModel(
        Decay(rate),
        lambda x: x,
        torch.ones(size),
        ipf.DiagonalNoise(torch.full((size,), noise)),
        ipf.Gaussian(torch.zeros(size), torch.ones(size)),
    )


def driven():
    """xₜ = x + u·dt + w, with Q = dt."""
    return ipf.StateSpaceModel(
        lambda x, u, dt: x + u * dt,
        lambda x: x,
        lambda x, dt: dt.unsqueeze(-1),
        [1.0],
        ipf.Gaussian([0.0], [1.0]),
    )


def blind():
    """Its observation is NaN everywhere."""
    system = model()
    system.observation = lambda x: (-1 - x * x).sqrt()
    return system


def rooted():
    """xₜ = rate·x + √u + w, which is NaN for a negative u."""
    system = model()
    system.dynamics = lambda x, u: 0.3 * x + u.sqrt()
    return system


def clocked():
    """y = x·sin(t − 1.7e9) + v, for a time t in seconds since 1970."""
    system = model()
    system.observation = lambda x, t: x * (t - 1.7e9).sin()
    return system


def networks(width=16):
    """Both functions are networks, which know nothing of the data's scale."""
    return ipf.StateSpaceModel(
        ipf.nn.MLP(2, 2, [width]),
        ipf.nn.MLP(2, 1, [width]),
        ipf.DiagonalNoise([1.0, 1.0]),
        ipf.DiagonalNoise([1.0]),
        ipf.Gaussian([0.0, 0.0], [1.0, 1.0]),
    )
