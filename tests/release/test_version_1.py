"""The files beside this one were written by torchipf 0.1.0, and must open for ever.

With `tests/training/models.py` as model.py, they came from:

    torchipf simulate system=model.py:driven sequences=2 steps=3 inputs={u:3,dt:0.5} output=data.*
    torchipf FILTER output=estimates.*, on LOG
    torchipf TRAIN trainer.max_epochs=1, which stops inside a sequence

states_pickled.pt has the states of `level_filters` after one row of y = 1. states_format_1.pt has
the same, from the first torchipf whose states have a format.
"""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchipf as ipf
from tests.training import models
from torchipf.commands import main
from torchipf.files import read_sequences
from torchipf.training import FilterModule, load_filter

HERE = Path(__file__).parent
FORMATS = ["csv", "parquet", "npz"]
LOG = "run,when,level\n007,10,1\nb,10,\n007,11,1\n"
FILTER = (
    "filter system=model.py +system.rate=1.0 filter=ukf plot=false "
    "data.path=log.csv data.observations=level data.time=when data.sequence=run"
)
TRAIN = (
    "train system=model.py system@truth=model.py +truth.rate=0.9 filter.num_particles=4 "
    "filter.alpha=0.5 simulation.sequences=8 simulation.steps=12 batches.size=3 batches.window=3 "
    "batches.per_epoch=3 trainer.accelerator=cpu trainer.enable_progress_bar=false"
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(models.__file__, "model.py")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_data_set_opens_whole(suffix):
    batch = read_sequences(HERE / f"data.{suffix}").pad()
    text = torch.from_numpy(np.genfromtxt(HERE / "data.csv", delimiter=",", skip_header=1))
    columns = [batch.y, batch.states, batch.inputs["u"], batch.inputs["dt"]]
    torch.testing.assert_close(torch.cat(columns, -1).float(), text[:, 2:6].view(2, 3, 4).float())
    assert batch.lengths.tolist() == [3, 3]


@pytest.mark.parametrize("suffix", FORMATS)
def test_estimates_open_and_todays_have_their_columns(suffix):
    Path("log.csv").write_text(LOG)
    assert main([*FILTER.split(), f"output=today.{suffix}"]) == 0
    columns = ["step", "mean", "std", "predicted", "predicted_std", "log_likelihood", "nis"]
    if suffix != "npz":
        columns[3:5] = ["predicted_level", "predicted_std_level"]
    then, now = (
        read_sequences(path, columns, sequence="run", time="when", first_dt=1)
        for path in (HERE / f"estimates.{suffix}", f"today.{suffix}")
    )
    assert then.ids == ["007", "b"]
    assert then.y[:, 1].tolist() == pytest.approx([2 / 3, 0.875, 0], abs=1e-5)
    torch.testing.assert_close(now.y, then.y, atol=1e-4, rtol=0, equal_nan=True)


def test_a_run_resumes_with_its_weights_moments_and_particles(monkeypatch):
    stored = torch.load(HERE / "last.ckpt", weights_only=True)
    started, step = [], FilterModule.training_step

    def training_step(module, window, index):
        def note(filter, arguments):
            moments = module.trainer.optimizers[0].state_dict()["state"]
            started.append((arguments[4], *copy.deepcopy((module.state_dict(), moments))))

        with module.filter.register_forward_pre_hook(note):
            return step(module, window, index)

    monkeypatch.setattr(FilterModule, "training_step", training_step)
    words = [*TRAIN.split(), "trainer.max_epochs=2", f"resume={HERE / 'last.ckpt'}"]
    assert main([*words, "hydra.run.dir=run"]) == 0

    (state, weights, moments), (mean, root, log_weights) = (
        started[0],
        *stored["torchipf"]["carried"],
    )
    torch.testing.assert_close(weights, stored["state_dict"])
    torch.testing.assert_close(moments, stored["optimizer_states"][0]["state"])
    torch.testing.assert_close(
        (state.members.mean, state.members.covariance, state.log_weights),
        (mean, root.mT @ root, log_weights),
    )
    assert len(started) == 3
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 6


def test_a_checkpoint_of_a_users_model_loads():
    stored = torch.load(HERE / "last.ckpt", weights_only=True)["state_dict"]
    filter = load_filter(HERE / "last.ckpt", trust=True)
    assert filter.model.dynamics.rate == stored["filter.bank.model.dynamics.rate"]
    assert (filter.num_particles, filter.alpha) == (4, 0.5)


def level_filters():
    prior = ipf.Gaussian([0.0], [1.0])
    model = ipf.StateSpaceModel(torch.clone, torch.clone, [1.0], [1.0], prior)
    return {
        "bank": ipf.UKFBank(model),
        "implicit": ipf.ImplicitParticleFilter(ipf.UKFBank(model), 200),
        "bootstrap": ipf.BootstrapParticleFilter(model, 200),
        "ensemble": ipf.EnsembleKalmanFilter(model, 200),
    }


@pytest.mark.parametrize("name", ["states_pickled.pt", "states_format_1.pt"])
def test_saved_states_go_on(name):
    states = torch.load(HERE / name, weights_only="format" in name)
    for kind, filter in level_filters().items():
        _, estimate = filter.step(states[kind], torch.ones(1, 1))
        assert estimate.mean.item() == pytest.approx(0.875, abs=1e-5 if kind == "bank" else 0.15)
