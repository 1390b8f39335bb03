import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchipf.files import FileError
from torchipf.training import load_filter

SMALL = (
    "train system=model.py system@truth=model.py +truth.rate=0.9 filter.num_particles=4 "
    "simulation.sequences=8 simulation.steps=12 batches.size=3 batches.window=3 "
    "trainer.accelerator=cpu trainer.enable_progress_bar=false"
)


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.slow
def test_the_default_experiment_learns_lorenz96(torchipf):
    smaller = "system.size=8 truth.size=8 simulation.sequences=40 simulation.steps=60"
    printed = torchipf(f"train {smaller} batches.size=15 trainer.max_epochs=6 hydra.run.dir=run")
    assert "dynamics.forcing" in printed.out and "Tip" not in printed.err
    learned, scores = results("run")["parameters"]["learned"], results("run")["test"]
    assert learned["dynamics.forcing"] == pytest.approx(5, abs=1)
    assert learned["observation_noise.variance"] == pytest.approx(1 / 12, rel=0.5)
    assert scores["after"]["rmse"] < scores["before"]["rmse"]
    assert Path("run/trajectory.png").exists()

    tags = EventAccumulator("run/tensorboard").Reload().Tags()
    shown = {"train/loss", "validation/rmse", "validation/coverage", "validation/ess"}
    assert shown | {"parameters/dynamics.forcing"} <= set(tags["scalars"])
    assert tags["images"] == ["validation/trajectory"]
    assert load_filter("run/best.ckpt").model.dynamics.forcing == learned["dynamics.forcing"]


@pytest.mark.slow
def test_from_a_users_log_and_model_to_estimates(torchipf):
    torchipf("simulate system=model.py sequences=4 steps=10 output=clean.csv")
    pd.read_csv("clean.csv")[["sequence", "y_0"]].to_csv("données (1),a.csv", index=False)
    log = "data.path=données (1),a.csv"
    words = "train system=model.py filter=ekf data.observations=[y_0] data.sequence=sequence"
    torchipf(f"{words} freeze=[observation_noise] trainer.max_epochs=1 hydra.run.dir=run", log)
    assert results("run")["parameters"]["learned"].keys() == {"dynamics.rate"}
    with pytest.raises(FileError, match=r"would run model\.py"):
        load_filter("run/best.ckpt")

    shutil.copy("run/best.ckpt", "epoch=1-step=2.ckpt")
    words = "filter checkpoint=epoch=1-step=2.ckpt output=out.csv plot=false"
    assert "trust=true" in torchipf(words, log, status=1).err
    assert "EKFBank on 40 time steps in 4" in torchipf(words, log, "trust=true").out
    first = pd.read_csv("out.csv").iloc[0]
    predicted = results("run")["parameters"]["learned"]["dynamics.rate"] ** 2 + 1
    assert first["std_0"] ** 2 == pytest.approx(predicted / (predicted + 1), abs=1e-5)
    assert "UKFBank" in torchipf(words, log, "system=model.py", "filter=ukf").out
    assert pd.read_csv("out.csv").iloc[0]["std_0"] == pytest.approx(first["std_0"], abs=1e-5)


def test_a_model_is_assembled_in_a_users_config_from_their_module(torchipf):
    Path("mine/system").mkdir(parents=True)
    Path("mine/system/rig.yaml").write_text(
        "_target_: torchipf.StateSpaceModel\n"
        "dynamics: {_target_: 'model.py:Decay', rate: 0.5}\n"
        "observation: {_target_: torch.nn.Identity}\n"
        "process_noise: [1.0]\nobservation_noise: [1.0]\n"
        "prior: {_target_: torchipf.Gaussian, mean: [0.0], covariance: [1.0]}\n"
    )
    torchipf("simulate system=model.py +system.rate=0.95 sequences=8 steps=30 output=d.parquet")
    words = "train system=rig --config-dir mine data.path=d.parquet objective=nll filter=ukf"
    torchipf(f"{words} dtype=float64 test=false hydra.run.dir=run")
    rate = load_filter("run/best.ckpt", trust=True).model.dynamics.rate
    assert rate.dtype == torch.float64 and rate > 0.7


def test_a_truth_that_the_filter_refuses_is_left_out_of_the_report(torchipf):
    tiny = "system.size=4 truth.size=4 simulation.sequences=3 simulation.steps=2"
    with pytest.warns(UserWarning, match="true model is not scored"):
        torchipf(f"train {tiny} filter=iipf trainer.max_epochs=1 hydra.run.dir=run")
    assert results("run")["test"].keys() == {"before", "after"}


