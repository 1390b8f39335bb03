"""The benchmark's plumbing, and that its contenders do the same work. No speed is asserted."""

import json
import subprocess
from dataclasses import replace
from importlib.util import find_spec

import pytest
from torch.testing import assert_close

from torchipf.benchmark import ours, peers, runner, worker
from torchipf.benchmark.cells import Cell
from torchipf.commands import main

CELL = Cell("ukf", 1, 2, 6, 5, "float64", "shipped", "eager", False, None, "cpu")


@pytest.mark.parametrize("filter", ["ukf", "ekf"])
def test_every_way_to_run_ours_gives_one_answer(filter):
    cell = replace(CELL, filter=filter, backward=True)
    y = ours.data_of(cell)

    def answer(**changes):
        (contender,) = ours.contenders(replace(cell, **changes), y)
        return contender.forward(), contender.with_backward()

    assert_close(answer(model="user"), answer())
    assert_close(answer(execution="torch"), answer())


@pytest.mark.parametrize("filter", ["ukf", "ekf"])
def test_filterpy_is_timed_only_if_it_agrees(filter, monkeypatch):
    cell = replace(CELL, filter=filter).for_peer("filterpy")
    assert worker.measure(cell, 0).failure is None
    monkeypatch.setattr(peers, "_FORCING", 8.0)
    assert "differ from our reference run" in worker.measure(cell, 0).failure


@pytest.mark.skipif(not find_spec("dynamax"), reason="the extra [peers] is not installed")
@pytest.mark.parametrize("case", [{}, {"problem": "drone", "size": 12, "batch": 1}], ids=str)
def test_dynamax_agrees(case):
    assert runner.run_cell(replace(CELL, **case).for_peer("dynamax"), 0, 300).failure is None


def test_the_gru_has_as_many_parameters_as_the_layer():
    cell = replace(CELL, problem="layer", size=3, backward=True)
    data = ours.data_of(cell)
    (layer,), (gru,) = ours.contenders(cell, data), peers.gru(cell, data)
    counts = [sum(g.numel() for g in each.with_backward()) for each in (layer, gru)]
    assert counts[1] == pytest.approx(counts[0], rel=0.1)


def test_a_killed_or_slow_cell_is_reported(monkeypatch):
    assert "time limit" in runner.run_cell(CELL, 0, 0.01).failure
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], -9))
    assert "out of memory" in runner.run_cell(CELL, 0, 1).failure


@pytest.mark.slow
def test_the_command_outlives_a_cell_that_runs_out_of_memory(tmp_path, capsys):
    settings = ["filters=ukf", "size=4", "steps=2", f"batch=[{10**15},2]", "peers=[]", "seconds=0"]
    assert main(["benchmark", *settings, f"hydra.run.dir={tmp_path}"]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert [cell["failure"] for cell in results["cells"]] == ["out of memory", None]
    assert results["hardware"] in capsys.readouterr().out
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_a_wrong_setting_is_named(tmp_path, capsys):
    assert main(["benchmark", "execution=fast", f"hydra.run.dir={tmp_path}"]) == 1
    assert "execution is 'fast'" in capsys.readouterr().err
