"""Which calls of a command are compiled."""

import logging
from pathlib import Path

import pytest
import torch

from torchipf.compiler import Route

TRAIN = (
    "train system=model.py system@truth=model.py filter=ukf simulation.sequences=3 "
    "simulation.steps=20 split.validation=1 split.test=0 batches.window=5 schedule.floor=1"
)


@pytest.fixture
def compiled(monkeypatch):
    """Whether each call so far was compiled, by whether it took gradients."""
    calls, run = {False: [], True: []}, Route.run

    def watched(route, *arguments):
        calls[torch.is_grad_enabled()].append(route.reason is None)
        return run(route, *arguments)

    monkeypatch.setattr(Route, "run", watched)
    return calls


@pytest.mark.slow
def test_a_run_that_is_compiled_midway_resumes_bit_for_bit(torchipf, compiled, monkeypatch):
    # A step counts for about 0.07 s, so the sixth is the first to be compiled.
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0.4)
    torchipf(f"{TRAIN} trainer.max_epochs=3 hydra.run.dir=whole")
    unbroken, compiled[True] = compiled[True], []
    torchipf(f"{TRAIN} trainer.max_epochs=1 hydra.run.dir=parts")
    torchipf(f"{TRAIN} trainer.max_epochs=3 hydra.run.dir=parts resume=parts/last.ckpt")
    assert compiled[True] == unbroken == 5 * [False] + 7 * [True]
    whole, parts = (torch.load(f"{run}/last.ckpt")["state_dict"] for run in ("whole", "parts"))
    assert all(torch.equal(whole[name], parts[name]) for name in whole)


@pytest.mark.slow
def test_a_long_run_starts_compiled(torchipf, compiled):
    torchipf(f"{TRAIN} trainer.max_epochs=40 trainer.limit_val_batches=0")
    assert compiled[True] == 160 * [True]


@pytest.mark.parametrize(
    ("steps", "setting", "route"),
    [
        (2010, "null", "fused"),
        (20, "null", "torch: the time steps run eagerly, because compiling would take longer"),
        (20, "true", "fused"),
        (20, "false", "torch: the time steps run eagerly, because fuse is False"),
    ],
)
def test_filter_decides_once_whether_to_compile_the_whole_file(
    torchipf, compiled, steps, setting, route
):
    Path("log.csv").write_text("y\n" + "0.5\n" * steps)
    printed = torchipf(
        "filter system=model.py data.path=log.csv data.observations=y plot=false filter=ukf",
        f"filter.fuse={setting}",
    )
    assert f"Route      {route}" in printed.out and set(compiled[False]) == {route == "fused"}


def test_fuse_alone_keeps_a_checkpoints_filter(torchipf):
    torchipf(f"{TRAIN} trainer.max_epochs=1 hydra.run.dir=run")
    torchipf("simulate system=model.py sequences=1 steps=5 output=log.csv")
    printed = torchipf(
        "filter checkpoint=run/best.ckpt trust=true data.path=log.csv plot=false filter.fuse=false"
    )
    assert "UKFBank on" in printed.out and "fuse is False" in printed.out


def test_compare_says_whether_each_filter_is_compiled(torchipf):
    printed = torchipf("compare system=model.py runs=1 steps=5 filters=[ukf,ekf,enkf]")
    assert "Route of ukf, ekf  torch" in printed.out and "Route of enkf  torch" in printed.out


def test_the_librarys_log_is_shown(torchipf, monkeypatch):
    log = logging.getLogger("torchipf")
    monkeypatch.setattr("torchipf.commands.simulate.run", lambda _: log.info("Compiling this."))
    assert "Compiling this." in torchipf("simulate").out
    assert not log.handlers
