"""What commit 616593a's `fit` and `train` stored still opens, and today's runs give its numbers."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from tests.release.write_runs import FIT, FOLDER, MODEL, TRAIN, trained_variance
from torchipf.commands import main
from torchipf.training import Objective, load_filter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MODEL, "model.py")
    shutil.copy(FOLDER / "log.csv", "log.csv")


def flat(content, path=()):
    """Each value of nested dicts, by the keys that lead to it."""
    if not isinstance(content, dict) or not content:
        return {path: content}
    return {k: v for key, part in content.items() for k, v in flat(part, (*path, key)).items()}


def results(file, tolerance=None):
    """The wording of a warning may change, and a search's length depends on the last bit."""
    content = json.loads(Path(file).read_text())
    content["warnings"] = len(content["warnings"])
    if "evaluations" in content:
        content["evaluations"] = content["evaluations"] > 0
    return {
        k: pytest.approx(v, rel=tolerance) if tolerance and isinstance(v, float) else v
        for k, v in flat(content).items()
    }


@pytest.mark.slow
def test_a_fit_gives_the_same_results():
    assert main(f"{FIT} hydra.run.dir=run".split()) == 0
    assert results("run/results.json") == results(FOLDER / "fit.json", 1e-3)
    today, stored = (torch.load(file) for file in ("run/best.ckpt", FOLDER / "fit.ckpt"))
    assert flat(today).keys() >= flat(stored).keys()


def test_the_checkpoint_of_a_fit_holds_its_values():
    model, stored = load_filter(FOLDER / "fit.ckpt", trust=True).model, results(FOLDER / "fit.json")
    assert model.dynamics.rate.item() == stored["values", "dynamics.rate"]
    variance = stored["values", "observation_noise.variance"]
    assert model.observation_noise.variance.item() == pytest.approx(variance)


@pytest.mark.slow
def test_a_run_on_segments_resumes_to_the_same_results():
    stored = torch.load(FOLDER / "train.ckpt")
    assert stored["torchipf"]["starts"] and len(stored["callbacks"]) == 2
    words = [*TRAIN.split(), "trainer.max_epochs=2", f"resume={FOLDER / 'train.ckpt'}"]
    assert main([*words, "hydra.run.dir=run"]) == 0
    assert results("run/results.json") == results(FOLDER / "resumed.json", 1e-6)
    today = torch.load("run/last.ckpt")
    for key in ("state_dict", "callbacks", "torchipf"):
        assert flat(today[key]).keys() >= flat(stored[key]).keys()


def test_pickled_modules_of_lightning_train_as_they_did():
    module, data, variance = torch.load(FOLDER / "modules.pt", weights_only=False)
    assert module.objective == Objective(state_mse=1.0)
    assert trained_variance(module, data) == pytest.approx(variance, rel=1e-4)
