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

from torchipf.benchmark import ours, peers
from torchipf.benchmark.cells import Cell, Contender, Measurement

HUNG = 86  # The exit status of a worker that stopped making progress.
# Chaos parts any two runs in the end, so the answers are compared over the first rows.
_COMPARED_ROWS, _TOLERANCE = 5, 1e-2
# A peer is handed the first row's prediction, so its gradient lacks that row's share.
_GRADIENT_TOLERANCE = 0.2


def measure(cell: Cell, seconds: float) -> Measurement:
    """The fastest of a library's ways to do the work, each repeated for about `seconds`."""
    if cell.execution == "cuda_graph" and not cell.device.startswith("cuda"):
        return Measurement(failure="needs CUDA")
    data, means, gradient = ours.data_of(cell), None, None
    if cell.library == "torchipf":
        contenders = ours.contenders(cell, data)
    elif cell.library in ("gru", "vqf"):  # Other methods, whose answers are not ours.
        contenders = getattr(peers, cell.library)(cell, data)
    else:
        own = replace(cell, device="cpu", model="user", execution="torch", backward=True)
        bank: Any = ours.build(own)
        with torch.no_grad():
            means = bank(*data.head(_COMPARED_ROWS)).mean
            predicted = bank.predict(bank.model.prior, {k: u[0, 0] for k, u in data.inputs.items()})
        contenders = getattr(peers, cell.library)(cell, data, bank.model, predicted)
        if cell.backward:
            (same_work,) = ours.contenders(replace(own, execution="eager"), data)
            gradient = same_work.with_backward and same_work.with_backward()

    found = []
    for contender in contenders:
        before = _reset_peak(cell)
        first_call, answer = _warm_up(contender, cell)
        if means is not None and (error := _difference(contender.forward(), means)) > _TOLERANCE:
            return Measurement(failure=f"its means differ from ours by {error:.2g}")
        if gradient is not None and (share := _relative(answer, gradient)) > _GRADIENT_TOLERANCE:
            return Measurement(failure=f"its gradient differs from ours by {share:.0%}")
        del answer
        peak = _peak(cell) - before if before is not None else None
        times = [work and _best(work, cell, seconds) for work in contender[:2]]
        route = contender.route and contender.route().partition(":")[0]
        found.append(Measurement(times[0], times[1], first_call, peak, route=route))
    # A peer may have one best form forwards, and another with the gradient.
    best = min(found, key=lambda measurement: measurement.seconds or 0)
    return replace(best, forward=min(measurement.forward or 0 for measurement in found))


def _warm_up(contender: Contender, cell: Cell) -> tuple[float, Any]:
    """The longest of the first calls, which go on until a loop of them would be compiled."""
    work, longest = contender.with_backward or contender.forward, 0.0
    while contender.route and "will be compiled" in contender.route():
        longest = max(longest, _timed(work, cell)[0])
    seconds, answer = _timed(work, cell)
    contender.forward()
    return max(longest, seconds), answer


def _difference(means: Any, expected: Tensor) -> float:
    errors = np.abs(np.asarray(means)[:, :_COMPARED_ROWS] - expected.numpy())
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _relative(*gradients: Any) -> float:
    theirs, own = (np.concatenate([np.ravel(np.asarray(g)) for g in each]) for each in gradients)
    return float(np.nan_to_num(np.linalg.norm(theirs - own) / np.linalg.norm(own), nan=np.inf))


def _on_gpu(cell: Cell) -> bool:
    """Whether torch runs the cell on a GPU. A peer waits for its own results."""
    return cell.library in ("torchipf", "gru") and cell.device.startswith("cuda")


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
