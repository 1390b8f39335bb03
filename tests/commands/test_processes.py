"""What only separate processes can show. Each pays for importing Lightning, so there are few."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.commands.test_train import SMALL, results, weights

SCRIPT = Path(__file__).parents[2] / "scripts" / "train.py"
# An epoch of three windows ends inside a sequence, so the carried particles matter.
RUN = f"{SMALL} filter.alpha=0.5 batches.per_epoch=3 trainer.max_epochs=4"


@pytest.fixture
def script(torchipf):
    shutil.copy(Path(__file__).with_name("spies.py"), "spies.py")

    def run(words, status=0):
        command = [sys.executable, SCRIPT, *words.split()[1:]]
        finished = subprocess.run(command, capture_output=True, text=True, timeout=900)
        assert finished.returncode == status, finished.stderr
        return finished

    return run


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_unbroken_result(torchipf, script):
    kill = "+trainer.callbacks=[{_target_:spies.py:Kill,step:8}]"
    script(f"{RUN} {kill} hydra.run.dir=killed", status=-signal.SIGKILL)
    assert torch.load("killed/last.ckpt", weights_only=True)["global_step"] == 6
    torchipf(f"{RUN} resume=killed/last.ckpt hydra.run.dir=resumed")
    torchipf(f"{RUN} hydra.run.dir=whole")
    for name in ("last.ckpt", "best.ckpt"):
        resumed, whole = weights(f"resumed/{name}"), weights(f"whole/{name}")
        torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
    assert results("resumed") == results("whole")


@pytest.mark.slow
def test_two_ranks_agree_on_weights_differ_in_data_and_noise_and_repeat(script):
    words = f"{RUN} trainer.devices=2 schedule.floor=1"
    words += " trainer.max_epochs=3 trainer.callbacks=[{_target_:spies.py:Record}"
    finished = script(f"{words},{{_target_:spies.py:Disagree}}] hydra.run.dir=whole")
    assert torch.load("whole/best.ckpt", weights_only=True)["epoch"] == 1
    assert finished.stdout.count("Checkpoint") == 1
    first, second = (torch.load(f"whole/rank_{rank}.pt") for rank in (0, 1))
    assert first["weights"] == second["weights"]
    assert all(one != other for one, other in zip(first["y"], second["y"], strict=True))
    assert len({*first["seeds"], *second["seeds"]}) == 18

    # Stopped by a signal to one rank, it resumes to the same end: each gets its own state back.
    stop = "{_target_:spies.py:Kill,step:5,names:[SIGTERM],rank:1}"
    (line,) = script(f"{words},{stop}] hydra.run.dir=part", status=143).stderr.splitlines()
    assert line.endswith(" resume=part/last.ckpt")
    script(f"{words}] test=false resume=part/last.ckpt hydra.run.dir=rest")
    assert torch.load("rest/rank_1.pt")["weights"] == second["weights"]
