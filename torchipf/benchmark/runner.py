"""Running each cell in a process of its own, so that a crash, a hang or a cache ends with it."""

import json
import os
import subprocess
import sys
from dataclasses import asdict

from torchipf.benchmark import worker
from torchipf.benchmark.cells import Cell, Measurement

_KILLED = -9  # As the kernel does to a process that runs the machine out of memory.


def run_cell(cell: Cell, seconds: float, time_limit: float) -> Measurement:
    request = json.dumps({"cell": asdict(cell), "seconds": seconds})
    command = [sys.executable, "-m", worker.__name__, request]
    # A hung dynamax gets another try, with more threads in XLA's pool than there are cores.
    for extra in ({}, {"PJRT_NPROC": str(4 * (os.cpu_count() or 1))}):
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=time_limit, env=os.environ | extra
            )
        except subprocess.TimeoutExpired:
            return Measurement(failure=f"past the time limit of {time_limit:g} s")
        if done.returncode == 0:
            return Measurement(**json.loads(done.stdout.splitlines()[-1]))
        if done.returncode == _KILLED:
            return Measurement(failure="out of memory (killed)")
        if done.returncode != worker.HUNG:
            return Measurement(failure=f"exit status {done.returncode}: {done.stderr[-200:]!r}")
    return Measurement(failure="hung")
