import itertools
import json
import signal
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchipf as ipf
from tests.nn.test_neural_model import saturating
from tests.training.models import model
from torchipf.config.sources import sized_by_file
from torchipf.fitting.likelihood import Score
from torchipf.training import load_filter

FIT = "fit system=model.py data.path=log.csv data.observations=y hydra.run.dir=run"
EXAMPLES = Path(__file__).parents[2] / "examples"


def write_log(system, steps=1000):
    y = ipf.simulate(system, steps).observations.detach().double()
    pd.DataFrame({"y": y.flatten()}).to_csv("log.csv", index=False)
    return y


def results():
    return json.loads(Path("run/results.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(("refit", "steps"), [("true", 1000), ("false", 875)])
def test_its_checkpoint_holds_the_fit_of_the_library(torchipf, refit, steps):
    y = write_log(model(0.9))
    printed = torchipf(f"{FIT} refit={refit}")
    expected = ipf.fit(ipf.UKFBank(model()), y[:, :steps])
    assert results()["values"] == pytest.approx(expected.values, rel=1e-4)
    assert results()["standard_errors"] == pytest.approx(expected.standard_errors, rel=1e-3)
    assert "whiteness_p" in printed.out and "warning" not in printed.err
    assert Path("run/checks.png").exists() and Path("run/trajectory.png").exists()
    rate = load_filter("run/best.ckpt", trust=True).model.dynamics.rate
    assert rate.item() == results()["values"]["dynamics.rate"]


@pytest.mark.slow
def test_the_warning_names_a_remedy_that_works_and_that_the_checkpoint_keeps(torchipf):
    write_log(ipf.with_sensor_error(model(0.0), 1.0, 20.0), 4000)
    fixed = f"{FIT} +system.rate=0.0 freeze=[dynamics]"
    assert "add sensor_error=coloured" in torchipf(fixed).err
    assert "warning" not in torchipf(f"{fixed} sensor_error=coloured").err
    name = "sensor_error.correlation_time"
    assert results()["values"][name] == pytest.approx(
        20, abs=3 * results()["standard_errors"][name]
    )
    torchipf("filter checkpoint=run/best.ckpt trust=true data.path=log.csv output=out.csv")
    assert "mean_1" in pd.read_csv("out.csv")


@pytest.mark.slow
def test_a_free_run_reads_only_its_first_time_steps(torchipf):
    y = write_log(model(0.9)).flatten()
    torchipf(f"{FIT} refit=false split.test={{rows:[100,110]}} free_run=3")
    printed = torchipf(
        "filter checkpoint=run/best.ckpt trust=true data.path=log.csv data.rows=[100,110]",
        *("free_run=3", "output=out.csv"),
    )
    out = pd.read_csv("out.csv")
    ahead = out.mean_0[2] * results()["values"]["dynamics.rate"] ** torch.arange(1.0, 8).double()
    assert out.predicted_y[3:].tolist() == pytest.approx(ahead.tolist(), rel=1e-5)
    error = float((ahead - y[103:110]).square().mean().sqrt())
    assert results()["test"]["free_run_rmse"] == pytest.approx(error, rel=1e-5)
    assert f"{error:.4g}" in next(line for line in printed.out.split("\n") if "free run" in line)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit data.path=log.csv", "no model"),
        ("fit system=model.py", "no file to fit"),
        (f"{FIT} free_run=5", "leaves no time step of split.test"),
        (f"{FIT} data.rows=[30,40]", "leaves none of"),
        (f"{FIT} data.rows=5", "must be [start,stop]"),
        (f"{FIT} data.lags={{u:2}}", "some of the inputs []"),
    ],
)
def test_config_errors_are_named(torchipf, words, message):
    write_log(model(), 20)
    assert message in torchipf(words, status=1).err and not Path("run").exists()


@pytest.mark.slow
def test_emps_ends_near_the_benchmarks_values(torchipf, shared_data):
    torchipf(
        "fit data.observations=qm data.inputs={u:[vir,gtau]} hydra.run.dir=run",
        *(f"system={EXAMPLES / 'emps.py'}", f"data.path={shared_data('emps.mat')}"),
    )
    found = [results()["values"][f"dynamics.{name}"] for name in ("mass", "viscous", "coulomb")]
    assert found == pytest.approx([95.1, 203.5, 20.4], rel=0.03) and results()["converged"]


NEURAL = (
    "fit system=neural system.states=1 system.hidden=[8] data.path=log.csv data.observations=y "
    "data.inputs={u:u} filter=ekf hydra.run.dir=run"
)


def write_saturating_log(steps):
    y, inputs = saturating(1, steps)
    table = {"y": y.flatten(), "u": inputs["u"].flatten(), "time": 0.1 * torch.arange(steps)}
    pd.DataFrame(table).to_csv("log.csv", index=False)


@pytest.mark.slow
def test_a_neural_model_goes_from_a_file_to_a_free_run_and_to_c(torchipf):
    write_saturating_log(900)
    torchipf(f"{NEURAL} objective=simulation free_run=10 data.time=time")
    assert results()["test"]["free_run_rmse"] < 20 and results()["weights"] == 70
    torchipf("filter checkpoint=run/best.ckpt data.path=log.csv output=out.csv")
    assert len(pd.read_csv("out.csv")) == 900
    torchipf("export checkpoint=run/best.ckpt output=c")
    assert Path("c/filter.c").exists()


def test_uneven_time_steps_become_an_input_of_a_neural_model(torchipf):
    pd.DataFrame({"y": [1, 2, 3], "even": [0, 0.1, 0.2], "odd": [0, 0.1, 0.3]}).to_csv("log.csv")
    for time, inputs in (("even", {}), ("odd", {"dt": 1})):
        data = {"path": "log.csv", "observations": "y", "time": time}
        assert sized_by_file({"inputs": "from_data"}, data) == {"inputs": inputs}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{NEURAL} objective=mse", "objective is 'mse'"),
        (f"{NEURAL} sensor_error=bias", "Give it more states"),
        (NEURAL.replace("system.states=1", ""), "system.states"),
        ("simulate system=neural system.states=2", "takes its sizes from the data"),
    ],
)
def test_what_a_neural_model_cannot_do_is_refused(torchipf, words, message):
    write_saturating_log(20)
    assert message in torchipf(words, status=1).err


def test_ctrl_c_leaves_a_checkpoint_of_the_best_values(torchipf, monkeypatch):
    write_log(model(0.9), 20)
    at, calls = Score.at, itertools.count()

    def interrupted(*arguments):
        if next(calls) == 6:
            signal.raise_signal(signal.SIGINT)
        return at(*arguments)

    monkeypatch.setattr(Score, "at", interrupted)
    printed = torchipf(f"{FIT} filter.fuse=false", status=130)
    assert "best values so far are in run/best.ckpt" in printed.err
    y = torch.tensor(pd.read_csv("log.csv").to_numpy())[None, :17]
    filters = load_filter("run/best.ckpt", trust=True), ipf.UKFBank(model().double())
    after, before = (filter(y).log_likelihood.sum() for filter in filters)
    assert after > before
