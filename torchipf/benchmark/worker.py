"""Measuring one cell, in a process of its own: `python -m torchipf.benchmark.worker REQUEST`."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchipf as ipf
from torchipf.benchmark import ours, peers
from torchipf.benchmark.cells import Cell, Measurement

HUNG = 86  # The exit status of a worker that stopped making progress.
# Chaos parts any two runs in the end, so the answers are compared over the first rows.
_COMPARED_ROWS, _TOLERANCE = 5, 1e-2


def measure(cell: Cell, seconds: float) -> Measurement:
    """The fastest of a library's ways to do the work, each repeated for about `seconds`."""
    if cell.execution == "cuda_graph" and not cell.device.startswith("cuda"):
        return Measurement(failure="needs CUDA")
    system = ipf.systems.lorenz96(cell.size).to(getattr(torch, cell.dtype))
    y = ipf.simulate(system, cell.steps, cell.batch, generator=torch.Generator().manual_seed(0))[1]
    expected = None
    if cell.library == "torchipf":
        contenders = ours.contenders(cell, y)
    else:
        bank: Any = ours.build(replace(cell, device="cpu", dtype="float64", backward=False))
        expected = bank(y[:, :_COMPARED_ROWS]).mean
        contenders = getattr(peers, cell.library)(cell, y, bank.predict(bank.model.prior))

    found = []
    for forward, with_backward in contenders:
        before = _reset_peak(cell)
        first_call, means = _timed(forward, cell)
        if expected is not None and (error := _difference(means, expected)) > _TOLERANCE:
            return Measurement(failure=f"its means differ from ours by {error:.2g}")
        del means
        if with_backward:
            first_call, _ = _timed(with_backward, cell)
        peak = _peak(cell) - before if before is not None else None
        times = [work and _best(work, cell, seconds) for work in (forward, with_backward)]
        found.append(Measurement(times[0], times[1], first_call, peak))
    return min(found, key=lambda measurement: measurement.seconds or 0)


def _difference(means: Any, expected: Tensor) -> float:
    errors = np.abs(np.asarray(means)[:, :_COMPARED_ROWS] - expected.numpy())
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _on_gpu(cell: Cell) -> bool:
    """Whether torch runs the cell on a GPU. A peer waits for its own results."""
    return cell.library == "torchipf" and cell.device.startswith("cuda")


def _timed(work: Callable[[], Any], cell: Cell) -> tuple[float, Any]:
    if _on_gpu(cell):
        torch.cuda.synchronize(cell.device)
    start = time.perf_counter()
    result = work()
    if _on_gpu(cell):
        torch.cuda.synchronize(cell.device)
    return time.perf_counter() - start, result


def _best(work: Callable[[], Any], cell: Cell, seconds: float) -> float:
    times = [_timed(work, cell)[0]]
    while sum(times) < seconds:
        times.append(_timed(work, cell)[0])
    return min(times)


def _reset_peak(cell: Cell) -> int | None:
    """Start to watch the peak, and return the bytes now in use; None where we cannot tell."""
    if _on_gpu(cell):
        torch.cuda.reset_peak_memory_stats(cell.device)
    elif cell.device == "cpu" and os.access("/proc/self/clear_refs", os.W_OK):
        Path("/proc/self/clear_refs").write_text("5")
    else:
        return None
    return _peak(cell)


def _peak(cell: Cell) -> int:
    if _on_gpu(cell):
        return torch.cuda.max_memory_allocated(cell.device)
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _exit_when_idle() -> None:
    """XLA's batched LAPACK calls can wait for each other for ever in a small thread pool."""
    idle = 0
    while idle < 4:
        before = time.process_time()
        time.sleep(1)
        idle = idle + 1 if time.process_time() - before < 0.01 else 0
    os._exit(HUNG)


def main(request: dict[str, Any]) -> None:
    cell = Cell(**request["cell"])
    if (cell.library, cell.device) == ("dynamax", "cpu"):
        threading.Thread(target=_exit_when_idle, daemon=True).start()
    try:
        measurement = measure(cell, request["seconds"])
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        signs = ("MemoryError", "out of memory", "can't allocate", "RESOURCE_EXHAUSTED")
        measurement = Measurement(
            failure="out of memory" if any(s in reason for s in signs) else reason
        )
    print(json.dumps(asdict(measurement)))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
