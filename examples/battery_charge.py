"""Score a battery model's charge on a drive cycle of the Panasonic 18650PF data (Kollmeyer).

python examples/battery_charge.py best.ckpt battery_hwfet.mat
"""

import copy
import sys

import torch

import torchipf as ipf
from torchipf.files import read_sequences
from torchipf.training import load_filter

CAPACITY = 2.9  # Ah


@torch.no_grad()
def score(filter, batch, prior):
    result = filter(batch.y, batch.inputs, prior=prior, generator=torch.Generator().manual_seed(0))
    charge, deviation = result.mean[0, :, 0], result.variance[0, :, 0].sqrt()
    error = charge - (1 + batch.states[0, :, 0] / CAPACITY)
    inside = (error.abs() < 1.645 * deviation).double().mean()
    return (
        f"RMSE {error.square().mean().sqrt():.2%}, charge from {charge.min():.4f} to "
        f"{charge.max():.4f}, 90% intervals cover {inside:.0%}"
    )


def report(checkpoint, path):
    columns = {"observations": "Voltage", "inputs": {"current": "Current"}, "states": "Ah"}
    data = read_sequences(path, time="Time", **columns)
    trained = load_filter(checkpoint).double()
    untrained = copy.deepcopy(trained)
    # Only what was learned goes back: the prior stays that of the checkpoint.
    untrained.model.load_state_dict(dict(ipf.systems.battery().named_parameters()), strict=False)
    vague = ipf.systems.battery(charge=0.5, charge_deviation=0.2).double().prior
    for name, filter in (("untrained", untrained), ("trained", trained)):
        print(f"{name}, from full: {score(filter, data.pad(), None)}")
        print(f"{name}, a quarter in: {score(filter, data.pad(start=len(data.y) // 4), vague)}")


if __name__ == "__main__":
    report(*sys.argv[1:])
