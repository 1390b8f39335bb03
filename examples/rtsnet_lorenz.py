"""Smooth the Lorenz'63 data of RTSNet (Revach, Shlezinger and others), beside its published errors.

python examples/rtsnet_lorenz.py lorenz_rtsnet.npz
"""

import argparse

import numpy as np
import torch

import torchipf as ipf

LEVELS = (10, 0, -10, -20, -30)  # The variance of the observation noise, in dB.
PUBLISHED = {
    "Rotated: RTSNet": (-3.13, -13.32, -23.16, -32.58, -42.93),
    "Spherical: EKF": (24.69, 12.20, -6.34, -15.57, -26.42),
    "Spherical: RTSNet": (19.85, 6.10, -8.12, -17.96, -27.63),
}
START = ipf.Gaussian([1.0] * 3, [0.0] * 3)


def lorenz(x):
    """exp(0.02·A(x))·x by its series to the fifth order, which is how the data were made."""
    x2, x3 = x[..., 1], x[..., 2]
    term = x
    for order in range(1, 6):
        a, b, c = term.unbind(-1)
        term = torch.stack([10 * (b - a), (28 - x3) * a - b, x2 * a - 8 / 3 * c], -1) * 0.02 / order
        x = x + term
    return x


def spherical(x):
    """The radius, the polar angle, and the azimuth in [0, 2π)."""
    radius = x.norm(dim=-1)
    azimuth = torch.atan2(x[..., 1], x[..., 0]) % (2 * torch.pi)
    return torch.stack([radius, torch.acos(x[..., 2] / radius), azimuth], -1)


def record(data, name):
    return torch.from_numpy(data[name]).double()


@torch.no_grad()
def error(estimator, data, task):
    """The mean squared error on the test sequences, in dB."""
    y, x = record(data, f"{task}_test_y"), record(data, f"{task}_test_x")
    return 10 * (estimator(y).mean - x).square().mean().log10().item()


def fitted_smoother(data, level):
    """Learn H, Q and R from observations alone, starting at the identity."""
    rotation = torch.nn.Linear(3, 3, bias=False)
    torch.nn.init.eye_(rotation.weight)
    Q, R = (ipf.DiagonalNoise([1.0] * 3, tied=True) for _ in range(2))
    bank = ipf.UKFBank(ipf.StateSpaceModel(lorenz, rotation, Q, R, START).double())
    ipf.fit(bank, record(data, f"rotated_{level}_train_y"))
    return error(bank.smooth, data, f"rotated_{level}")


def known_model(level):
    noise = [10 ** (level / 10)] * 3
    return ipf.StateSpaceModel(lorenz, spherical, noise, noise, START).double()


def ekf(data, level):
    return error(ipf.EKFBank(known_model(level)), data, f"spherical_{level}")


def particle_smoother(data, level):
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(known_model(level)), num_particles=100)
    return error(filter.smooth, data, f"spherical_{level}")


def show(name, values):
    print(f"{name:<38}", *(f"{value:7.2f}" for value in values), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="docs/data.md says how to make this file")
    data = np.load(parser.parse_args().path)
    torch.manual_seed(0)
    show("Test MSE (dB), for R (dB) =", LEVELS)
    ours = {
        "Rotated: fitted UKF smoother": fitted_smoother,
        "Spherical: EKF": ekf,
        "Spherical: implicit particle smoother": particle_smoother,
    }
    for (name, method), (rival, published) in zip(ours.items(), PUBLISHED.items(), strict=True):
        show(f"{rival}, published", published)
        show(name, [method(data, level) for level in LEVELS])
