"""The commands on a model whose points have more numbers than degrees of freedom."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

MODEL = """
import torchipf as ipf
from torchipf import spaces

model = ipf.StateSpaceModel(
    lambda x: x,
    lambda x: x[..., :4],
    ipf.DiagonalNoise([0.01] * 4),
    [0.01] * 3,
    ipf.Gaussian([1, 0, 0, 0, 0.5], [0.01] * 4),
    state_space=spaces.Product(spaces.SO3(), spaces.Interval(0, 1)),
    observation_space=spaces.SO3(),
)
"""


@pytest.fixture
def simulated(torchipf):
    Path("turning.py").write_text(MODEL)
    torchipf("simulate system=turning.py sequences=8 steps=6 output=runs.csv")


def test_estimates_have_a_deviation_for_each_degree_of_freedom(torchipf, simulated):
    options = "filter=ukf state_names=[w,x,y,z,level] output=out.csv forecast=2 plot=out.png"
    printed = torchipf(f"filter system=turning.py data.path=runs.csv {options}")
    table = pd.read_csv("out.csv")
    deviations = [name for name in table if name.startswith("std_")]
    assert deviations == ["std_turn_x", "std_turn_y", "std_turn_z", "std_level"]
    assert np.allclose(np.square(table[[f"mean_{name}" for name in "wxyz"]]).sum(axis=1), 1)
    assert "warning" not in printed.err and Path("out.png").exists()


def test_training_scores_steps(torchipf, simulated):
    options = "filter=ukf objective=nll objective.forecast_nll=1 trainer.max_epochs=1"
    printed = torchipf(f"train system=turning.py data.path=runs.csv {options}")
    assert "process_noise.variance.3" in printed.out and "nan" not in printed.out


def test_a_comparison_starts_on_the_space(torchipf, simulated):
    options = "filters=[ukf,enkf] runs=3 steps=5 burn_in=0 start={bias:0.1,variance:0.01}"
    printed = torchipf(f"compare system=turning.py {options}")
    errors = [float(line.split()[2]) for line in printed.out.splitlines()[1:3]]
    assert all(0.03 < error < 0.2 for error in errors)
