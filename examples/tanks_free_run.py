"""Simulate the Cascaded Tanks test record with a trained model, and draw it in tanks_free_run.png.

python examples/tanks_free_run.py best.ckpt cascaded_tanks.csv
"""

import argparse

import torch
from matplotlib.figure import Figure

from torchipf.files import read_sequences
from torchipf.training import load_filter

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkpoint")
parser.add_argument("data")
arguments = parser.parse_args()

filter = load_filter(arguments.checkpoint).requires_grad_(False)
record = read_sequences(arguments.data, ["yVal"], inputs={"u": ["uVal"]}).pad(dtype=torch.float32)
level = record.y.flatten()
for seen in (0, 5):
    y = record.y.clone()
    y[:, seen:] = torch.nan
    result = filter(y, record.inputs)
    mean = result.predicted_observation.flatten()
    error = (mean - level)[seen:].square().mean().sqrt()
    print(f"RMSE after seeing {seen} levels: {error:.3f} V")

seconds = 4 * torch.arange(len(level))
band = 1.645 * result.predicted_observation_variance.flatten().sqrt()
figure = Figure(figsize=(9, 3), layout="constrained")
axes = figure.subplots()
axes.plot(seconds, level, color="0.2", linewidth=1, label="measured")
axes.plot(seconds, mean, linewidth=1.2, label="free run, with its 90% band")
axes.fill_between(seconds, mean - band, mean + band, alpha=0.25, linewidth=0)
axes.set(xlabel="time (s)", ylabel="lower level (V)", xlim=(0, seconds[-1]))
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("tanks_free_run.png", dpi=110)
