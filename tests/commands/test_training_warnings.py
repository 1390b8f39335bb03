import pytest

from tests.training.models import model
from torchipf.evaluation.diagnosis import learning_rate_warnings, training_warnings
from torchipf.training import load_filter


@pytest.mark.parametrize(
    ("losses", "words"),
    [
        ([2.0, 1.1, 1.01, 1.0], None),
        ([2.0, 1.0], None),
        ([2.0, 1.6, 1.3, 1.0], "still improving"),
        ([2.0, 2.5, 2.4], "so the starting weights are kept"),
        ([2.0, 1.5, 2.4], "so an earlier epoch's weights are kept"),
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
