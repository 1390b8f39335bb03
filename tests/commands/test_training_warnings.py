import math

import pytest
import torch

import torchipf as ipf
from tests.training.models import model
from torchipf.evaluation.diagnosis import (
    Diagnosis,
    TrainingRun,
    learning_rate_warnings,
    training_warnings,
)
from torchipf.training import load_filter


@pytest.mark.parametrize(
    ("losses", "words"),
    [
        ([2.0, 1.1, 1.01, 1.0], None),
        ([2.0, 1.0], None),
        ([2.0, 1.6, 1.3, 1.0], "still improving"),
        ([2.0, 2.5, 2.4], "so the starting weights are kept"),
        ([2.0, 1.5, 2.4], "so an earlier epoch's weights are kept"),
        ([2.0, 1.5, math.nan], "so an earlier epoch's weights are kept"),
    ],
)
def test_the_course_of_the_validation_loss_is_judged(losses, words):
    found = list(training_warnings(dict(enumerate(losses)), {}))
    assert [words in each for each in found] == ([True] if words else [])


def test_a_better_loss_does_not_hide_a_worse_state():
    scores = {"before": {"loss": 1.0, "rmse": 0.036}, "after": {"loss": -3.0, "rmse": 0.138}}
    (found,) = training_warnings({}, scores)
    assert "rmse went from 0.036 to 0.138" in found and "loss" not in found


def test_a_run_that_only_does_harm_keeps_its_start_and_says_so(torchipf):
    printed = torchipf(
        "train system=model.py system@truth=model.py +truth.rate=0.9 filter=ukf filter.fuse=false "
        "simulation.sequences=8 simulation.steps=20 optimizer.maximize=true trainer.max_epochs=2 "
        "free_run=5 hydra.run.dir=run"
    )
    assert "training ended worse than it began" in printed.err
    assert "free_run_rmse" in printed.out and "checks.png" in printed.out
    rates = [load_filter(f"run/{n}.ckpt", trust=True).model.dynamics.rate for n in ("best", "last")]
    assert rates[0].item() == pytest.approx(0.3) and rates[1] < 0.3


def test_a_parameter_that_the_learning_rate_holds_back_is_named(torchipf):
    printed = torchipf(
        "train system=model.py system@truth=model.py +truth.rate=0.9 filter=ukf filter.fuse=false "
        "simulation.sequences=8 simulation.steps=20 optimizer.lr=0.001 freeze=[observation_noise]"
    )
    assert "dynamics.rate moved about as far as the learning rate allows" in printed.err


def test_a_parameter_well_within_the_limit_is_not():
    assert list(learning_rate_warnings(model(0.3), model(0.9), limit=2.0)) == []


def test_weights_are_held_against_the_limit_of_their_own_rate():
    end, run = model(0.9), TrainingRun(has_network_lr=True)
    (found,) = learning_rate_warnings(model(0.3), end, 2.0, {end.dynamics.rate: 1.0}, run)
    assert "a higher schedule.network_lr" in found and "optimizer.lr" not in found


@pytest.mark.parametrize(
    ("losses", "run", "is_advised"),
    [
        ([2.0, 1.6, 1.3, 1.0], TrainingRun({1: 1.8, 2: 1.4, 3: 1.1}), True),
        ([2.0, 2.6, 1.3, 1.0], TrainingRun(), False),
        ([2.0, 1.6, 1.3, 1.0], TrainingRun({1: 1.8, 2: 5.0, 3: 1.1}), False),
        ([2.0, 1.6, 1.3, 1.0], TrainingRun(skipped_steps=2, back_offs=1), False),
    ],
)
def test_a_higher_rate_is_advised_only_after_a_steady_run(losses, run, is_advised):
    found = " ".join(training_warnings(dict(enumerate(losses)), {}, run))
    assert "more trainer.max_epochs" in found and ("higher" in found) == is_advised


@pytest.mark.parametrize(("last", "remedy"), [(0.5, "more data"), (3.0, "a lower optimizer.lr")])
def test_the_training_loss_tells_overfitting_from_too_high_a_rate(last, remedy):
    (found,) = training_warnings({0: 2.0, 1: 1.5, 2: 2.4}, {}, TrainingRun({1: 1.7, 2: last}))
    assert f"Try {remedy}" in found


def held_out_advice(system, y, **options):
    diagnosis = Diagnosis(range(len(y)), system)
    diagnosis.add(ipf.UKFBank(system, fuse=False)(y), y, torch.ones(y.shape[:2], dtype=torch.bool))
    (found,) = diagnosis.held_out_warnings(False, **options)
    return found


def test_a_sensor_error_is_advised_only_where_it_could_help():
    white = torch.randn(64, 25, 1)
    biased, neural = white + 3, ipf.nn.NeuralModel(1, 1)
    neural.initialise(white.double(), {}, torch.full((64,), 25))
    assert "add sensor_error" in held_out_advice(model(0.0), biased)
    for found, words in (
        (held_out_advice(neural, biased), "more states"),
        (held_out_advice(model(0.0), 3 * white), "noise there is larger"),
        (held_out_advice(model(0.0), biased, has_converged=False), "has not converged"),
    ):
        assert words in found and "sensor_error" not in found
