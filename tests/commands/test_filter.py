import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchipf as ipf
from tests.training.models import model
from torchipf.commands import filter as command
from torchipf.files import read_sequences, write_dataset

WALK = "filter system=model.py +system.rate=1.0 output=out.csv plot=false"


def estimates():
    return pd.read_csv("out.csv", dtype={"run": str})


def walks(lengths, scale=1.0):
    y = ipf.simulate(model(1.0), max(lengths), len(lengths)).observations.detach()
    write_dataset("d.npz", y * scale, lengths=torch.tensor(lengths))


def test_estimates_smoothing_and_forecast_of_a_random_walk(torchipf):
    Path("d.csv").write_text("run,when,level\n007,10,1\nb,10,\n007,11,1\n")
    columns = "data.path=d.csv data.observations=level data.time=when data.sequence=run"
    torchipf(f"{WALK} {columns} filter=ukf forecast=2 state_names=[x]", "plot=a plot.png")
    table = estimates()
    assert table["run"].tolist() == ["007", "b", "007", "007", "007", "b", "b"]
    assert table["when"].tolist()[:3] == [10, 10, 11]
    assert table["mean_x"].tolist() == pytest.approx(
        [2 / 3, 0, 0.875, 0.875, 0.875, 0, 0], abs=1e-5
    )
    variances = [2 / 3, 2, 0.625, 1.625, 2.625, 3, 4]
    assert (table["std_x"] ** 2).tolist() == pytest.approx(variances, rel=1e-5)
    assert table["log_likelihood"].sum() == pytest.approx(-3.065098, abs=1e-5)
    assert Path("a plot.png").read_bytes().startswith(b"\x89PNG")

    torchipf(f"{WALK} {columns} filter=ekf smooth=true")
    assert estimates()["mean_0"].tolist() == pytest.approx([0.75, 0, 0.875], abs=1e-5)


def test_a_forecast_takes_future_inputs_and_the_usual_step(torchipf):
    Path("d.csv").write_text("t,y,u\n0,,0\n2,,10\n4,,0\n")
    words = "filter system=model.py:driven filter=ukf output=out.csv plot=false forecast=1"
    words += " data.path=d.csv data.observations=y data.time=t data.inputs={u:u}"
    assert "future={u:VALUE}" in torchipf(words, status=1).err
    assert "every observation is missing" in torchipf(words, "future={u: 3}").err
    assert estimates()["mean_0"].tolist() == pytest.approx([0, 20, 20, 26], abs=1e-4)


def test_a_forecast_counts_the_input_t_on(torchipf):
    torchipf("simulate system=growth sequences=1 steps=4 output=d.csv")
    torchipf("filter system=growth filter=ekf data.path=d.csv output=out.csv forecast=1 plot=false")
    x, following = estimates()["mean_0"].tolist()[-2:]
    assert following == pytest.approx(x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(6), abs=1e-3)


def test_chunks_and_batches_do_not_change_a_particle_filters_estimates(torchipf, monkeypatch):
    walks([9, 20, 3])
    torchipf(f"{WALK} data.path=d.npz filter.alpha=0.5")
    whole = estimates()
    monkeypatch.setattr(command, "_MOST_STEPS", 4)
    monkeypatch.setattr(command, "_MOST_SEQUENCES", 2)
    torchipf(f"{WALK} data.path=d.npz filter.alpha=0.5")
    assert "ess" in whole
    np.testing.assert_allclose(estimates(), whole, atol=1e-4)


def test_a_long_smoothing_is_refused_and_a_lag_bounds_it(torchipf, monkeypatch):
    walks([100, 31])
    monkeypatch.setattr(command, "_MOST_STEPS", 10)
    monkeypatch.setattr(command, "_SMOOTHER_BYTES", 200_000)
    words = f"{WALK} data.path=d.npz filter=ukf smooth=true"
    assert "lag=" in torchipf(words, status=1).err
    torchipf(words, "lag=15")
    batch = read_sequences("d.npz").pad(dtype=torch.float32)
    exact = ipf.UKFBank(model(1.0)).smooth(batch.y, lengths=batch.lengths).mean.detach()
    np.testing.assert_allclose(estimates()["mean_0"], exact[~batch.y.isnan()], atol=1e-4)


@pytest.mark.parametrize(("scale", "words"), [(1, None), (3, "too small"), (0.3, "too large")])
def test_a_model_that_does_not_fit_is_reported(torchipf, scale, words):
    walks([40] * 5, scale)
    error = torchipf(f"{WALK} data.path=d.npz filter=ukf").err
    assert words in error if words else "warning" not in error


def test_one_sequence_that_does_not_fit_is_named(torchipf):
    walks([30] * 30, torch.where(torch.arange(30) == 7, 3.0, 1.0).view(-1, 1, 1))
    assert "does not fit sequence 7 (" in torchipf(f"{WALK} data.path=d.npz filter=ukf").err


