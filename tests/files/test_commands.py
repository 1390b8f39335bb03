"""The reader's options as settings of `filter` and `train`, and as arguments of `FileData`."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from tests.commands.conftest import torchipf  # noqa: F401
from tests.files import LOGS
from tests.training.models import driven
from torchipf.files import FileError
from torchipf.training import FileData

FILTER = "filter filter=ukf output=out.csv plot=false"
WALK = f"{FILTER} system=model.py +system.rate=1.0"
TRAIN = "train filter=ukf trainer.max_epochs=1 trainer.accelerator=cpu hydra.run.dir=run"
# A random walk with Q = R = P₀ = 1 that sees 1, nothing and 1: its gains are 2/3, 0 and 8/11.
MEANS = [2 / 3, 2 / 3, 10 / 11]
BEACON = """
import torchipf as ipf

def model():
    noise, prior = ipf.DiagonalNoise([1.0]), ipf.Gaussian([0.0], [1.0])
    return ipf.StateSpaceModel(lambda x: x, lambda x, gain: gain * x, noise, [1.0], prior)
"""


@pytest.fixture
def run(request):
    return request.getfixturevalue("torchipf")


def means():
    return pd.read_csv("out.csv")["mean_0"]


def test_training_and_its_checkpoint_use_the_options(run):
    rows = (f"2024-05-01 10:0{i} {y}\n" for i, y in enumerate([1, -999, 1, "inf", 1, 1, 1, 1]))
    Path("d.txt").write_text("".join(rows))
    columns = "data.path=d.txt data.observations=2 data.time=[0,1] data.header=false"
    run(f"{WALK} {columns} data.missing=[-999,inf]")
    assert_allclose(means()[:3], MEANS, rtol=1e-5)

    frozen = "system=model.py +system.rate=1.0 optimizer.lr=0"
    run(f"{TRAIN} {frozen} {columns} data.missing={{2:[-999,inf]}}")
    run(f"{FILTER} checkpoint=run/best.ckpt trust=true data.path=d.txt")
    assert_allclose(means()[:3], MEANS, rtol=1e-5)


def test_advice_names_the_setting(run):
    def printed(name, observations, status):
        settings = f"{WALK} data.observations={observations}"
        return run(settings, f"data.path={LOGS / name}", status=status).err

    assert "data.missing=inf" in printed("inf_range.csv", "range", 1)
    assert "data.header=false" in printed("headerless_drops_first_row.csv", 1, 1)


def test_a_matlab_struct(run):
    savemat("d.mat", {"log": {"level": [1, float("nan"), 1]}})
    run(f"{WALK} data.path=d.mat data.observations=[log.level]")
    assert_allclose(means(), MEANS, rtol=1e-5)


def test_an_input_of_the_observation_may_be_blank_for_a_whole_window(run):
    Path("beacon.py").write_text(BEACON)
    Path("d.csv").write_text("t,y,g\n0,1,1\n1,,\n" + "".join(f"{t},1,1\n" for t in range(2, 9)))
    columns = "system=beacon.py data.path=d.csv data.observations=y data.inputs={gain:g}"
    run(f"{FILTER} {columns}")
    assert_allclose(means()[:3], MEANS, rtol=1e-5)
    run(f"{TRAIN} {columns} batches.window=1")
    assert json.loads(Path("run/results.json").read_text())["skipped_steps"] == 0


def test_file_data(tmp_path):
    path, columns = tmp_path / "d.txt", {"observations": 2, "time": 0, "inputs": {"u": 1}}
    path.write_text("0 5 1\n2 6 -1\n3 7 1\n")
    data = FileData(
        driven(), path, columns | {"header": False, "missing": -1}, validation=0, test=0
    )
    assert_array_equal(data.train.sequences.y[:, 0], [1, float("nan"), 1])
    with pytest.raises(FileError, match=r"step 1: the input u is missing, but the dynamics"):
        FileData(driven(), path, columns | {"missing": [-1, 6]})
