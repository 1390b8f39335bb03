"""What is imported when. Torch, Dynamo and Lightning each take a second or more."""

import subprocess
import sys

import pytest

import torchipf
from torchipf.commands import main


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    return finished.stdout, {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}


@pytest.mark.parametrize("words", ["--help", "train --help"])
def test_help_imports_nothing_heavy(words):
    printed, modules = imported_by("-m", "torchipf", *words.split())
    assert printed.startswith("usage: torchipf") and "torchipf.commands.cli.main" in modules
    assert not modules & {"torch", "numpy", "hydra", "omegaconf"}


def test_a_command_is_composed_before_torch_is_imported():
    printed, modules = imported_by("-m", "torchipf", "train", "--cfg", "job")
    assert "max_epochs" in printed and "torch" not in modules


@pytest.mark.slow
def test_the_library_and_its_diagnosis_import_little_besides_torch():
    _, modules = imported_by(
        "-c",
        "import torchipf as ipf; from torchipf import *; import torch\n"
        "model, y = systems.lorenz63(), torch.zeros(1, 2, 3)\n"
        "ipf.evaluation.diagnose(ipf.UKFBank(model)(y), y)",
    )
    heavy = {"torch._dynamo", "sympy", "lightning", "hydra", "pandas", "matplotlib", "scipy"}
    assert "torchipf.evaluation.diagnosis" in modules and not modules & heavy


def test_every_name_is_listed_and_no_other_resolves():
    assert {*torchipf.__all__, "__version__", "evaluation"} <= set(dir(torchipf))
    assert torchipf.UKFBank is torchipf.filters.ukf.UKFBank
    with pytest.raises(AttributeError, match="no attribute 'UKF'"):
        _ = torchipf.UKF


@pytest.mark.parametrize("words", ["--version", "filter --version"])
def test_the_version_is_the_packages(capsys, words):
    assert main(words.split()) == 0
    assert capsys.readouterr().out == f"torchipf {torchipf.__version__}\n"
