"""Loading a kernel and launching it: all that needs a GPU. The calls are those of cuda.h."""

import ctypes
import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import byref, c_uint, c_void_p
from typing import Any

import torch


@functools.cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")


def _call(name: str, *operands: Any) -> None:
    if status := getattr(library(), name)(*operands):
        library().cuGetErrorString(status, byref(message := ctypes.c_char_p()))
        raise OSError(f"{name} failed: {(message.value or b'unknown error').decode()}")


class Function:
    """The kernel `run` of a cubin, on a card that torch already uses. Failures are OSErrors."""

    def __init__(self, cubin: bytes, device: torch.device) -> None:
        self._device, self._context, self._handle = device, c_void_p(), c_void_p()
        _call("cuDeviceGet", byref(card := ctypes.c_int()), device.index or 0)
        _call("cuDevicePrimaryCtxRetain", byref(self._context), card)
        with self._current():
            _call("cuModuleLoadData", byref(module := c_void_p()), cubin)
            _call("cuModuleGetFunction", byref(self._handle), module, b"run")

    @contextmanager
    def _current(self) -> Iterator[None]:
        """Torch's context for this card. A thread may have another card's, or none as yet."""
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent_v2", byref(c_void_p()))

    def launch(self, blocks: int, threads: int, job: Sequence[int]) -> None:
        """On torch's current stream. The driver copies the one parameter before it returns."""
        words = (ctypes.c_int64 * len(job))(*job)
        parameters = (c_void_p * 1)(ctypes.addressof(words))
        stream = c_void_p(torch.cuda.current_stream(self._device).cuda_stream)
        sizes = map(c_uint, (blocks, 1, 1, threads, 1, 1, 0))
        with self._current():
            _call("cuLaunchKernel", self._handle, *sizes, stream, parameters, None)
