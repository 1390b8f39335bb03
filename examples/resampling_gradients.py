"""Measure the bias and spread of each `resample_gradient` rule where the gradient is known.

    python examples/resampling_gradients.py

The model is xₜ = a·x + w and yₜ = xₜ + v. The gradient is that of one sequence's log-likelihood
with respect to (a, log Q, log R), and one Kalman filter gives it exactly.
"""

import itertools
import math

import torch
from torch import Tensor

import torchipf as ipf

RUNS, STEPS = 2000, 30
TRUTH, GUESS = (0.9, 0.0, 0.0), (0.7, math.log(0.3), math.log(2.0))

# The parameters come in as an input, so that each run of a batch gets a gradient of its own.
MODEL = ipf.StateSpaceModel(
    dynamics=lambda x, theta: theta[:, :1] * x,
    observation=lambda x: x,
    process_noise=lambda x, theta: theta[:, None, 1:2].exp(),
    observation_noise=lambda x, theta: theta[:, None, 2:].exp(),
    prior=ipf.Gaussian([0.0], [1.0]),
)


def gradients(filter: ipf.Filter, y: Tensor, runs: int) -> Tensor:
    """(runs, 3), from independent runs over the same sequence."""
    theta = torch.tensor(GUESS).repeat(runs, 1, 1).requires_grad_()
    result = filter(y.expand(runs, -1, -1), {"theta": theta.expand(-1, STEPS, -1)})
    return torch.autograd.grad(result.log_likelihood.sum(), theta)[0][:, 0]


def main() -> None:
    torch.manual_seed(0)
    _, y = ipf.simulate(MODEL, STEPS, inputs={"theta": torch.tensor(TRUTH).expand(1, STEPS, 3)})
    bank = ipf.UKFBank(MODEL)
    exact = gradients(bank, y, 1)[0]
    print("Bias and standard deviation are fractions of the exact gradient's length.")
    print(f"{'alpha':>7} {'N':>4} {'rule':>14} {'bias':>7} {'± error':>8} {'deviation':>10}")
    rules = ("stop_gradient", "soft", "none")
    for (alpha, count), rule in itertools.product([(None, 10), (0.9, 10), (0.9, 100)], rules):
        filter = ipf.ImplicitParticleFilter(
            bank, count, alpha, resample_threshold=1, resample_gradient=rule
        )
        found = torch.cat([gradients(filter, y, RUNS // 4) for _ in range(4)])
        bias, deviation = ((v / exact.norm()).norm() for v in (found.mean(0) - exact, found.std(0)))
        error = deviation / math.sqrt(RUNS)
        print(f"{alpha!s:>7} {count:4} {rule:>14} {bias:7.2%} {error:8.2%} {deviation:10.1%}")


if __name__ == "__main__":
    main()
