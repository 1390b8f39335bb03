"""The commands on a real robot's log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.commands.test_train import results, weights

TRAIN = "train experiment=labyrinth filter=ukf trainer.accelerator=cpu"
FILTER = "filter system=labyrinth data=labyrinth filter=ukf output=out.npz plot=false"
_STEPS = 100


@pytest.fixture(scope="module")
def log(shared_data):
    return pd.read_csv(shared_data("labyrinth_uwb.csv"))


@pytest.mark.slow
def test_the_robust_filter_learns_to_track_the_second_half(torchipf, shared_data):
    path = shared_data("labyrinth_uwb.csv")
    torchipf(f"{TRAIN} filter.huber=1.5 hydra.run.dir=run", f"data.path={path}")
    assert results("run")["test"]["after"]["distance_rmse"] <= 0.10
    learned = results("run")["parameters"]["learned"]
    assert learned["dynamics.wheel_base"] == pytest.approx(0.157, rel=0.1)
    assert learned["observation.range_bias"] == pytest.approx(0.12, abs=0.03)


def test_training_sees_no_true_position_and_no_later_time_step(torchipf, log):
    log[:200].to_csv("a.csv", index=False)
    other = log[:200].assign(true_x=9.0, true_y=-9.0)
    other.loc[100:, ["range", "wheel_1"]] = 0.5
    other.to_csv("b.csv", index=False)
    for name in "ab":
        torchipf(
            f"{TRAIN} data.path={name}.csv trainer.max_epochs=1 test=false hydra.run.dir={name}"
        )
    torch.testing.assert_close(weights("a/best.ckpt"), weights("b/best.ckpt"), atol=0, rtol=0)


def saved_forms(log):
    """The log as people save it: each file's name, and the settings that it needs."""
    text = log.to_csv(index=False)
    header, *lines = text.splitlines()
    german = log.to_csv(index=False, sep=";", decimal=",")
    microseconds = (log["time"] * 1e6).round().astype(int) + 1_700_000_000_000_000
    dates = pd.to_datetime(microseconds, unit="us").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    texts = {
        "bom.csv": text.encode("utf-8-sig"),
        "utf16.txt": log.to_csv(index=False, sep="\t").encode("utf-16"),
        "legacy.csv": f"Meßfahrt im Gebäude\n{german}".encode("cp1252"),
        "semicolons.csv": german.encode(),
        "tabs.tsv": log.to_csv(index=False, sep="\t").encode(),
        "headers.csv": "\n".join([header.title().replace("_", " ").replace(",", " , "), *lines]),
        "title.csv": f"Labyrinth run\n\n{text}",
        "empty_rows.csv": "\r\n\r\n".join([header, *lines, ",,,,,,,,"]),
        "trailing.csv": text.replace("\n", ",,\n"),
        "dates.csv": log.assign(time=dates).to_csv(index=False),
    }
    for name, content in texts.items():
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        yield name, ""
    log.assign(time=microseconds).to_csv("epoch.csv", index=False)
    yield "epoch.csv", "data.time_unit=1e6"
    log.to_parquet("log.parquet")
    yield "log.parquet", ""
    np.savez("log.npz", **{name: column.to_numpy() for name, column in log.items()})
    yield "log.npz", ""


@pytest.mark.slow
def test_each_saved_form_gives_the_clean_files_estimates(torchipf, log):
    def estimates(name, settings=""):
        torchipf(f"{FILTER} data.path={name} {settings}")
        with np.load("out.npz") as arrays:
            return np.column_stack([arrays["mean"], arrays["std"]])

    log[:_STEPS].to_csv("clean.csv", index=False)
    clean = estimates("clean.csv")
    assert clean.shape == (_STEPS, 6) and np.isfinite(clean).all()
    for name, settings in saved_forms(log[:_STEPS]):
        np.testing.assert_array_equal(estimates(name, settings), clean, err_msg=name)


@pytest.mark.slow
def test_an_error_for_each_anchor_makes_the_intervals_honest(torchipf, shared_data):
    # The search from the source's values takes several times as long, and ends at the same place.
    near = "system.wheel_base=0.16 system.heading_variance=0.01 system.range_bias=0.1"
    path = shared_data("labyrinth_uwb.csv")
    torchipf(f"fit fitting=labyrinth {near} hydra.run.dir=run", f"data.path={path}")
    scores = results("run")["test"]
    assert scores["coverage"] >= 0.87 and scores["distance_rmse"] <= 0.085