@pytest.mark.slow
def test_a_sweep_runs_two_jobs(torchipf):
    torchipf(f"{SMALL} --multirun optimizer.lr=0.0,0.1 trainer.max_epochs=1 hydra.sweep.dir=sweep")
    still, moved = (results(f"sweep/{job}")["parameters"] for job in (0, 1))
    assert still["learned"] == still["start"] == moved["start"] != moved["learned"]
    assert "whole sweep" in torchipf(f"{SMALL} -m seed=0,1 trainer.devices=2", status=1).err


@pytest.mark.slow
def test_training_stops_early_when_nothing_improves(torchipf):
    torchipf(f"{SMALL} optimizer.lr=0 patience=2 trainer.max_epochs=9 test=false hydra.run.dir=run")
    assert torch.load("run/last.ckpt", weights_only=True)["epoch"] == 2


@pytest.mark.slow
def test_a_run_that_stopped_inside_an_epoch_resumes_exactly(torchipf):
    words = f"{SMALL} schedule.floor=1 filter.alpha=0.5 test=false"
    torchipf(f"{words} +trainer.max_steps=13 hydra.run.dir=whole")
    torchipf(f"{words} +trainer.max_steps=6 hydra.run.dir=first")
    torchipf(f"{words} +trainer.max_steps=13 hydra.run.dir=second resume=first/last.ckpt")
    torch.testing.assert_close(
        weights("second/last.ckpt"), weights("whole/last.ckpt"), atol=0, rtol=0
    )
    assert Path("second/best.ckpt").exists()
    error = torchipf(f"{words} seed=1 resume=first/last.ckpt", status=1).err
    assert "seed was 0 and is 1" in error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("trainer.max_steps=2", 2),
        ("trainer.max_steps=2 trainer.max_epochs=null trainer.logger=false", 2),
        ("+trainer.max_epochs=1 trainer.accumulate_grad_batches=4 trainer.plugins=null", 2),
        ("trainer.max_epochs=1 trainer.limit_train_batches=3 trainer.precision=64", 3),
        ("trainer.max_steps=1 trainer.num_sanity_val_steps=1 optimizer.weight_decay=0.1", 1),
        ("trainer.fast_dev_run=true trainer.limit_test_batches=0", 1),
    ],
)
def test_any_argument_of_the_trainer_works(torchipf, words, steps):
    torchipf(f"{SMALL} {words} hydra.run.dir=run")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == steps


def test_a_run_without_checkpoints_still_reports(torchipf):
    words = "trainer.max_steps=1 trainer.enable_checkpointing=false hydra.run.dir=run"
    assert "Checkpoint" not in torchipf(f"{SMALL} {words}").out
    assert results("run")["test"] and not list(Path("run").glob("*.ckpt"))


@pytest.mark.parametrize("length", ["trainer.max_epochs=3", "trainer.max_steps=2"])
def test_a_model_that_diverges_at_once_is_named_and_not_the_learning_rate(torchipf, length):
    error = torchipf(f"{SMALL.replace('=model.py', '=model.py:blind', 1)} {length}", status=1).err
    assert "at its step 0: observation returned NaN" in error and "learning rate" not in error


def test_a_divergence_in_a_later_window_is_named_by_its_time_step(torchipf):
    Path("d.csv").write_text("y,u\n" + "1,0\n" * 5 + "1,-1\n" * 9)
    words = "train system=model.py:rooted filter=ekf batches.window=2 max_skipped=2"
    error = torchipf(f"{words} data.path=d.csv data.observations=y data.inputs={{u:u}}", status=1)
    assert "at its step 5: dynamics returned NaN" in error.err


def test_a_setting_newer_than_the_checkpoint_does_not_bar_resuming_unless_it_is_given(torchipf):
    torchipf(f"{SMALL} trainer.max_steps=1 test=false hydra.run.dir=run")
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    del checkpoint["torchipf"]["config"]["filter"]["resampling"]
    torch.save(checkpoint, "older.ckpt")
    words = f"{SMALL} trainer.max_steps=2 test=false resume=older.ckpt"
    torchipf(words)
    assert "filter.resampling" in torchipf(words, "filter.resampling=residual", status=1).err
