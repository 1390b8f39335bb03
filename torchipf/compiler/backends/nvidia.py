"""NVIDIA's two libraries, through ctypes.

NVRTC, the run-time compiler, comes with torch's CUDA builds and needs no GPU. The driver loads a
kernel and launches it, with the calls of cuda.h.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
from collections.abc import Iterator, Sequence
from ctypes import byref, c_uint, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchipf.compiler.backends import cache
from torchipf.compiler.backends.kernel import header

HEADERS = "cuda_job.h", "cuda_worker.h", "scalar_math.h", "scalar_matrices.h"


class Compiled(NamedTuple):
    """The machine code, and the assembler's `log` of its registers and spills."""

    cubin: bytes
    log: str


@functools.cache
def nvrtc() -> ctypes.CDLL | None:
    for name in _nvrtc_names():
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    return None


def _nvrtc_names() -> Iterator[str]:
    """The one of torch's own CUDA version, which is most often loaded already, or else PyPI's."""
    major = torch.version.cuda.partition(".")[0] if torch.version.cuda else "*"
    yield from (f"libnvrtc.so.{major}", f"nvrtc64_{major}0_0.dll")
    package = importlib.util.find_spec("nvidia")
    for folder in (package and package.submodule_search_locations) or ():
        yield from map(str, sorted(Path(folder).glob(f"*/lib/libnvrtc.so.{major}")))


def _call_nvrtc(name: str, *operands: Any) -> None:
    if status := getattr(nvrtc(), name)(*operands):
        raise OSError(f"{name} failed with status {status}")


def _output(program: c_void_p, kind: str) -> bytes:
    _call_nvrtc(f"nvrtcGet{kind}Size", program, byref(size := ctypes.c_size_t()))
    _call_nvrtc(f"nvrtcGet{kind}", program, room := ctypes.create_string_buffer(size.value))
    return room.raw


def compiled(text: str, architecture: str) -> Compiled:
    """For an architecture such as sm_80. Raises OSError with the compiler's message."""
    program, count = c_void_p(), len(HEADERS)
    contents = (ctypes.c_char_p * count)(*map(header, HEADERS))
    names = (ctypes.c_char_p * count)(*map(str.encode, HEADERS))
    _call_nvrtc(
        "nvrtcCreateProgram", byref(program), text.encode(), b"loop.cu", count, contents, names
    )
    try:
        flags = [f"--gpu-architecture={architecture}", "--std=c++17", "-w", "--ptxas-options=-v"]
        options = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
        try:
            _call_nvrtc("nvrtcCompileProgram", program, len(flags), options)
        except OSError as error:
            raise OSError(f"{error}: {_log(program)[:1000]}") from None
        return Compiled(_output(program, "CUBIN"), _log(program))
    finally:
        _call_nvrtc("nvrtcDestroyProgram", byref(program))


def _log(program: c_void_p) -> str:
    return _output(program, "ProgramLog").decode(errors="replace").rstrip("\0\n")


def cubin(text: str, architecture: str, purpose: str) -> bytes:
    """The machine code, from the cache if it is there."""
    major, minor = ctypes.c_int(), ctypes.c_int()
    _call_nvrtc("nvrtcVersion", byref(major), byref(minor))

    def build(path: Path) -> None:
        path.write_bytes(compiled(text, architecture).cubin)

    key = text, architecture, major.value, minor.value, [header(name) for name in HEADERS]
    return cache.fetched(key, ".cubin", purpose, build, cache.content)


@functools.cache
def driver() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")


def _call_driver(name: str, *operands: Any) -> None:
    if status := getattr(driver(), name)(*operands):
        driver().cuGetErrorString(status, byref(message := ctypes.c_char_p()))
        raise OSError(f"{name} failed: {(message.value or b'unknown error').decode()}")


class Function:
    """The kernel `run` of a cubin, on a GPU that torch already uses. Failures are OSErrors."""

    def __init__(self, cubin: bytes, device: torch.device) -> None:
        self._device, self._context, self._handle = device, c_void_p(), c_void_p()
        _call_driver("cuDeviceGet", byref(gpu := ctypes.c_int()), device.index or 0)
        _call_driver("cuDevicePrimaryCtxRetain", byref(self._context), gpu)
        with self._current():
            _call_driver("cuModuleLoadData", byref(module := c_void_p()), cubin)
            _call_driver("cuModuleGetFunction", byref(self._handle), module, b"run")

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Torch's context for this GPU. A thread may have another GPU's, or none as yet."""
        _call_driver("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call_driver("cuCtxPopCurrent_v2", byref(c_void_p()))

    def launch(self, blocks: int, threads: int, job: Sequence[int]) -> None:
        """On torch's current stream. The driver copies the one parameter before it returns."""
        words = (ctypes.c_int64 * len(job))(*job)
        parameters = (c_void_p * 1)(ctypes.addressof(words))
        stream = c_void_p(torch.cuda.current_stream(self._device).cuda_stream)
        sizes = map(c_uint, (blocks, 1, 1, threads, 1, 1, 0))
        with self._current():
            _call_driver("cuLaunchKernel", self._handle, *sizes, stream, parameters, None)
