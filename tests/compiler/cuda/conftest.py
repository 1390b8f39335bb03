"""A GPU emulated on the CPU: the CUDA backend runs as it is, down to the calls of the driver."""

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
from torchipf.compiler.backends import KERNELS, cpu, kernel, nvidia

HERE = Path(__file__).parent
INCLUDED = [HERE, kernel.INCLUDE, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda")) / "include"]
STREAM = 0x1234_5678_9ABC


def built(source, target):
    flags = ["-std=c++17", "-O0", "-w", "-shared", "-fPIC", *[f"-I{path}" for path in INCLUDED]]
    subprocess.run([*cpu.find_compiler(), *flags, source, "-o", target, "-lm", "-ldl"], check=True)
    return str(target)


@pytest.fixture(scope="session")
def fake_driver(tmp_path_factory):
    if sys.platform != "linux" or cpu.find_compiler() is None:
        pytest.skip("the emulated grid needs Linux and a C++ compiler")
    return ctypes.CDLL(
        built(HERE / "fake_driver.cpp", tmp_path_factory.mktemp("cuda") / "driver.so")
    )


@pytest.fixture
def gpu(fake_driver, monkeypatch, tmp_path):
    """Calls on the CPU go to the CUDA backend. Gives the driver's variables, and the sources."""
    found = SimpleNamespace(sources=[], stream=STREAM)
    for name in ("launches", "last_stream", "failing"):
        setattr(found, name, ctypes.c_longlong.in_dll(fake_driver, name))
        getattr(found, name).value = 0

    def cubin(text, *_):
        found.sources.append(text)
        source = tmp_path / f"{abs(hash(text))}.cpp"
        source.write_text(f'#include "grid.h"\n{text}\nEMULATED\n')
        return built(source, source.with_suffix(".so")).encode()

    monkeypatch.setitem(KERNELS, "cpu", KERNELS["cuda"])
    monkeypatch.setattr(route, "_PLANS", OrderedDict())
    monkeypatch.setattr("torchipf.compiler.routines.is_plain", lambda _: False)  # The CPU's alone.
    monkeypatch.setattr(nvidia, "nvrtc", lambda: True)
    monkeypatch.setattr(nvidia, "cubin", cubin)
    monkeypatch.setattr(nvidia, "driver", lambda: fake_driver)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
    return found
