import shutil
from pathlib import Path

import pytest

from tests.training import models
from torchipf.commands import main


@pytest.fixture
def torchipf(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds only `model.py`, and returns what it printed.

    The first argument is split at spaces, and the others are passed as they are.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    shutil.copy(models.__file__, Path("model.py"))

    def run(words, *arguments, status=0):
        returned = main([*words.split(), *arguments])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
