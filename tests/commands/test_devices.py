"""The commands' choice of a device, on `meta` and with stand-ins for a GPU."""

import json
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from torchipf.commands import simulate, train
from torchipf.config.building import check_dtype
from torchipf.evaluation import monte_carlo
from torchipf.filters import ImplicitParticleFilter, UKFBank
from torchipf.systems import lorenz96
from torchipf.training.batches import Window

TRAIN = (
    "train system=model.py system@truth=model.py filter=ekf simulation.sequences=4 "
    "simulation.steps=3 trainer.max_epochs=1 trainer.enable_progress_bar=false hydra.run.dir=run"
)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def recorded_device():
    return json.loads(Path("run/results.json").read_text())["device"]


def test_train_names_its_device_and_leaves_apples_gpu_alone(torchipf, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert "Device: cpu\n" in torchipf(TRAIN).out
    assert recorded_device() == "cpu"


@pytest.mark.parametrize(("name", "devices"), [("cuda:1", [1]), ("mps", 1), ("cpu", 1)])
def test_the_test_split_runs_on_the_device_that_trained(monkeypatch, name, devices):
    monkeypatch.setattr(train, "Trainer", dict)
    options = train._testing_trainer({"trainer": {"accelerator": "auto"}}, torch.device(name), [])
    assert (options["accelerator"], options["devices"]) == (name.partition(":")[0], devices)


def test_held_out_data_follow_the_filter():
    values = torch.ones(2, 3, 1)
    window = Window(
        values, {"u": values}, torch.tensor([3, 2]), values, False, 0, indices=torch.arange(2)
    )
    moved = window.to_device(torch.device("meta"))
    assert all(x.is_meta for x in (moved.y, moved.inputs["u"], moved.states, moved.scored))
    assert moved.indices.is_cpu


def test_float64_is_refused_on_apples_gpu():
    check_dtype(lorenz96(4), torch.device("mps"))
    with pytest.raises(ValueError, match="dtype=float32"):
        check_dtype(lorenz96(4).double(), torch.device("mps"))


@pytest.mark.parametrize("command", ["simulate", "compare"])
@pytest.mark.parametrize("name", ["cuda:99", "gpu"])
def test_a_device_that_is_not_there_is_named(torchipf, command, name):
    assert f"device is '{name}'" in torchipf(f"{command} device={name}", status=1).err


def test_simulate_runs_on_its_device(torchipf, monkeypatch):
    written = []
    monkeypatch.setattr(simulate, "write_dataset", lambda _, y, **rest: written.extend([y, rest]))
    torchipf("simulate system=model.py:driven steps=2 inputs={u:normal,dt:2} device=meta")
    assert written[0].is_meta and written[1]["inputs"]["u"].is_meta


def test_compare_gives_a_gpu_all_the_runs_at_once(monkeypatch):
    def calls(device):
        sizes, y = [], torch.empty(100, 2, 20, device=device)
        monkeypatch.setattr(monte_carlo, "_filter", lambda _, few, *__: sizes.append(len(few.y)))
        monkeypatch.setattr(torch, "Generator", lambda _: None)
        filter = ImplicitParticleFilter(UKFBank(lorenz96()), 10)
        filter.explain = lambda *_: ""
        monte_carlo.warm_up(filter, monte_carlo.Runs(y, y.repeat(1, 1, 2), {}, None))
        return sizes[-1]

    assert calls("cpu") < calls("meta") == 100


@needs_cuda
def test_the_commands_run_on_cuda(torchipf):
    last = torch.cuda.device_count() - 1
    torchipf(f"{TRAIN} trainer.devices=[{last}]")
    assert recorded_device().startswith(f"cuda:{last} (")
    torchipf(f"simulate system=growth steps=5 output=d.csv device=cuda:{last}")
    torchipf(f"filter system=growth data.path=d.csv forecast=2 device=cuda:{last}")
    torchipf(f"compare system=growth steps=5 filters=[ukf,uipf] device=cuda:{last}")
