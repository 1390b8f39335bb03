"""Random linear problems whose prior, process and sensor variances differ by up to 1e10.

Every entry has few binary digits, so float32 holds the same problem, and a singular matrix is
exactly singular. `python -m tests.scales 300` counts the outcomes of that many.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import torch

import torchipf as ipf
from tests.rational import Problem, deviations_off

ROWS = 6


def draw(seed, n=None, m=None, dense=None):
    """A problem with n states and m sensors. A quarter of its covariances are singular."""
    random = np.random.default_rng(seed)
    n, m = n or random.integers(1, 5), m or random.integers(1, 5)
    dense = random.random() < 0.5 if dense is None else dense
    F = np.eye(n) * random.choice([0.5, 1], n) + _sparse(random, n, n) / 8
    H = _sparse(random, m, n) / 2
    H[np.arange(m), random.integers(n, size=m)] = 1
    # The deviations span 2¹⁷, and half of them lie at an end: variances 1.7e10 apart.
    scales = 2.0 ** random.integers(-15, 17, 3).clip(-8, 9)
    roots = [s * _root(random, size, dense) for s, size in zip(scales, (n, m, n), strict=True)]
    process, sensor, prior = roots

    x, y = random.normal(size=n) @ prior, np.empty((ROWS, m))
    for row in y:
        x = F @ x + random.normal(size=n) @ process
        row[:] = H @ x + random.normal(size=m) @ sensor
    y[random.random(y.shape) < 0.2] = np.nan
    covariances = (root.T @ root if dense else root.diagonal() ** 2 for root in roots)
    return Problem(F, H, *covariances, y)


def _sparse(random, *shape):
    return random.integers(-3, 4, shape) * (random.random(shape) < 0.5)


def _root(random, size, dense):
    root = np.diag(random.integers(3, 6, size)) + dense * np.triu(_sparse(random, size, size), 1)
    if random.random() < 0.25:
        root[random.permutation(size)[: random.integers(1, size + 1)]] = 0
    return root[:, random.permutation(size)] / 4 if dense else root / 4


def outcome(call, y, expected):
    """How far off a call is, in deviations, and whether it warned and named float64."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(y)
    return deviations_off(result, expected, y), any("float64" in str(w.message) for w in caught)


def outcomes(problem, bank, dtype, **options):
    """The `outcome` of the filter and of the smoother."""
    model, y = problem.posed(dtype)
    filter, solution = bank(model, **options), problem.solution
    return outcome(filter, y, solution.filtered), outcome(filter.smooth, y, solution.smoothed)


if __name__ == "__main__":
    counts = Counter()
    for problem in map(draw, range(int(sys.argv[1]))):
        for dtype in (torch.float32, torch.float64):
            for bank in (ipf.EKFBank, ipf.UKFBank):
                for error, warned in outcomes(problem, bank, dtype, fuse=False):
                    verdict = "right" if error <= 0.1 else "wrong", "warned" if warned else "silent"
                    counts[str(dtype), bank.__name__, *verdict] += 1
    for key, count in sorted(counts.items()):
        print(*key, count)
