import math
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.commands.test_train import results, weights
from torchipf.training import load_filter

QUIET = "trainer.accelerator=cpu trainer.enable_progress_bar=false trainer.logger=false"
EAGER = f"filter=ukf filter.fuse=false {QUIET}"
SIMULATED = "system@truth=model.py simulation.sequences=8 simulation.steps=12"
NEURAL = "train system=neural system.states=2"


def write_log(steps=60):
    """y = 500 + 100·x + noise, where xₜ = 0.8·xₜ₋₁ + uₜ − vₜ."""
    x, u = [0.0], torch.randn(steps, 2)
    for first, second in u.tolist():
        x.append(0.8 * x[-1] + first - second)
    y = 500 + 100 * torch.tensor(x[1:]) + 10 * torch.randn(steps)
    pd.DataFrame({"y": y, "u": u[:, 0], "v": u[:, 1]}).to_csv("log.csv", index=False)
    return y


def stored(path):
    return torch.load(path, weights_only=True)["torchipf"]["config"]


def rates(path):
    (optimizer,) = torch.load(path, weights_only=True)["optimizer_states"]
    return [group["initial_lr"] for group in optimizer["param_groups"]]


def write_short_sequences():
    """Eight to train on, so that one window is a whole pass."""
    x = 20 + 5 * torch.randn(24, 1) * 0.9 ** torch.arange(2) + torch.randn(24, 2)
    table = {"id": torch.arange(24).repeat_interleave(2), "y": x.flatten()}
    pd.DataFrame(table).to_csv("log.csv", index=False)
    return "data.path=log.csv data.observations=y data.sequence=id split.validation=8 split.test=8"


@pytest.mark.slow
def test_two_unscaled_networks_end_finite_and_better_under_the_defaults(torchipf):
    # Compiling would take longer than this run.
    words = f"train system=model.py:networks +system.width=64 filter.fuse=false {QUIET}"
    printed = torchipf(f"{words} {write_short_sequences()} hydra.run.dir=run")
    scores = results("run")["test"]
    assert scores["before"]["log_likelihood"] < -100
    # The data's own mean and deviation of 5 would score this.
    assert scores["after"]["log_likelihood"] > -math.log(math.tau * math.e * 5**2) / 2 - 0.5
    assert results("run")["skipped_steps"] == 0
    assert "optimizer.lr=0.1 schedule.network_lr=0.005" in printed.out
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 100


@pytest.mark.slow
def test_a_neural_model_goes_from_a_file_to_estimates_and_resumes(torchipf):
    y = write_log()
    words = f"{NEURAL} data.path=log.csv data.observations=y data.inputs={{u:[u,v]}} {EAGER}"
    words += " split.validation=5 split.test=5 batches.per_epoch=2 schedule.floor=1"
    torchipf(f"{words} trainer.max_epochs=2 objective=simulation hydra.run.dir=whole")
    assert stored("whole/best.ckpt")["system"]["inputs"] == {"u": 2}
    mean = load_filter("whole/best.ckpt").model.observation.output_mean
    assert mean.item() == pytest.approx(y[:50].mean().item())
    # The deviation of y is over 200, which a model without its linear start would miss by.
    assert results("whole")["test"]["before"]["forecast_rmse"] < 50

    words += " objective=simulation test=false hydra.run.dir=part"
    torchipf(f"{words} trainer.max_epochs=1")
    torchipf(f"{words} trainer.max_epochs=2 resume=part/last.ckpt")
    resumed, whole = weights("part/last.ckpt"), weights("whole/last.ckpt")
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
    torchipf("filter checkpoint=whole/best.ckpt data.path=log.csv output=out.csv plot=false")
    assert pd.read_csv("out.csv")["mean_1"].notna().sum() == 60


def test_a_neural_model_is_not_held_to_the_states_of_a_simulated_truth(torchipf):
    words = f"{NEURAL} {SIMULATED} {EAGER} trainer.max_steps=1"
    torchipf(f"{words} hydra.run.dir=run")
    assert "rmse" not in results("run")["test"]["after"]
    assert "true" not in results("run")["parameters"]
    assert "has 2 states" in torchipf(f"{words} objective=mse", status=1).err


def test_a_given_rate_is_that_of_every_parameter(torchipf):
    words = f"train system=model.py:networks {write_short_sequences()} {EAGER} test=false"
    torchipf(f"{words} trainer.max_steps=1 optimizer.lr=0.1 hydra.run.dir=run")
    assert rates("run/last.ckpt") == [0.1]


def test_a_network_from_before_these_defaults_resumes_without_them(torchipf):
    words = f"train system=model.py:networks {write_short_sequences()} {EAGER} test=false"
    torchipf(f"{words} ~schedule.network_lr trainer.max_epochs=1 hydra.run.dir=run")
    torchipf(f"{words} resume=run/last.ckpt hydra.run.dir=run")
    assert rates("run/last.ckpt") == [0.1]
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 3
    assert "network_lr" not in stored("run/last.ckpt")["schedule"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_report_tells_of_back_offs_and_does_not_advise_a_higher_rate(torchipf):
    words = f"train system=model.py:networks {write_short_sequences()} {EAGER} test=false"
    printed = torchipf(
        f"{words} optimizer.lr=1000 batches.per_epoch=4 trainer.max_epochs=1 hydra.run.dir=run"
    )
    assert "last good weights: 1" in Path("run/table.txt").read_text()
    assert "Try a lower optimizer.lr" in printed.err and "higher" not in printed.err
