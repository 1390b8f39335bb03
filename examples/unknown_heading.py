"""A robot that knows where it starts, but not which way it faces.

This is the localisation benchmark of UKF-M (Brossard, Barrau and Bonnabel): one circle of radius
5 m in 40 s, with odometry at 100 Hz and a position once a second.
"""

import math

import torch

import torchipf as ipf
from torchipf.spaces import SE2

STEPS, DT, RUNS = 4000, 0.01, 100
ODOMETRY_DEVIATIONS = torch.tensor([0.01, 0.01, math.radians(1)], dtype=torch.float64)
HEADING_DEVIATION = math.radians(45)


def drive(pose, slip, odometry):
    return SE2.compose(pose, SE2.exp((odometry + slip) * DT))


def robot(**geometry):
    prior = ipf.Gaussian([0.0, 0.0, 0.0], [0.0, 0.0, HEADING_DEVIATION**2])
    noise = ipf.NonAdditive(ODOMETRY_DEVIATIONS**2)
    return ipf.StateSpaceModel(drive, lambda pose: pose[..., :2], noise, [1, 1], prior, **geometry)


def score(filter, runs=RUNS):
    """The RMS distance from the true position, and that position's NEES after 20 s."""
    generator = torch.Generator().manual_seed(0)

    def white(*shape):
        return torch.randn(runs, *shape, generator=generator, dtype=torch.float64)

    twist = torch.tensor([5.0, 0.0, 1.0], dtype=torch.float64) * math.tau / (STEPS * DT)
    truth = SE2.exp(twist * DT * torch.arange(1, STEPS + 1).unsqueeze(-1))[:, :2]
    odometry = twist + ODOMETRY_DEVIATIONS * white(STEPS, 3)
    y = torch.full((runs, STEPS, 2), torch.nan, dtype=torch.float64)
    y[:, 99::100] = truth[99::100] + white(STEPS // 100, 2)
    guess = white(3) * torch.tensor([0.0, 0.0, HEADING_DEVIATION])

    prior = ipf.Gaussian(guess, filter.model.prior.covariance)
    result = filter(y, {"odometry": odometry}, prior=prior, return_covariance=True)
    error, late = result.mean[..., :2] - truth, slice(STEPS // 2, None)
    weighed = torch.linalg.solve(result.covariance[:, late, :2, :2], error[:, late])
    return float(error.square().sum(-1).mean().sqrt()), float((error[:, late] * weighed).mean())


if __name__ == "__main__":
    for label, geometry in ("angle", {"state_angles": (2,)}), ("SE2", {"state_space": SE2()}):
        for bank in (ipf.UKFBank, ipf.EKFBank):
            rmse, nees = score(bank(robot(**geometry)))
            print(f"{bank.__name__} on {label}: {rmse:.3f} m, NEES {nees:.2f}")
