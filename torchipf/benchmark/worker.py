"""Measuring one cell, in a process of its own: `python -m torchipf.benchmark.worker REQUEST`."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.benchmark import ours, peers
from torchipf.benchmark.cells import Cell, Contender, Data, Measurement

HUNG = 86  # The exit status of a worker that stopped making progress.
_NO_MEMORY = ("MemoryError", "out of memory", "can't allocate", "RESOURCE_EXHAUSTED")


def measure(
    cell: Cell, seconds: float, report: Callable[[Measurement], Any] = lambda _: None
) -> Measurement:
    """The fastest of a library's ways to do the work, each repeated for about `seconds`.

    `report` gets the forward time before a backward pass, which this process may not outlive.
    """
    if cell.execution == "cuda_graph" and not cell.device.startswith("cuda"):
        return Measurement(failure="needs CUDA")
    found, forward = [], Measurement()
    try:
        if _on_gpu(cell):
            torch.cuda.set_device(torch.device(cell.device).index or 0)
        data = ours.data_of(cell)
        for contender in _contenders(cell, data):
            forward = Measurement()
            whole = forward = _forward(contender, cell, data, seconds)
            if contender.with_backward:
                report(forward)
                whole = _with_backward(forward, contender, cell, data, seconds)
            found.append(whole)
    except Exception as error:
        return forward.ended_by(_reason(error))
    # A peer may have one best form forwards, and another with the gradient.
    best = min(found, key=lambda measurement: measurement.seconds or 0)
    return replace(best, forward=min(measurement.forward or 0 for measurement in found))


def _contenders(cell: Cell, data: Data) -> Iterator[Contender]:
    if cell.library == "torchipf":
        return ours.contenders(cell, data)
    if cell.library in ("gru", "vqf"):
        return getattr(peers, cell.library)(cell, data)
    bank: Any = ours.build(replace(cell.on_cpu, model="user", backward=True))
    with torch.no_grad():
        predicted = bank.predict(bank.model.prior, {k: u[0, 0] for k, u in data.inputs.items()})
    return getattr(peers, cell.library)(cell, data, bank.model, predicted)


def _forward(contender: Contender, cell: Cell, data: Data, seconds: float) -> Measurement:
    first_call, peak, means = _warm_up(contender.forward, contender, cell)
    check_means(cell, data, means)
    del means
    route = contender.route and contender.route().partition(":")[0]
    return Measurement(_best(contender.forward, cell, seconds), None, first_call, peak, None, route)


def _with_backward(
    forward: Measurement, contender: Contender, cell: Cell, data: Data, seconds: float
) -> Measurement:
    work = contender.with_backward
    assert work is not None
    first_call, peak, gradient = _warm_up(work, contender, cell)
    check_gradient(cell, data, contender, gradient)
    both, alone = _best(work, cell, seconds), forward.forward or 0
    return replace(
        forward,
        # For a moment after they start, torch's threads may share one core and wait for each other.
        forward=_best(contender.forward, cell, seconds) if alone > both else alone,
        with_backward=both,
        first_call=max(first_call, forward.first_call or 0),
        peak_bytes=None if peak is None else max(peak, forward.peak_bytes or 0),
    )


def _warm_up(
    work: Callable[[], Any], contender: Contender, cell: Cell
) -> tuple[float, int | None, Any]:
    """The longest of the first calls, their peak memory, and the last one's answer.

    They go on until a loop of them would be compiled.
    """
    before, longest = _reset_peak(cell), 0.0
    while contender.route and "will be compiled" in contender.route():
        longest = max(longest, _timed(work, cell)[0])
    seconds, answer = _timed(work, cell)
    return max(longest, seconds), None if before is None else _peak(cell) - before, answer


def _reason(error: Exception) -> str:
    if isinstance(error, WrongAnswer):
        return str(error)
    reason = f"{type(error).__name__}: {error}".splitlines()[0]
    return "out of memory" if any(sign in reason for sign in _NO_MEMORY) else reason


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


# A time counts only if the answer is right, and came from the device that the cell names

# Chaos separates any two runs in the end, so only the first time steps are compared.
_COMPARED_STEPS, _TOLERANCE = 5, 1e-2
_GRADIENT_TOLERANCE = 0.02
# A peer is handed the first prediction, so its gradient lacks that prediction's contribution.
_PEERS_GRADIENT_TOLERANCE = 0.2
# Random draws differ between devices, so a particle filter is held to the spread of several runs.
_RUNS, _DEVIATIONS = 16, 5


class WrongAnswer(Exception):
    """Why a cell gets no time."""


def check_device(cell: Cell, answer: Any) -> None:
    wanted, found = torch.device(cell.device), _device_of(answer)
    if (found.type, found.index or 0) != (wanted.type, wanted.index or 0):
        raise WrongAnswer(f"it ran on {found}, and not on {wanted}")


def _device_of(answer: Any) -> torch.device:
    if isinstance(answer, Tensor):
        return answer.device
    if not hasattr(answer, "devices"):  # Only JAX's arrays have them.
        return torch.device("cpu")
    (device,) = answer.devices()
    return torch.device("cpu") if device.platform == "cpu" else torch.device("cuda", device.id)


def check_means(cell: Cell, data: Data, means: Any) -> None:
    """Compare with an eager run on the CPU in float64, for the first and the last sequence."""
    check_device(cell, means)
    if cell.library in ("gru", "vqf"):  # Other methods, whose answers are not ours.
        return
    runs, chosen = _RUNS if cell.has_particles else 1, _chosen(cell)
    expected = _array(_reference(cell, data, chosen * runs).forward())
    expected = expected.reshape(runs, len(chosen), *expected.shape[1:])
    errors = np.abs(_array(means[:, :_COMPARED_STEPS])[chosen] - expected.mean(0))
    errors = np.nan_to_num(errors - _DEVIATIONS * expected.std(0), nan=np.inf)
    errors[np.isnan(expected).any(0)] = 0  # A diverged reference has no answer to match.
    if (error := np.median(errors) if cell.has_particles else errors.max()) > _TOLERANCE:
        raise WrongAnswer(f"its means differ from our reference run by {error:.2g}")


def check_gradient(cell: Cell, data: Data, contender: Contender, gradient: Any) -> None:
    """Compare a bank's with ours on the CPU. A particle filter's is random: it must be finite."""
    check_device(cell, gradient[0])
    if not np.isfinite(_flat(gradient)).all():
        raise WrongAnswer("its gradient is not finite")
    if cell.has_particles or cell.library == "gru":
        return
    if contender.weights is None:
        own = replace(cell, device="cpu", model="user", execution="eager")
        reference, tolerance = next(ours.contenders(own, data)), _PEERS_GRADIENT_TOLERANCE
    else:
        # The very work that is timed, counting only the time steps that the reference has.
        contender.weights.zero_()[_chosen(cell), :_COMPARED_STEPS] = 1
        gradient = [_flat(_gradient(contender))]
        contender.weights.fill_(1)
        reference, tolerance = _reference(cell, data, _chosen(cell)), _GRADIENT_TOLERANCE
    expected = _flat(_gradient(reference))
    error = np.linalg.norm(_flat(gradient) - expected) / np.linalg.norm(expected)
    if not error <= tolerance:
        raise WrongAnswer(f"its gradient differs from our reference run by {error:.0%}")


def _chosen(cell: Cell) -> list[int]:
    return sorted({0, cell.batch - 1})


def _reference(cell: Cell, data: Data, sequences: list[int]) -> Contender:
    def part(values: Tensor) -> Tensor:
        return values[sequences, :_COMPARED_STEPS].double()

    model = cell.model if cell.library == "torchipf" else "user"
    plain = replace(cell, device="cpu", dtype="float64", model=model, execution="torch")
    few = Data(part(data.y), {key: part(u) for key, u in data.inputs.items()})
    return next(ours.contenders(plain, few))


def _gradient(contender: Contender) -> Any:
    assert contender.with_backward is not None
    return contender.with_backward()


def _array(values: Any) -> np.ndarray:
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values)


def _flat(gradient: Any) -> np.ndarray:
    return np.concatenate([_array(part).ravel() for part in gradient])


# The process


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
    _print(measure(cell, request["seconds"], _print))


def _print(measurement: Measurement) -> None:
    print(json.dumps(asdict(measurement)), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
