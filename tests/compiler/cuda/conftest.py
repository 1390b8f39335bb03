"""A card made of the CPU: the CUDA route runs as it is, down to the calls of the driver."""

import ctypes
import os
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torchipf.compiler import route
from torchipf.compiler.backends import targets
from torchipf.compiler.backends.cpu import compiler
from torchipf.compiler.backends.cuda import driver, nvrtc

HERE = Path(__file__).parent
INCLUDED = [
    HERE,
    Path(nvrtc.__file__).parent,
    Path(nvrtc.__file__).parents[2] / "codegen",
    Path(os.environ.get("CUDA_HOME", "/usr/local/cuda")) / "include",
]
STREAM = 0x1234_5678_9ABC


def built(source, target):
    flags = ["-std=c++17", "-O0", "-w", "-shared", "-fPIC", *[f"-I{path}" for path in INCLUDED]]
    subprocess.run([*compiler.find(), *flags, source, "-o", target, "-lm", "-ldl"], check=True)
    return str(target)


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    if sys.platform != "linux" or compiler.find() is None:
        pytest.skip("the emulated grid needs Linux and a C++ compiler")
    return ctypes.CDLL(built(HERE / "driver.cpp", tmp_path_factory.mktemp("cuda") / "driver.so"))


@pytest.fixture
def card(stand_in, monkeypatch, tmp_path):
    """Calls on the CPU take the CUDA route. Gives the driver's variables, and the sources."""
    found = SimpleNamespace(sources=[], stream=STREAM)
    for name in ("launches", "last_stream", "failing"):
        setattr(found, name, ctypes.c_longlong.in_dll(stand_in, name))
        getattr(found, name).value = 0

    def cubin(text, *_):
        found.sources.append(text)
        source = tmp_path / f"{abs(hash(text))}.cpp"
        source.write_text(f'#include "grid.h"\n{text}\nEMULATED\n')
        return built(source, source.with_suffix(".so")).encode()

    monkeypatch.setitem(targets.KERNELS, "cpu", targets.KERNELS["cuda"])
    monkeypatch.setattr(route, "_PLANS", OrderedDict())
    monkeypatch.setattr("torchipf.compiler.routines.obstacle", lambda _: "they are the CPU's alone")
    monkeypatch.setattr(nvrtc, "library", lambda: True)
    monkeypatch.setattr(nvrtc, "cubin", cubin)
    monkeypatch.setattr(driver, "library", lambda: stand_in)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
    return found
