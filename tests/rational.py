"""The Kalman filter and smoother in exact arithmetic, on matrices of fractions."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

import torchipf as ipf


class Estimates(NamedTuple):
    """Means and variances (time, n)."""

    mean: np.ndarray
    variance: np.ndarray


class Solution(NamedTuple):
    filtered: Estimates
    smoothed: Estimates
    log_likelihood: float


@dataclass(frozen=True)
class Problem:
    """x ← Fx + N(0, Q) from N(0, P), and y = Hx + N(0, R). A vector is a diagonal."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P: np.ndarray
    y: np.ndarray

    def tensors(self, dtype):
        return [torch.tensor(getattr(self, name), dtype=dtype) for name in "FHQRPy"]

    def posed(self, dtype):
        """The model, and y as a batch of one."""
        *parts, y = self.tensors(dtype)
        return linear_model(*parts), y[None]

    @cached_property
    def solution(self):
        """By Bryson and Frazier's smoother, which needs no inverse of a state's covariance."""
        F, H = _exact(self.F), _exact(self.H)
        Q, R, P = (_exact(np.diag(C) if np.ndim(C) == 1 else C) for C in (self.Q, self.R, self.P))
        mean, identity = _exact(np.zeros(len(F))), _exact(np.eye(len(F)))
        steps, log_likelihood = [], 0.0
        for row in np.asarray(self.y, float):
            mean, P = F @ mean, F @ P @ F.T + Q
            seen = ~np.isnan(row)
            J, innovation = H[seen], _exact(row[seen]) - H[seen] @ mean
            W, pivots = _decorrelate(J @ P @ J.T + R[seen][:, seen])
            J, innovation = W @ J, W @ innovation
            cross = P @ J.T
            gain = cross / pivots
            mean, P = mean + gain @ innovation, P - gain @ cross.T
            steps.append((mean, P, J, J.T / pivots, gain, innovation))
            for error, S in zip(innovation, pivots, strict=True):
                log_likelihood -= (error * error / S + math.log(math.tau * S)) / 2

        smoothed, slope, curvature = [], 0 * mean, 0 * P
        for mean, P, J, weighted, gain, innovation in reversed(steps):
            smoothed.append((mean + P @ slope, P.diagonal() - (P @ curvature * P).sum(1)))
            kept = (identity - gain @ J) @ F
            slope = F.T @ weighted @ innovation + kept.T @ slope
            curvature = F.T @ weighted @ J @ F + kept.T @ curvature @ kept
        filtered = [(mean, P.diagonal()) for mean, P, *_ in steps]
        return Solution(_estimates(filtered), _estimates(smoothed[::-1]), log_likelihood)


def linear_model(F, H, Q, R, P):
    prior = ipf.Gaussian(F.new_zeros(len(F)), P)
    return ipf.StateSpaceModel(lambda x: x @ F.T, lambda x: x @ H.T, Q, R, prior)


def deviations_off(result, expected, y):
    """The largest error of a mean or a deviation, in exact deviations.

    What is known exactly has none. Its error is measured against √ε times the largest mean,
    deviation or observation in the run.
    """
    mean, variance = (part[0].detach().double().numpy() for part in (result.mean, result.variance))
    deviation = np.sqrt(expected.variance)
    size = max(np.abs(expected.mean).max(), deviation.max(), y.nan_to_num().abs().max().item())
    unit = np.where(deviation > 0, deviation, torch.finfo(y.dtype).eps ** 0.5 * size + 1e-300)
    errors = np.maximum(np.abs(mean - expected.mean), np.abs(np.sqrt(variance) - deviation))
    return np.nan_to_num(errors / unit, nan=np.inf).max()


def _exact(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def _decorrelate(S):
    """W and d with WSWᵀ = diag(d), without the components that the earlier ones determine."""
    size = len(S)
    both = np.hstack([S, _exact(np.eye(size))])
    for j in range(size):
        if both[j, j] != 0:
            both[j + 1 :] -= np.outer(both[j + 1 :, j] / both[j, j], both[j])
    informative = both.diagonal() != 0
    return both[informative, size:], both.diagonal()[informative]


def _estimates(rows):
    return Estimates(*(np.array(part, float) for part in zip(*rows, strict=True)))
