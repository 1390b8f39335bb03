import numpy as np
import torch
from pytest import approx

import torchipf as ipf


def test_a_time_step_follows_the_equations():
    # A Taylor series of order 12 in short steps, by the recurrence for products of series.
    start = state = np.array([1.509, -1.531, 25.46])
    for _ in range(25):
        x, y, z = series = np.zeros((3, 13))
        series[:, 0] = state
        for k in range(12):
            xz, xy = x[: k + 1] @ z[k::-1], x[: k + 1] @ y[k::-1]
            slopes = 10 * (y[k] - x[k]), 28 * x[k] - xz - y[k], xy - 8 / 3 * z[k]
            series[:, k + 1] = np.array(slopes) / (k + 1)
        state = series @ 0.01 ** np.arange(13)
    moved = ipf.systems.lorenz63().dynamics(torch.tensor(start).expand(2, 3, 3))
    assert moved[1, 2].numpy() == approx(state, abs=1e-4)
