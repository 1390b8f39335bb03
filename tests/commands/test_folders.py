"""Runs that meet another run's folder, a model's file in another place, or a disk that refuses."""

import errno
import os
import shutil
import tempfile
import threading
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.summary.writer.record_writer import RecordWriter

from tests.commands.test_train import SMALL
from torchipf.files import FileError
from torchipf.training import load_filter

TRAIN = f"{SMALL} trainer.max_steps=1 test=false"
FILTER = "filter system=model.py filter=ukf data.path=d.csv data.observations=y"


def fail_with(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture(autouse=True)
def _log(torchipf):
    Path("d.csv").write_text("y\n1\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "files"),
    [
        (TRAIN, ["best.ckpt", "last.ckpt", "results.json"]),
        (f"{FILTER} plot=false", ["estimates.csv"]),
        ("simulate system=growth steps=2", ["data.csv"]),
        ("compare system=growth filters=[ukf] runs=2 steps=2", ["results.json", "rmse.png"]),
    ],
)
def test_an_earlier_run_in_the_folder_survives(torchipf, words, files):
    assert "earlier" not in torchipf(f"{words} hydra.run.dir=run").out
    Path("run/notes.txt").touch()
    first = [Path("run", name).read_bytes() for name in files]
    assert "to run/earlier_1" in torchipf(f"{words} seed=1 hydra.run.dir=run").out
    assert [Path("run/earlier_1", name).read_bytes() for name in files] == first
    assert all(Path("run", name).exists() for name in [*files, "notes.txt"])
    folders = ("run/earlier_1", "run")
    assert [OmegaConf.load(f"{each}/.hydra/config.yaml").seed for each in folders] == [0, 1]


@pytest.mark.slow
def test_each_job_of_a_repeated_sweep_keeps_its_earlier_run(torchipf):
    for _ in range(3):
        torchipf("simulate system=growth steps=2 -m seed=0,1 hydra.sweep.dir=sweep")
    assert len(list(Path("sweep").glob("[01]/earlier_[12]/data.csv"))) == 4


def test_a_config_error_disturbs_no_folder_and_leaves_none(torchipf):
    torchipf("simulate system=growth steps=2 hydra.run.dir=run")
    Path("mine").mkdir()
    for folder in ("run", "mine", "new"):
        torchipf(f"simulate system=growth steps=0 hydra.run.dir={folder}", status=1)
    assert sorted(path.name for path in Path("run").iterdir()) == [".hydra", "data.csv"]
    assert OmegaConf.load("run/.hydra/config.yaml").steps == 2
    assert Path("mine").exists() and not Path("new").exists()


def test_a_run_resumes_however_its_models_file_is_spelled(torchipf, monkeypatch):
    torchipf(f"{TRAIN} hydra.run.dir=run")
    home, again = Path.cwd(), f"{TRAIN} trainer.max_steps=2 resume={Path.cwd()}/run/last.ckpt"
    shutil.copy("model.py", "other.py")
    torchipf(again.replace("=model.py", "=./model.py:model"))
    for other in ("=other.py", "=model.py:blind"):
        error = torchipf(again.replace("=model.py", other, 1), status=1).err
        assert "system._target_ was 'model.py'" in error
    monkeypatch.chdir("run")
    torchipf(again.replace("=model.py", f"={home}/model.py") + " hydra.run.dir=more")
    assert torch.load("more/last.ckpt", weights_only=True)["global_step"] == 2


def test_a_checkpoint_in_another_folder_asks_for_its_file_and_keeps_its_arguments(
    torchipf, monkeypatch
):
    torchipf(f"{TRAIN} +system.size=2 +truth.size=2 hydra.run.dir=run")
    monkeypatch.chdir("run")
    Path("d.csv").write_text("a,b\n1,2\n")
    words = "filter checkpoint=best.ckpt data.path=d.csv data.observations=[a,b] plot=false"
    assert "system=PATH" in torchipf(words, status=1).err
    assert "system=PATH" in torchipf(words, "trust=true", status=1).err
    assert "on 1 time steps" in torchipf(words, "system=../model.py").out
    with pytest.raises(FileError, match=r"needs model\.py.*system=PATH"):
        load_filter("best.ckpt", trust=True)
    assert load_filter("best.ckpt", system="../model.py").model.state_size == 2


@pytest.mark.parametrize(
    ("words", "owner", "method", "path"),
    [
        (TRAIN, RecordWriter, "write", "run/tensorboard"),
        (TRAIN, Path, "write_bytes", "run/last.ckpt"),
        (TRAIN, OmegaConf, "save", "run"),
        (FILTER, os, "fsync", "run/estimates.csv"),
        ("simulate system=growth", os, "fsync", "run/data.csv"),
    ],
)
def test_a_full_disk_gets_one_line_with_the_path(torchipf, monkeypatch, words, owner, method, path):
    tracebacks = []
    monkeypatch.setattr(threading, "excepthook", tracebacks.append)
    monkeypatch.setattr(owner, method, fail_with(errno.ENOSPC))
    (line,) = torchipf(f"{words} hydra.run.dir=run", status=1).err.splitlines()
    assert f"cannot write {path}: " in line and os.strerror(errno.ENOSPC) in line
    assert not tracebacks and not list(Path().rglob(".partial*"))


def test_a_disk_that_fills_between_two_steps_is_not_blamed_on_the_value(torchipf, monkeypatch):
    write = RecordWriter.write

    def until_full(writer, record):
        return (fail_with(errno.ENOSPC) if b"train/" in record else write)(writer, record)

    monkeypatch.setattr(RecordWriter, "write", until_full)
    (line,) = torchipf(f"{SMALL} hydra.run.dir=run", status=1).err.splitlines()
    assert "cannot write run/tensorboard: " in line


@pytest.mark.parametrize("words", [FILTER, "simulate system=growth"])
def test_a_read_only_working_folder_will_do_if_the_output_goes_elsewhere(
    torchipf, monkeypatch, tmp_path_factory, words
):
    elsewhere, mkdir = tmp_path_factory.mktemp("elsewhere"), os.mkdir

    def read_only(path, *arguments):
        if Path(path).absolute().is_relative_to(Path.cwd()):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        mkdir(path, *arguments)

    monkeypatch.setattr(os, "mkdir", read_only)
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    assert "hydra.run.dir=FOLDER" in torchipf(words, status=1).err
    with pytest.warns(UserWarning, match=f"The run's folder is {elsewhere}"):
        torchipf(words, f"output={elsewhere}/out.csv")
    assert (elsewhere / "out.csv").exists()
