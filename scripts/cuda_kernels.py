"""Compile the shipped systems for CUDA, which needs no GPU, and print what each kernel uses.

python scripts/cuda_kernels.py [SYSTEM ...]
"""

import re
import sys
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import torch

import torchipf as ipf
from torchipf.checks.probe import check_shapes
from torchipf.compiler import route
from torchipf.compiler.backends import KERNELS, cuda, nvidia
from torchipf.compiler.ir.program import Program
from torchipf.exporting.inputs import input_widths, made_up

ARCHITECTURES = ("sm_75", "sm_90")
SYSTEMS = sorted(set(ipf.systems.__all__) - {"Lorenz96", "fully_observed", "imu_rows"})
FILTERS: dict[str, Callable[[ipf.StateSpaceModel], ipf.Filter[Any]]] = {
    "ukf": lambda model: ipf.UKFBank(model, fuse=True),
    "ekf": lambda model: ipf.EKFBank(model, fuse=True),
    "particles": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 100, fuse=True),
}


class Usage(NamedTuple):
    """A thread's `registers`, and the bytes of its `spills` and of its whole `stack`."""

    registers: int
    spills: int
    stack: int

    def __str__(self) -> str:
        return f"{self.registers}, {self.spills:,}, {self.stack:,}"


def bank_for(system: str) -> str:
    """The one with which the manual runs it."""
    return "ekf" if system == "imu" else "ukf"


def traced(system: str, kind: str) -> Program:
    """The program that a sequence call on a GPU would compile."""
    model = getattr(ipf.systems, system)()
    x = model.prior_mean.detach().unsqueeze(0)
    with warnings.catch_warnings(action="ignore"):
        inputs = made_up(input_widths(model, x, {}), x)
    y = x.new_full((1, 1, check_shapes(model.view, x, inputs)), torch.nan)
    with (
        mock.patch.dict(KERNELS, cpu=cuda.Kernel),
        mock.patch.object(route, "_PLANS", OrderedDict()),
        mock.patch.object(route, "Loop") as loop,
    ):
        reason = FILTERS[kind](model).explain(y, {key: u[None] for key, u in inputs.items()})
    if not loop.called:
        raise RuntimeError(f"{system}: {reason}")
    return loop.call_args.args[0].program


def sources(system: str, kind: str) -> Iterator[cuda.Source]:
    """The forward kernel, and then the one for the gradients of all the parameters."""
    program = traced(system, kind)
    yield cuda.generate(program, torch.float32)
    wanted = [True] * len(program.arguments), [False] * len(program.reads)
    yield cuda.generate(program.adjoint(*wanted), torch.float32)


def usage(kernel: cuda.Source, architecture: str) -> Usage:
    log = nvidia.compiled(kernel.text, architecture).log
    (registers,) = re.findall(r"Used (\d+) registers", log)
    spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return Usage(int(registers), spills, max(map(int, re.findall(r"(\d+) bytes stack frame", log))))


def main(systems: list[str]) -> None:
    heads = [f"{way}, {name}" for way in ("Forward", "Backward") for name in ARCHITECTURES]
    print(f"| System | Filter | Worker | {' | '.join(heads)} |\n|---|---|---|{'--:|' * len(heads)}")
    cases = [(name, bank_for(name)) for name in systems]
    cases += [(name, "ekf") for name in ("labyrinth", "lorenz96") if name in systems]
    cases += [(name, "particles") for name in ("growth", "terrain") if name in systems]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for system, kind in cases:
            kernels = list(sources(system, kind))
            jobs = [pool.submit(usage, each, name) for each in kernels for name in ARCHITECTURES]
            cells = [f"`{system}`", kind, "block" if kernels[0].per_block else "thread"]
            print(f"| {' | '.join(cells + [str(job.result()) for job in jobs])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SYSTEMS)
