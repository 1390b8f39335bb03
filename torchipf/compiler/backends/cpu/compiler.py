"""Finding a C++ compiler, and running it."""

import ctypes
import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from torchipf.compiler.backends import cache

HEADERS = Path(__file__).parent
FLAGS = (
    "-std=c++17",
    "-O1",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-exceptions",
    "-w",
    "-shared",
    "-fPIC",
)
# GCC's alone: the four passes of -O2 that pay here, and then some of -O1 that only take time.
_GCC = (
    "-fexpensive-optimizations",
    "-fipa-ra",
    "-ftree-pre",
    "-ftree-vrp",
    "-fira-region=one",
    "-fno-dse",
    "-fno-tree-pta",
    "-fno-tree-bit-ccp",
    "--param=ggc-min-heapsize=1000000",
)


def find() -> list[str] | None:
    """$CXX, or else a compiler on the path, or else the one that the extra [compiler] installs."""
    if named := os.environ.get("CXX"):
        command = [word.strip('"') for word in shlex.split(named, posix=os.name != "nt")]
        return command if shutil.which(command[0]) else None
    for name in ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    # As C++ by its suffix. `zig c++` would first build a standard library, which we do not use.
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def library(text: str, purpose: str) -> ctypes.CDLL:
    """The loaded library of a source. Raises OSError if it cannot be built."""
    command = find()
    if command is None:
        raise OSError("there is no C++ compiler")
    key, build = (text, command, _surroundings()), functools.partial(_build, command, text)
    return cache.fetched(key, ".so", purpose, build, lambda path: ctypes.CDLL(str(path)))


def _build(command: list[str], text: str, target: Path) -> None:
    """Compile for this processor, or failing that for any of its kind."""
    source = target.with_suffix(".cpp")
    source.write_text(text, "utf-8")
    files = ("-I", str(HEADERS), str(source), "-o", str(target), "-lm")
    for tuning in (["-march=native", *_GCC], ["-march=native"], _GCC, []):
        run = subprocess.run([*command, *FLAGS, *tuning, *files], capture_output=True)
        if run.returncode == 0:
            return
    raise OSError(run.stderr.decode(errors="replace").strip()[:1000])


@functools.cache
def _surroundings() -> object:
    return [path.read_bytes() for path in sorted(HEADERS.glob("*.h"))], FLAGS, _processor()


def _processor() -> list[str]:
    """What -march=native depends on, so that unlike machines can share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    return [platform.system(), platform.machine(), *platform.libc_ver(), *features]
