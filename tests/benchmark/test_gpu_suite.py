"""What the benchmark must do on a GPU, by arithmetic, on the CPU and with stand-ins."""

import json
import subprocess
import sys
import weakref
from dataclasses import asdict, replace
from types import SimpleNamespace
from unittest.mock import MagicMock, call

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchipf.benchmark import ours, peers, runner, worker
from torchipf.benchmark.cells import Cell, Measurement
from torchipf.benchmark.runner import estimated_bytes
from torchipf.commands import benchmark, main

CELL = Cell("ukf", 1, 3, 3, 6, "float32", "user", "torch", True, None, "cpu", problem="robot")
PARTICLES = replace(CELL, filter="bootstrap", problem="growth", size=1, particles=100)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def suite(tmp_path, monkeypatch):
    """Runs the suite on a mock GPU, where each cell takes so long: its cells and its time."""

    def run(duration, *settings):
        clock = SimpleNamespace(now=0.0)

        def run_cell(cell, _, time_limit):
            clock.now += min(duration, time_limit)
            seconds = 1.0 if cell.device == "cpu" else 0.25
            return Measurement(seconds, 2 * seconds)

        monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: clock.now))
        monkeypatch.setattr(runner, "run_cell", run_cell)
        monkeypatch.setattr(benchmark, "_device", lambda _: "cuda:1")
        monkeypatch.setattr(benchmark, "speed_figure", lambda *_: None)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a GPU")
        assert main(["benchmark", "suite=gpu", *settings, f"hydra.run.dir={tmp_path}"]) == 0
        return json.loads((tmp_path / "results.json").read_text())["cells"], clock.now

    return run


def test_the_suite_fits_a_gpu_and_sets_each_way_beside_the_cpu(suite, capsys):
    cells, _ = suite(20)
    assert [cell["failure"] for cell in cells] == [None] * len(cells)
    assert max(estimated_bytes(Cell(**{key: c[key] for key in asdict(CELL)})) for c in cells) < 14e9
    ways = [(c["execution"], c["device"]) for c in cells if c["library"] == "torchipf"]
    on_gpu = [(way, "cuda:1") for way in ("fused", "cuda_graph", "torch")]
    assert ways == [("eager", "cpu"), *on_gpu] * 8
    assert "4.0×, 4.0×" in capsys.readouterr().out


def test_the_suite_ends_within_its_time_however_slow_the_cells(suite):
    cells, seconds = suite(1e6)
    assert seconds <= 14 * 60
    assert "total time limit" in cells[-1]["failure"]


def test_a_cell_that_may_not_fit_is_never_started(suite):
    cells, seconds = suite(1, "cases=[{batch:1024,filters:uipf,particles:100}]")
    assert seconds == 0 and all("may need" in cell["failure"] for cell in cells)


class Peak(TorchDispatchMode):
    """The most bytes that the operations' results hold at one time."""

    def __init__(self):
        super().__init__()
        self.live, self.bytes = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.bytes = max(self.bytes, sum(self.live.values()))
        return result


@pytest.mark.parametrize(
    "cell",
    [
        replace(CELL, batch=32),
        replace(CELL, problem="lorenz96", size=40),
        replace(PARTICLES, filter="uipf"),
        PARTICLES,
    ],
    ids=lambda cell: f"{cell.problem}-{cell.filter}",
)
def test_the_estimate_of_memory_bounds_what_torch_holds(cell):
    cell = replace(cell, steps=3)
    (contender,) = ours.contenders(cell, ours.data_of(cell))
    contender.forward()
    with Peak() as peak:
        contender.with_backward()
    assert peak.bytes < estimated_bytes(cell) < 6 * peak.bytes


def spoil(monkeypatch, **changes):
    """Change the contender that is timed, and not its reference."""

    def spoilt(cell, data):
        (good,) = ours.contenders(cell, data)
        yield good._replace(**{key: lambda f=f: f(good) for key, f in changes.items()})

    monkeypatch.setattr(worker, "_contenders", spoilt)


@pytest.mark.parametrize("cell", [CELL, PARTICLES], ids=["bank", "particles"])
def test_our_own_means_are_checked(cell, monkeypatch):
    assert worker.measure(cell, 0).failure is None
    spoil(monkeypatch, forward=lambda good: good.forward() + (20 if cell.has_particles else 0.1))
    found = worker.measure(cell, 0)
    assert "means differ" in found.failure and found.forward is None


def test_our_own_gradient_is_checked(monkeypatch):
    spoil(monkeypatch, with_backward=lambda good: [1.1 * g for g in good.with_backward()])
    assert "gradient differs from our reference run by 10%" in worker.measure(CELL, 0).failure


def test_an_answer_from_another_device_is_refused():
    def of_jax(platform, index):
        return SimpleNamespace(devices=lambda: [SimpleNamespace(platform=platform, id=index)])

    cell = replace(CELL, device="cuda:1")
    worker.check_device(cell, of_jax("gpu", 1))
    for answer in (torch.ones(1), torch.ones(1).numpy(), of_jax("cpu", 0), of_jax("gpu", 0)):
        with pytest.raises(worker.WrongAnswer, match="and not on cuda:1"):
            worker.check_device(cell, answer)


def test_jax_gets_its_gpu_before_dynamax_can_start_it(monkeypatch):
    jax = MagicMock(devices=lambda: ["first", "second"])
    monkeypatch.setitem(sys.modules, "jax", jax)
    monkeypatch.setitem(sys.modules, "jax.numpy", jax.numpy)
    monkeypatch.setitem(sys.modules, "dynamax", None)
    with pytest.raises(ImportError, match="dynamax"):
        peers.dynamax(replace(CELL, device="cuda:1"), None, None, None)
    wanted = [call("jax_platforms", "cuda"), call("jax_default_device", "second")]
    assert jax.config.update.call_args_list[:2] == wanted


def test_a_graph_is_captured_on_the_cells_own_gpu(monkeypatch):
    cuda, gpu = MagicMock(), torch.device("cuda:1")
    monkeypatch.setattr(torch, "cuda", cuda)
    assert ours.captured(gpu, lambda: "answer")() == "answer"
    assert cuda.device.call_args == cuda.Stream.call_args == call(gpu)
    assert cuda.graph.call_args.kwargs == {"stream": cuda.Stream()}


def test_the_forward_time_outlives_a_backward_pass_without_memory(monkeypatch):
    spoil(monkeypatch, with_backward=lambda _: torch.empty(10**15))
    reports = []
    found = worker.measure(CELL, 0, reports.append)
    assert found.failure == "backward: out of memory" and found.forward > 0

    output = json.dumps(asdict(reports[0])).encode() + b'\n{"forward": 0.'
    killed = subprocess.CompletedProcess([], -9, output)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: killed)
    assert runner.run_cell(CELL, 0, 1) == replace(found, failure="backward: out of memory (killed)")


@needs_cuda
@pytest.mark.parametrize("execution", ["fused", "cuda_graph", "torch"])
def test_each_way_gives_the_right_answer_on_the_last_gpu(execution):
    cell = replace(CELL, execution=execution, device=f"cuda:{torch.cuda.device_count() - 1}")
    assert runner.run_cell(cell, 0, 300).failure is None
