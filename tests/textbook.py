"""Textbook filters in NumPy, which share no code with torchipf, and small models."""

import numpy as np
import torch

import torchipf as ipf

NAN = float("nan")

BANKS = {"ukf": ipf.UKFBank, "ekf": ipf.EKFBank}
# With α = 0 the particles are copies of one Kalman filter, so exact answers hold for them too.
EXACT = BANKS | {
    "u-ipf": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 3, alpha=0),
    "e-ipf": lambda model: ipf.ImplicitParticleFilter(ipf.EKFBank(model), 3, alpha=0),
}
RANDOM = {
    "u-ipf": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 12),
    "e-ipf": lambda model: ipf.ImplicitParticleFilter(ipf.EKFBank(model), 12, alpha=0.5),
    "paper": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 12, variant="paper"),
}


def seeded(*seeds):
    """One generator for each sequence."""
    return [torch.Generator().manual_seed(seed) for seed in seeds]


def column(*values, dtype=torch.float32):
    """One sequence of scalars, (1, time, 1)."""
    return torch.tensor(values, dtype=dtype).view(1, -1, 1)


def scalar(**changes):
    """f(x) = x, h(x) = x, Q = R = 1, prior N(0, 1)."""
    parts = {
        "dynamics": lambda x: x,
        "observation": lambda x: x,
        "process_noise": torch.ones(1),
        "observation_noise": torch.ones(1),
        "prior": ipf.Gaussian([0.0], [1.0]),
    }
    return ipf.StateSpaceModel(**parts | changes)


def pendulum(**changes):
    """A nonlinear model with two states and two observations."""
    parts = {
        "dynamics": swing,
        "observation": lambda x: torch.stack([x[..., 0].sin(), x[..., 0] * x[..., 1]], -1),
        "process_noise": torch.tensor([[0.02, 0.01], [0.01, 0.05]]),
        "observation_noise": torch.tensor([0.1, 0.3]),
        "prior": ipf.Gaussian([0.8, 0.0], [[0.2, 0.05], [0.05, 0.3]]),
    }
    return ipf.StateSpaceModel(**parts | changes).double()


def swing(x):
    angle, speed = x.unbind(-1)
    return torch.stack([angle + 0.3 * speed, speed - 0.6 * angle.sin()], -1)


class Linear:
    """x' = Fx + w and y = Hx + v, with the Kalman filter and the RTS smoother."""

    def __init__(self, F, H, Q, R, mean, P):
        arrays = (np.array(part, dtype=float) for part in (F, H, Q, R, mean, P))
        self.F, self.H, self.Q, self.R, self.mean, self.P = arrays

    @classmethod
    def random(cls, seed, n, m):
        rng = np.random.default_rng(seed)

        def covariance(size):
            factor = rng.normal(size=(size, size))
            return factor @ factor.T / size + 0.1 * np.eye(size)

        F, H = rng.normal(size=(n, n)) * 0.8 / n**0.5, rng.normal(size=(m, n))
        return cls(F, H, covariance(n), covariance(m), rng.normal(size=n), covariance(n))

    @classmethod
    def constant_velocity(cls, P, Q, R):
        return cls([[1, 1], [0, 1]], [[1, 0]], Q, [[R]], [0, 0], P)

    def model(self, dtype=torch.float64):
        F, H, Q, R, mean, P = (torch.tensor(part, dtype=dtype) for part in vars(self).values())
        return ipf.StateSpaceModel(
            lambda x: x @ F.T, lambda x: x @ H.T, Q, R, ipf.Gaussian(mean, P)
        )

    def filter(self, y):
        """The fields of a result for one sequence (time, m)."""
        mean, P, rows = self.mean, self.P, []
        for observation in y.double().numpy():
            mean, P = self.F @ mean, self.F @ P @ self.F.T + self.Q
            predicted, whole = self.H @ mean, self.H @ P @ self.H.T + self.R
            seen = ~np.isnan(observation)
            S, v = whole[np.ix_(seen, seen)], (observation - predicted)[seen]
            K = P @ self.H[seen].T @ np.linalg.inv(S)
            mean, P = mean + K @ v, P - K @ S @ K.T
            nis = v @ np.linalg.inv(S) @ v
            log_likelihood = -(nis + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            rows.append((mean, P, np.diag(P), log_likelihood, predicted, np.diag(whole), nis))
        names = ("mean", "covariance", "variance", "log_likelihood", "predicted_observation")
        names += ("predicted_observation_variance", "nis")
        return {
            name: torch.tensor(np.array(values)) for name, *values in zip(names, *rows, strict=True)
        }

    def smooth(self, y):
        filtered = self.filter(y)
        means, covariances = filtered["mean"].numpy(), filtered["covariance"].numpy()
        for t in range(len(y) - 2, -1, -1):
            predicted = self.F @ covariances[t] @ self.F.T + self.Q
            G = covariances[t] @ self.F.T @ np.linalg.pinv(predicted)
            means[t] += G @ (means[t + 1] - self.F @ means[t])
            covariances[t] += G @ (covariances[t + 1] - predicted) @ G.T
        return filtered["mean"], filtered["covariance"]


def with_gaps(*shape):
    """Observations with about a third of the components missing, and one time step wholly so."""
    y = torch.randn(shape, dtype=torch.float64).masked_fill(torch.rand(shape) < 0.3, NAN)
    y[:, 1] = NAN
    return y
