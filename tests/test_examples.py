import runpy
from pathlib import Path

import pytest
import torch

import torchipf as ipf

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["FilterLayer", "GRU"])
def test_the_pendulum_tracker_learns(kind):
    example = runpy.run_path(str(EXAMPLES / "pendulum_camera.py"))
    example["STEPS"][kind] = 40
    train, validation = example["film"](64, 10), example["film"](64, 10)
    error, _ = example["fit"](kind, (2, 4, 0.05, 0.1), 0, train, validation)
    assert error < 0.9 * validation[1].std()


def test_each_run_of_the_gradient_study_gets_the_whole_gradient():
    example = runpy.run_path(str(EXAMPLES / "resampling_gradients.py"))
    y = torch.ones(1, example["STEPS"], 1)
    bank = ipf.UKFBank(example["MODEL"])
    (alone,), together = (example["gradients"](bank, y, runs) for runs in (1, 3))
    assert alone.all() and together.allclose(alone.expand(3, -1))
