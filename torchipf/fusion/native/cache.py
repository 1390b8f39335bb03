"""Compiled libraries on disk, named by everything that went into them.

A library is built aside and then renamed, so no process sees half of one. It ends with its own
checksum, so one that a full disk or a crash has damaged is built again and never loaded.
"""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import shutil
import tempfile
import time
from pathlib import Path

from torchipf.fusion.native import compiler

MOST_BYTES = 256 * 2**20
_ABANDONED_AFTER = 24 * 3600
_CHECKSUM = hashlib.sha256().digest_size

log = logging.getLogger("torchipf")


def library(text: str, purpose: str) -> ctypes.CDLL:
    """The loaded library of a source. Raises OSError if it cannot be built."""
    command = compiler.find()
    if command is None:
        raise OSError("there is no C++ compiler")
    digest = hashlib.sha256(repr((text, command, _surroundings())).encode()).hexdigest()[:32]
    target = _cache() / f"{digest}.so"
    with contextlib.suppress(OSError):
        return _load(target)
    log.info("Compiling %s, once for this model and machine.", purpose)
    try:
        return _build(text, command, target)
    except OSError:  # The cache may be read-only, full, or on a disk that lets nothing run.
        return _build(text, command, _private_folder() / target.name)


@functools.cache
def _surroundings() -> object:
    headers = [path.read_bytes() for path in sorted(compiler.HEADERS.glob("*.h"))]
    return headers, compiler.FLAGS, compiler.processor()


def _cache() -> Path:
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchipf"
    except RuntimeError:  # There is no home folder.
        return _private_folder()


@functools.cache
def _private_folder() -> Path:
    """A folder that only this user can write, for the life of the process."""
    folder, owner = tempfile.mkdtemp(prefix="torchipf-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


def _load(path: Path) -> ctypes.CDLL:
    content = path.read_bytes()
    if hashlib.sha256(content[:-_CHECKSUM]).digest() != content[-_CHECKSUM:]:
        raise OSError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return ctypes.CDLL(str(path))


def _build(text: str, command: list[str], target: Path) -> ctypes.CDLL:
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="building-", dir=target.parent) as folder:
        source, built = Path(folder) / "loop.cpp", Path(folder) / target.name
        source.write_text(text, "utf-8")
        compiler.build(command, source, built)
        content = built.read_bytes()
        built.write_bytes(content + hashlib.sha256(content).digest())
        built.replace(target)
    loaded = _load(target)
    _prune(target.parent)
    return loaded


def _prune(folder: Path) -> None:
    """Keep the libraries that were used last. Another process may be doing the same."""
    with contextlib.suppress(OSError):
        kept = 0
        for path in sorted(folder.glob("*.so"), key=lambda path: -path.stat().st_mtime):
            kept += path.stat().st_size
            if kept > MOST_BYTES:
                path.unlink(missing_ok=True)
        for path in folder.glob("building-*"):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(path, ignore_errors=True)
