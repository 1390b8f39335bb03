"""The Silverbox suite's split, scores and reports, on stand-in data. No time is asserted."""

import contextlib
import io
import itertools
import json
import math
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchipf.benchmark import identification
from torchipf.benchmark.identification import Record, Run, Score
from torchipf.commands import benchmark, main

STEPS = 127_400
PEERS = [pytest.param(peer, marks=pytest.mark.slow) for peer in identification.IDENTIFICATION_PEERS]
RUN = Run("torchipf", 1, 2, 0)


def write(path, u, y):
    np.savez(path, V1=u, V2=y)
    return path


@pytest.fixture
def suite(tmp_path):
    path = write(tmp_path / "box.npz", np.zeros(STEPS), np.zeros(STEPS))
    words = ["benchmark", "suite=silverbox", f"data.path={path}", f"hydra.run.dir={tmp_path}/run"]
    return lambda *settings: main([*words, *settings])


def score_of(monkeypatch, simulate):
    """The score and the training data, where input and output count the time steps."""
    seen = []
    monkeypatch.setitem(
        identification.LEARNERS, "torchipf", lambda record, _: seen.append(record) or simulate
    )
    steps = torch.arange(STEPS + 100.0, dtype=torch.float64)
    return identification.measure(RUN, Record(steps, steps)), *seen


def test_the_split_and_the_score_are_the_benchmarks(monkeypatch):
    shown = []

    def simulate(u, first):
        shown.append((u[0], u[-1] + 1, first.tolist()))
        return u[50:] + (0.002 if u[0] == 100 else 0.001)

    score, training = score_of(monkeypatch, simulate)
    end = 40_650 + int(0.75 * (127_400 - 40_650))
    assert training.u.tolist() == training.y.tolist() == list(range(40_650, end))
    assert shown == [(a, b, list(range(a, a + 50))) for a, b in ((end, 127_400), (100, 40_575))]
    assert (score.multisine, score.arrow) == pytest.approx((1, 2))
    assert score.failure is None


def test_a_free_run_that_diverges_is_named_and_the_other_is_kept(monkeypatch):
    score, _ = score_of(monkeypatch, lambda u, _: u[50:] * (math.nan if u[0] == 100 else 1))
    assert (score.multisine, score.arrow, score.failure) == (0, None, "diverged on the arrow")


def linear_start(bank, y, inputs, **options):
    """In place of `fit`, whose search has tests of its own and would take seconds to compile."""
    assert options == {"objective": "simulation", "max_seconds": 300, "seed": 0}
    bank.model.initialise(y, inputs, torch.tensor([y.shape[1]]))


@pytest.mark.parametrize("library", ["torchipf", *PEERS])
def test_a_library_learns_a_linear_system(library, monkeypatch):
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    u = np.random.default_rng(0).normal(size=9200)
    y = lfilter([0, 1], [1, -0.5], u) + np.random.default_rng(1).normal(0, 0.01, 9200)
    u, y = torch.from_numpy(u), torch.from_numpy(y)
    # On this clock a peer takes a fixed number of steps, however fast the machine is.
    tick = 100 if library == "deepSI" else 10  # It reads the clock once in 100 steps.
    monkeypatch.setattr(identification, "_cpu_seconds", itertools.count(0, tick).__next__)
    monkeypatch.setattr(identification, "fit", linear_start)
    run = Run(library, 300, 1, 0)
    simulate = identification.LEARNERS[library](Record(u[:9000], y[:9000]), run)
    with torch.no_grad():
        error = simulate(u[9000:], y[9000:9050]) - y[9050:]
    # A run that was one time step out would be wrong by as much as y varies.
    assert error.square().mean().sqrt() < 0.3 * y.std()


def test_a_process_gets_one_thread_and_an_empty_cache(monkeypatch):
    def run(command, env, timeout, **_):
        assert env["OMP_NUM_THREADS"] == "1" and timeout is None
        assert not list(Path(env["XDG_CACHE_HOME"]).iterdir())
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            print("progress", end="")
            identification.main(json.loads(command[-1]))
        return subprocess.CompletedProcess(command, 0, printed.getvalue().encode())

    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setattr(identification, "read_silverbox", len)
    monkeypatch.setattr(identification, "measure", lambda run, n: Score(run.budget, run.states, n))
    assert identification.measure_apart(RUN, "box.csv", math.inf) == Score(1, 2, 7)


def test_a_slow_or_failed_process_is_reported(monkeypatch):
    assert identification.measure_apart(RUN, "", 0.01).failure == "past the time limit of 0.01 s"
    failed = subprocess.CompletedProcess([], 1, b"", b"Traceback\nValueError: NaN\n")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: failed)
    assert identification.measure_apart(RUN, "", 1).failure == "exit status 1: ValueError: NaN"


@pytest.mark.slow
def test_the_command_reports_each_run_and_a_missing_peer(suite, tmp_path, monkeypatch, capsys):
    scores = {2: Score(2.5, 0.25, 0.5), 4: Score(failure="hung")}
    monkeypatch.setattr(identification, "measure_apart", lambda run, *_: scores[run.budget])
    monkeypatch.setattr(benchmark, "_package", lambda _: "no_such_package")
    assert suite("budgets=[4,2]", "states=3") == 0

    results = json.loads((tmp_path / "run" / "results.json").read_text("utf-8"))
    assert (results["version"], results["problem"]) == (3, "silverbox")
    assert [list(run.values()) for run in results["runs"]] == [
        ["torchipf", 2, 3, 0, 2.5, 0.25, 0.5, None],
        ["torchipf", 4, 3, 0, None, None, None, "hung"],
    ]
    printed = capsys.readouterr().out
    assert "deepSI is not installed" in printed and "[jax-sysid] installs it" in printed
    assert "hung" in printed
    assert (tmp_path / "run" / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.path=null", "give data.path=silverbox.csv"),
        ("data.path=absent.csv", "no such file"),
        ("budgets=[15,0]", "budgets is [15, 0]"),
        ("budgets=600", "cannot end within time_limit=600"),
        ("peers=dynamax", "must be one of 'deepSI'"),
        ("device=cuda", "device has no effect on suite=silverbox"),
        ("problem=robot", "data.path is only for suite=silverbox"),
    ],
)
def test_a_wrong_setting_is_named(suite, capsys, setting, message):
    assert suite(setting) == 1
    assert message in capsys.readouterr().err


def test_another_record_is_refused(tmp_path):
    zeros = np.zeros(STEPS)
    with pytest.raises(
        ValueError, match="has 10 time steps, but the Silverbox's split needs 127,400"
    ):
        identification.read_silverbox(write(tmp_path / "short.npz", zeros[:10], zeros[:10]))
    with pytest.raises(ValueError, match="lacks 2 values of V2"):
        gaps = np.r_[np.nan, np.nan, zeros[2:]]
        identification.read_silverbox(write(tmp_path / "gaps.npz", zeros, gaps))
