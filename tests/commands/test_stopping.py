"""Signals, which these tests raise in their own process, and the runs that go on after them."""

import contextlib
import importlib
import shutil
import signal
from pathlib import Path

import pytest
import torch

from tests.commands.test_train import SMALL, results, weights
from torchipf.files import writers

RUN = f"{SMALL} filter.alpha=0.5 batches.per_epoch=3 trainer.max_epochs=2 test=false"
STATUS = {"SIGINT": 130, "SIGTERM": 143}


@pytest.fixture(autouse=True)
def _spies_and_handlers(torchipf):
    shutil.copy(Path(__file__).with_name("spies.py"), "spies.py")
    # Tests that run in the background inherit a Ctrl-C that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    terminate = signal.getsignal(signal.SIGTERM)
    yield
    assert signal.signal(signal.SIGINT, inherited) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is terminate


def signalled(step, *names):
    return f"trainer.callbacks={{_target_:spies.py:Kill,step:{step},names:[{','.join(names)}]}}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "name"), [(1, "SIGTERM"), (3, "SIGINT"), (5, "SIGINT"), (6, "SIGTERM")]
)
def test_a_signal_saves_the_step_and_says_how_to_reach_the_unbroken_result(torchipf, step, name):
    stopped = torchipf(f"{RUN} {signalled(step, name)} hydra.run.dir=run", status=STATUS[name])
    (line,) = stopped.err.splitlines()
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == step
    torchipf(f"{RUN} hydra.run.dir=run", line.split()[-1])
    torchipf(f"{RUN} hydra.run.dir=whole")
    for file in ("last.ckpt", "best.ckpt"):
        torch.testing.assert_close(weights(f"run/{file}"), weights(f"whole/{file}"), atol=0, rtol=0)
    assert results("run") == results("whole")
    assert not Path("run/earlier_1").exists()


def test_a_second_signal_does_not_wait_for_the_step(torchipf):
    words = f"{RUN} {signalled(5, 'SIGINT', 'SIGINT')} hydra.run.dir=run"
    assert "resume=run/last.ckpt" in torchipf(words, status=130).err
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 3


@pytest.mark.parametrize("name", STATUS)
def test_a_signal_during_an_import_is_not_swallowed_and_leaves_no_folder(
    torchipf, monkeypatch, name
):
    real = importlib.import_module

    def careless_import(module, *arguments):
        if module == "torchipf.commands.train":
            with contextlib.suppress(BaseException):
                signal.raise_signal(getattr(signal, name))
        return real(module, *arguments)

    monkeypatch.setattr(importlib, "import_module", careless_import)
    (line,) = torchipf(f"{RUN} hydra.run.dir=run", status=STATUS[name]).err.splitlines()
    assert "saved nothing" in line and not Path("run").exists()


@pytest.mark.parametrize("name", STATUS)
def test_a_signal_during_a_write_leaves_no_part_of_the_file(torchipf, monkeypatch, name):
    def write_half(path, *_):
        path.write_text("half")
        signal.raise_signal(getattr(signal, name))

    monkeypatch.setattr(writers, "write_arrays", write_half)
    error = torchipf("simulate system=growth output=to/d.csv", status=STATUS[name]).err
    assert len(error.splitlines()) == 1 and not list(Path("to").iterdir())
    assert not list(Path("outputs/simulate").iterdir())
