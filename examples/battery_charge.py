"""Score a battery model's charge on a drive cycle of the Panasonic 18650PF data (Kollmeyer).

python examples/battery_charge.py best.ckpt battery_hwfet.mat
"""

import sys

import torch

import torchipf as ipf
from torchipf.files import read_sequences
from torchipf.training import load_filter

CAPACITY = 2.9  # Ah


@torch.no_grad()
def report(checkpoint, path):
    filter = load_filter(checkpoint).double()
    columns = {"observations": "Voltage", "inputs": {"current": "Current"}, "states": "Ah"}
    y, inputs, _, counted = read_sequences(path, time="Time", **columns).pad()
    truth = 1 + counted[0, :, 0] / CAPACITY
    uninformed = ipf.systems.battery(charge=0.5, charge_deviation=0.2).double().prior
    for start, prior in (("known to be full", None), ("given as 0.5 ± 0.2", uninformed)):
        result = filter(y, inputs, prior=prior, generator=torch.Generator().manual_seed(0))
        charge, deviation = result.mean[0, :, 0], result.variance[0, :, 0].sqrt()
        inside = ((charge - truth).abs() < 1.645 * deviation).double().mean()
        print(
            f"start {start}: RMSE {(charge - truth).square().mean().sqrt():.2%}, charge from "
            f"{charge.min():.4f} to {charge.max():.4f}, 90% intervals cover {inside:.0%}"
        )


if __name__ == "__main__":
    report(*sys.argv[1:])
