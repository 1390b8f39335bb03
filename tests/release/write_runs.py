"""Writes the folder `runs`. Run it as a script, with the release to be recorded on the path."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchipf as ipf
from torchipf.commands import main
from torchipf.training import FilterModule, Objective, SimulatedData

FOLDER = Path(__file__).with_name("runs")
MODEL = Path(__file__).parents[1] / "training" / "models.py"

_COMMON = "system=model.py data.path=log.csv data.observations=y filter=ukf filter.fuse=false"
FIT = f"fit {_COMMON} data.rows=[0,80] split.test=0.25 free_run=5"
# The log is long enough to be cut into segments, and an epoch ends inside one.
TRAIN = (
    f"train {_COMMON} split.validation=30 split.test=30 batches.per_epoch=4 patience=5 "
    "dtype=float64 trainer.accelerator=cpu trainer.enable_progress_bar=false"
)


def _log():
    random, x, lines = np.random.default_rng(0), 0.0, ["y"]
    for _ in range(1060):
        x = 0.9 * x + random.standard_normal()
        lines.append(f"{x + random.standard_normal():.1f}")
    return "\n".join(lines) + "\n"


def _pickles():
    prior = ipf.Gaussian([0.0], [1.0])
    model = ipf.StateSpaceModel(torch.clone, torch.clone, [1.0], ipf.DiagonalNoise([1.0]), prior)
    module = FilterModule(ipf.UKFBank(model, fuse=False), Objective(state_mse=1.0), floor=1)
    data = SimulatedData(
        model, {"sequences": 1, "steps": 32}, segment=6, window=3, start="estimate"
    )
    return module, data


def trained_variance(module, data):
    from lightning.pytorch import Trainer

    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    Trainer(accelerator="cpu", max_epochs=2, **dict.fromkeys(quiet, False)).fit(module, data)
    return module.filter.model.observation_noise.variance.item()


def write():
    (FOLDER / "log.csv").write_text(_log())
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        shutil.copy(MODEL, "model.py")
        shutil.copy(FOLDER / "log.csv", "log.csv")
        main(f"{FIT} hydra.run.dir=fit".split())
        main(f"{TRAIN} trainer.max_epochs=1 hydra.run.dir=first".split())
        main(f"{TRAIN} trainer.max_epochs=2 hydra.run.dir=resumed resume=first/last.ckpt".split())
        shutil.copy("fit/best.ckpt", FOLDER / "fit.ckpt")
        shutil.copy("fit/results.json", FOLDER / "fit.json")
        shutil.copy("first/last.ckpt", FOLDER / "train.ckpt")
        shutil.copy("resumed/results.json", FOLDER / "resumed.json")
    torch.save((*_pickles(), trained_variance(*_pickles())), FOLDER / "modules.pt")


if __name__ == "__main__":
    write()