def test_a_diverged_sequence_is_named_by_its_id(torchipf):
    Path("root.py").write_text(
        "import torchipf as ipf\n"
        "model = ipf.StateSpaceModel(lambda x, u: x + u.sqrt(), lambda x: x, [1.0], [1.0],"
        " ipf.Gaussian([0.0], [1.0]))\n"
    )
    Path("d.csv").write_text("run,y,u\na,1,0\na,1,0\nb,1,0\nb,1,-1\n")
    columns = "data.path=d.csv data.observations=y data.sequence=run data.inputs={u:u}"
    error = torchipf(f"filter system=root.py filter=ukf output=out.csv {columns}").err
    assert "diverged in sequence b at step 1" in error
    assert estimates()["mean_0"].isna().tolist() == [False, False, False, True]


def test_rounding_is_reported_and_float64_reaches_a_models_constants(torchipf):
    Path("far.py").write_text(
        "import torch, torchipf as ipf\nA = torch.eye(1)\n"
        "def model():\n"
        "    prior = ipf.Gaussian([5e6], [0.01])\n"
        "    return ipf.StateSpaceModel(lambda x: x @ A, lambda x: x, [0.0], [0.01], prior)\n"
    )
    Path("d.csv").write_text("y\n5000000.2\n")
    words = "filter system=far.py filter=ekf data.path=d.csv data.observations=y output=out.csv"
    assert "dtype=float64" in torchipf(words, "plot=false").err
    assert "warning" not in torchipf(words, "plot=false", "dtype=float64").err
    assert estimates()["mean_0"][0] == pytest.approx(5000000.1, abs=1e-6)


def test_the_readers_advice_names_the_setting(torchipf):
    Path("d.csv").write_text("y\n1\n")
    assert " data.observations=[" in torchipf(f"{WALK} data.path=d.csv", status=1).err


def test_no_input_is_overwritten(torchipf):
    Path("d.csv").write_text("y\n1\n")
    words = "filter system=model.py data.path=d.csv data.observations=y"
    assert "it is the input" in torchipf(words, "output=./d.csv", status=1).err
    assert "plot's name" in torchipf(words, "plot=d.csv", status=1).err
    assert Path("d.csv").read_text() == "y\n1\n"


def test_columns_with_brackets_are_read_from_a_file_parted_by_blanks(torchipf):
    Path("d.txt").write_text("t gyro[0] gyro[1]\n0 3 6\n")
    columns = "data.path=d.txt data.observations=[gyro[1],gyro[0]] +system.size=2"
    torchipf(f"{WALK} filter=ukf {columns}", "data.separator= ", "state_names=[x [m],y [m]]")
    assert estimates().loc[0, ["mean_x [m]", "mean_y [m]"]].tolist() == pytest.approx([4, 2])


@pytest.mark.parametrize("more", ["filter=ekf", "filter=uipf", "filter=ukf smooth=true"])
def test_a_model_that_diverges_at_once_fails_and_writes_nothing(torchipf, more):
    walks([3, 3])
    words = f"filter system=model.py:blind data.path=d.npz output=out.csv {more}"
    error = torchipf(words, status=1).err
    assert "sequence 0 at step 0, sequence 1 at step 0: observation returned NaN" in error
    assert not Path("out.csv").exists()


def test_a_divergence_in_a_later_chunk_or_the_forecast_names_its_time_step(torchipf, monkeypatch):
    monkeypatch.setattr(command, "_MOST_STEPS", 2)
    Path("d.csv").write_text("run,y,u\n" + "a,1,0\n" * 5 + "b,1,0\n" * 3 + "b,1,-1\n")
    columns = "data.path=d.csv data.observations=y data.sequence=run data.inputs={u:u}"
    words = f"filter system=model.py:rooted filter=ukf plot=false {columns}"
    error = torchipf(words, "forecast=2", "future={u:-1}").err
    assert "sequence b at step 3, sequence a at step 5: dynamics returned NaN" in error


@pytest.mark.parametrize(
    ("more", "message"),
    [("filter.num_particles=40000", "each pair of particles"), ("filter=enkf", "no smoother")],
)
def test_a_smoother_is_refused_before_any_time_step_is_filtered(
    torchipf, monkeypatch, more, message
):
    walks([3])
    monkeypatch.setattr(
        "torchipf.compiler.Route.run", lambda *_: pytest.fail("a time step was filtered")
    )
    assert message in torchipf(f"{WALK} data.path=d.npz smooth=true {more}", status=1).err


def test_a_sequence_that_only_the_smoother_loses_is_named(torchipf, monkeypatch):
    def spoil_the_second(bank, filtered, *_):
        return filtered.map(lambda part: part.index_fill(0, torch.tensor(1), math.nan))

    walks([3, 3])
    monkeypatch.setattr(ipf.UKFBank, "smooth_back", spoil_the_second)
    error = torchipf(f"{WALK} data.path=d.npz filter=ukf smooth=true").err
    assert "diverged in sequence 1 at step 0" in error
