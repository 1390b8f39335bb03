"""Learn a measured system with no physics, and score the free run of its test records.

python examples/black_box.py silverbox silverbox.csv --seed 0
"""

import argparse
import os

import torch

import torchipf as ipf
from torchipf.files import read_sequences

# For each benchmark its number of states, and each record as (input, output, time steps).
BENCHMARKS = {
    "silverbox": (
        4,
        {
            "training": ("V1", "V2", slice(40_650, 105_712)),
            "multisine": ("V1", "V2", slice(105_712, 127_400)),
            "arrow": ("V1", "V2", slice(100, 40_575)),
        },
    ),
    "wiener_hammerstein": (
        6,
        {"training": ("u", "y", slice(5200, 105_200)), "test": ("u", "y", slice(105_200, 184_000))},
    ),
    "cascaded_tanks": (
        2,
        {"training": ("uEst", "yEst", slice(None)), "test": ("uVal", "yVal", slice(None))},
    ),
}
CONTEXT = 50


def cpu_seconds():
    """With those of the C++ compiler."""
    return sum(os.times()[:4])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("benchmark", choices=BENCHMARKS)
parser.add_argument("path")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
states, records = BENCHMARKS[arguments.benchmark]


def read(name):
    u, y, steps = records[name]
    data = read_sequences(arguments.path, [y], inputs={"u": [u]}).pad(dtype=torch.float64)
    return data.y[:, steps], {"u": data.inputs["u"][:, steps]}


torch.set_num_threads(1)
torch.manual_seed(arguments.seed)
training, start = read("training"), cpu_seconds()
bank = ipf.EKFBank(ipf.nn.NeuralModel(states, observations=1, inputs={"u": 1}).double())
print(ipf.fit(bank, *training, objective="simulation", seed=arguments.seed))
print(f"\n{cpu_seconds() - start:.0f} s of CPU time")

bank.requires_grad_(False)
for name in list(records)[1:]:
    y, inputs = read(name)
    first = y.where(torch.arange(y.shape[1]).unsqueeze(-1) < CONTEXT, torch.nan)
    error = (bank(first, inputs).predicted_observation - y)[:, CONTEXT:].square().mean().sqrt()
    filtered = bank(y, inputs)
    z = (y - filtered.predicted_observation) / filtered.predicted_observation_variance.sqrt()
    coverage = (z[:, CONTEXT:].abs() < 1.645).double().mean()
    print(f"{name}: free-run RMSE {error:.4g} V; the filter's 90% intervals cover {coverage:.1%}")
