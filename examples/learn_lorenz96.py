"""Learn Lorenz'96 from noisy observations of half its components, with no true state.

python examples/learn_lorenz96.py --seed 0
"""

import argparse
import os

import torch

import torchipf as ipf
from torchipf.nn import RK4, ConvolutionField

SIZE, DT, SETTLING = 40, 0.05, 50


def cpu_seconds():
    """With those of the C++ compiler."""
    return sum(os.times()[:4])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
seed = parser.parse_args().seed
torch.set_num_threads(1)
torch.manual_seed(seed)
truth = RK4(lambda x: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8, DT)


def runs(count, steps=500, spin_up=200):
    """True states, and observations with a variance of 1 of a random half of their components."""
    x = [8 + torch.randn(count, SIZE)]
    for _ in range(spin_up + steps):
        x.append(truth(x[-1]))
    states = torch.stack(x[-steps:], 1)
    seen = torch.rand(states.shape).argsort(-1) < SIZE // 2
    return states, (states + torch.randn(states.shape)).where(seen, torch.nan)


(_, y), (states, new) = runs(16), runs(16)
known = y[~y.isnan()]
prior = ipf.Gaussian(known.mean().repeat(SIZE), known.var().repeat(SIZE))


def bank(dynamics, process_noise, observation_noise):
    model = ipf.StateSpaceModel(dynamics, torch.clone, process_noise, observation_noise, prior)
    return ipf.EKFBank(model)


@torch.no_grad()
def rmse(filter):
    """Of one time step, averaged over the new runs."""
    return (filter(new).mean - states)[:, SETTLING:].square().mean(-1).sqrt().mean().item()


field = ConvolutionField(2, (32,), input_scale=4, output_scale=20)
learner = bank(RK4(field, DT), *[ipf.DiagonalNoise(torch.ones(SIZE), tied=True) for _ in range(2)])
start = cpu_seconds()
print(ipf.fit(learner, y, seed=seed))
print(f"\n{cpu_seconds() - start:.0f} s of CPU time")

# The true model gets the process noise that is best on the very runs that score it.
tuned = min(rmse(bank(truth, [q] * SIZE, [1.0] * SIZE)) for q in (3e-4, 5e-4, 7e-4, 1e-3, 2e-3))
print(f"RMSE {(learned := rmse(learner)):.3f}: {learned / tuned:.3f} times the true {tuned:.3f}")
