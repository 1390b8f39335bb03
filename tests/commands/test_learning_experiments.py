"""The experiments of docs/learned.md, cut down to a few seconds."""

import json
from pathlib import Path
from unittest import mock

import pytest
from matplotlib.figure import Figure

from torchipf.training import load_filter

SHORT = "trainer.max_epochs=1 trainer.accelerator=cpu hydra.run.dir=run"
FEW = "simulation.sequences=12 simulation.steps=30 split.validation=2 split.test=4"


def improvement(score):
    scores = json.loads(Path("run/results.json").read_text())["test"]
    return scores["after"][score] - scores["before"][score]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["lorenz96_quadratic", "lorenz96_neural", "varying_noise", "two_peaks"]
)
def test_a_few_steps_raise_the_held_out_likelihood(torchipf, name):
    torchipf(f"train experiment={name} {SHORT} {FEW} batches.per_epoch=8 optimizer.lr=0.02")
    assert improvement("log_likelihood") > 0.01
    assert list(load_filter("run/best.ckpt").parameters())


@pytest.mark.slow
def test_a_few_steps_improve_the_free_run_of_the_tanks(torchipf, shared_data):
    data = f"data.path={shared_data('cascaded_tanks.csv')}"
    torchipf(f"train experiment=cascaded_tanks {SHORT} batches.per_epoch=6", data)
    assert improvement("forecast_rmse") < -0.3


@pytest.mark.slow
def test_the_plot_names_the_column_of_the_test_record(torchipf, shared_data):
    data = f"data.path={shared_data('cascaded_tanks.csv')}"
    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as save:
        torchipf(f"train experiment=cascaded_tanks {SHORT} batches.per_epoch=1", data)
    assert save.call_args_list[0].args[0].axes[-1].get_ylabel() == "yVal"
