"""Compiling a C++ file for this machine, once, and loading it."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

_HEADERS = Path(__file__).parent
_FLAGS = (
    "-std=c++17",
    "-O3",
    "-w",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
)
# The best first. Only on Linux does -fopenmp join the thread pool that torch has loaded.
_EXTRAS = ([("-march=native", "-fopenmp")] if platform.system() == "Linux" else []) + [
    ("-march=native",),
    (),
]


class Library:
    """The kernels of one source file."""

    enabled = os.environ.get("TORCHIPF_NATIVE", "1") != "0"

    def __init__(self, source: Path) -> None:
        self.source = source

    @cached_property
    def kernels(self) -> ctypes.CDLL | None:
        """The loaded library, or None where it cannot be built."""
        try:
            return ctypes.CDLL(str(self._built()))
        except (OSError, RuntimeError) as error:
            logging.getLogger("torchipf").warning(
                "torchipf runs on plain torch operations, which are slower on the CPU, because %s "
                "could not be compiled. Install g++ or clang, or set TORCHIPF_NATIVE=0. (%s)",
                self.source.name,
                error,
            )
            return None

    def _built(self) -> Path:
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        sources = [path.read_bytes() for path in (self.source, *sorted(_HEADERS.glob("*.h")))]
        recipe = (sources, compiler, _FLAGS, _processor())
        digest = hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchipf"
        target = cache / f"{self.source.stem.strip('_')}-{digest}.so"
        if target.exists():
            return target
        cache.mkdir(parents=True, exist_ok=True)
        # Build aside and rename, so that processes which start together never load half a file.
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            built = Path(folder) / target.name
            files = ("-I", str(_HEADERS), str(self.source), "-o", str(built))
            for extras in _EXTRAS:
                run = subprocess.run([*compiler, *_FLAGS, *extras, *files], capture_output=True)
                if run.returncode == 0:
                    return built.replace(target)
        raise OSError(run.stderr.decode(errors="replace").strip()[-500:])


def _processor() -> list[str]:
    """What -march=native depends on, so that unlike machines can share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    return [platform.machine(), *platform.libc_ver(), *features]


@contextmanager
def native_kernels(enabled: bool) -> Iterator[None]:
    """Switch the kernels on or off, in every thread, for the length of a `with` block."""
    before, Library.enabled = Library.enabled, enabled
    try:
        yield
    finally:
        Library.enabled = before
