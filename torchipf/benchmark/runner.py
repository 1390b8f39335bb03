"""Running each cell in a process of its own, so that a crash, a hang or a cache ends with it."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import asdict

from torchipf.benchmark import worker
from torchipf.benchmark.cells import Cell, Measurement

_KILLED = -9  # As the kernel does to a process that runs the machine out of memory.


def run_cells(
    cells: Iterable[Cell],
    seconds: float,
    time_limit: float,
    total_time_limit: float = math.inf,
    memory_limit: float = math.inf,
) -> dict[Cell, Measurement]:
    """The best try of each cell, within limits in seconds and in GB."""
    found: dict[Cell, Measurement] = {}
    deadline = time.monotonic() + total_time_limit
    for cell in cells:
        left, gigabytes = deadline - time.monotonic(), estimated_bytes(cell) / 1e9
        if gigabytes > memory_limit:
            result = Measurement(failure=f"left out: it may need {gigabytes:,.1f} GB")
        elif left <= 0:
            result = Measurement(failure="left out: past the total time limit")
        else:
            result = run_cell(cell, seconds, min(time_limit, left))
        found[cell] = min(found.get(cell, result), result, key=_rank)
    return found


def _rank(measurement: Measurement) -> tuple[float, float]:
    return measurement.seconds or math.inf, measurement.forward or math.inf


def run_cell(cell: Cell, seconds: float, time_limit: float) -> Measurement:
    request = json.dumps({"cell": asdict(cell), "seconds": seconds})
    command = [sys.executable, "-m", worker.__name__, request]
    deadline = time.monotonic() + time_limit
    # A hung dynamax gets another try, with more threads in XLA's pool than there are cores.
    for extra in ({}, {"PJRT_NPROC": str(4 * (os.cpu_count() or 1))}):
        left = deadline - time.monotonic()
        try:
            done = subprocess.run(
                command, capture_output=True, timeout=left, env=os.environ | extra
            )
        except subprocess.TimeoutExpired as late:
            return _reported(late.stdout).ended_by(f"past the time limit of {time_limit:.0f} s")
        reported = _reported(done.stdout)
        if done.returncode == 0:
            return reported
        if done.returncode == _KILLED:
            return reported.ended_by("out of memory (killed)")
        if done.returncode != worker.HUNG:
            said = done.stderr[-200:].decode(errors="replace")
            return reported.ended_by(f"exit status {done.returncode}: {said!r}")
    return reported.ended_by("hung")


def _reported(output: bytes | None) -> Measurement:
    """The last measurement that a worker printed in full."""
    lines = [line for line in (output or b"").splitlines() if line.startswith(b'{"forward"')]
    lines = [line for line in lines if line.endswith(b"}")]
    return Measurement(**json.loads(lines[-1])) if lines else Measurement()


# An estimate of a cell's memory, to leave out one that could not fit before it is started

# The numbers that a member needs within a step, and that autograd keeps of an eager step, as
# multiples of the member's own. They are the largest that the benchmark's systems show.
_WORKING, _KEPT = 60, 36
# A compiled loop keeps only each time step's state and draws.
_KEPT_COMPILED = 4
# A sequence's observations, inputs and results at each time step, for each component of the state.
_RESULTS = 12
# A CUDA graph has a memory pool of its own, which another graph cannot reuse.
_GRAPH = 1.5


def estimated_bytes(cell: Cell) -> int:
    """A generous bound on what the cell's tensors take on its device."""
    width = cell.size + 2
    each = width if cell.filter == "bootstrap" else width**2
    numbers = cell.members * each * (_WORKING + _kept(cell))
    numbers += cell.batch * cell.steps * width * _RESULTS
    spare = _GRAPH if cell.execution == "cuda_graph" else 1
    return int(spare * numbers * (4 if cell.dtype == "float32" else 8))


def _kept(cell: Cell) -> int:
    if not cell.backward:
        return 0
    compiled = cell.execution == "fused" or (cell.execution, cell.device) == ("eager", "cpu")
    segment = min(cell.checkpoint_steps or cell.steps, cell.steps)
    return (
        segment * (_KEPT_COMPILED if compiled else _KEPT) + cell.steps // segment * _KEPT_COMPILED
    )
