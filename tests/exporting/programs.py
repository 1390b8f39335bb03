"""Building an exported filter, and running it beside Python."""

import io
import shutil
import subprocess

import numpy as np
import pytest
import torch

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror"]


def built(folder, compiler="cc", level="-O1"):
    if shutil.which(compiler) is None:
        pytest.skip(f"there is no {compiler}")
    program = folder / f"built-by-{compiler}"
    command = [compiler, *STRICT, level, *folder.glob("*.c"), "-o", program, "-lm"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    return program


def answer(program, text):
    return subprocess.run([program], input=text, capture_output=True, text=True)


def estimates(program, y, *inputs):
    """The printed means and deviations, for y (time, m) and inputs (time, k)."""
    np.savetxt(text := io.StringIO(), torch.cat([y, *inputs], -1).numpy(), delimiter=",")
    run = answer(program, text.getvalue())
    assert run.returncode == 0, run.stderr
    return torch.from_numpy(np.loadtxt(io.StringIO(run.stdout), delimiter=",", ndmin=2))


def expected(result):
    return torch.cat([result.mean, result.variance.sqrt()], -1)[0].detach().double()
