"""NVIDIA's run-time compiler, which comes with torch's CUDA builds and needs no GPU."""

import contextlib
import ctypes
import functools
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchipf.compiler.backends import cache

_HERE = Path(__file__).parent


class Compiled(NamedTuple):
    """The machine code, and the assembler's `log` of its registers and spills."""

    cubin: bytes
    log: str


@functools.cache
def headers() -> dict[str, bytes]:
    paths = [*_HERE.glob("*.h"), *(_HERE.parents[1] / "codegen").glob("*.h")]
    return {path.name: path.read_bytes() for path in sorted(paths)}


@functools.cache
def library() -> ctypes.CDLL | None:
    for name in _names():
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    return None


def _names() -> Iterator[str]:
    """The one of torch's own CUDA version, which is most often loaded already, or else PyPI's."""
    major = torch.version.cuda.partition(".")[0] if torch.version.cuda else "*"
    yield from (f"libnvrtc.so.{major}", f"nvrtc64_{major}0_0.dll")
    package = importlib.util.find_spec("nvidia")
    for folder in (package and package.submodule_search_locations) or ():
        yield from map(str, sorted(Path(folder).glob(f"*/lib/libnvrtc.so.{major}")))


def _call(name: str, *operands: Any) -> None:
    if status := getattr(library(), name)(*operands):
        raise OSError(f"{name} failed with status {status}")


def _output(program: ctypes.c_void_p, kind: str) -> bytes:
    _call(f"nvrtcGet{kind}Size", program, ctypes.byref(size := ctypes.c_size_t()))
    _call(f"nvrtcGet{kind}", program, room := ctypes.create_string_buffer(size.value))
    return room.raw


def compiled(text: str, architecture: str) -> Compiled:
    """For an architecture such as sm_80. Raises OSError with the compiler's message."""
    program, count = ctypes.c_void_p(), len(headers())
    contents = (ctypes.c_char_p * count)(*headers().values())
    names = (ctypes.c_char_p * count)(*map(str.encode, headers()))
    _call(
        "nvrtcCreateProgram",
        ctypes.byref(program),
        text.encode(),
        b"loop.cu",
        count,
        contents,
        names,
    )
    try:
        flags = [f"--gpu-architecture={architecture}", "--std=c++17", "-w", "--ptxas-options=-v"]
        options = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
        try:
            _call("nvrtcCompileProgram", program, len(flags), options)
        except OSError as error:
            raise OSError(f"{error}: {_log(program)[:1000]}") from None
        return Compiled(_output(program, "CUBIN"), _log(program))
    finally:
        _call("nvrtcDestroyProgram", ctypes.byref(program))


def _log(program: ctypes.c_void_p) -> str:
    return _output(program, "ProgramLog").decode(errors="replace").rstrip("\0\n")


def cubin(text: str, architecture: str, purpose: str) -> bytes:
    """The machine code, from the cache if it is there."""
    major, minor = ctypes.c_int(), ctypes.c_int()
    _call("nvrtcVersion", ctypes.byref(major), ctypes.byref(minor))

    def build(path: Path) -> None:
        path.write_bytes(compiled(text, architecture).cubin)

    key = text, architecture, major.value, minor.value, headers()
    return cache.fetched(key, ".cubin", purpose, build, cache.content)
