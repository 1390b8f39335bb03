"""Compiled code on disk, named by everything that went into it.

A file is built aside and then renamed, so no process sees half of one. It ends with its own
checksum, so one that a full disk or a crash has damaged is built again and never loaded.
"""

import atexit
import contextlib
import functools
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Code = TypeVar("Code")

MOST_BYTES = 256 * 2**20
_ABANDONED_AFTER = 24 * 3600
_CHECKSUM = hashlib.sha256().digest_size

log = logging.getLogger("torchipf")


def fetched(
    key: object,
    suffix: str,
    purpose: str,
    build: Callable[[Path], object],
    load: Callable[[Path], Code],
) -> Code:
    """What `load` makes of the file that `build` writes, now or earlier. Either raises OSError."""
    target = _cache() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}{suffix}"
    with contextlib.suppress(OSError):
        return load(_whole(target))
    log.info("Compiling %s, once for this model and machine.", purpose)
    try:
        return _built(target, build, load)
    except OSError:  # The cache may be read-only, full, or on a disk that lets nothing run.
        return _built(_private_folder() / target.name, build, load)


def content(path: Path) -> bytes:
    """What was built, without the checksum."""
    return path.read_bytes()[:-_CHECKSUM]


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


def _whole(path: Path) -> Path:
    stored = path.read_bytes()
    if hashlib.sha256(stored[:-_CHECKSUM]).digest() != stored[-_CHECKSUM:]:
        raise OSError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return path


def _built(target: Path, build: Callable[[Path], object], load: Callable[[Path], Code]) -> Code:
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="building-", dir=target.parent) as folder:
        build(built := Path(folder) / target.name)
        code = built.read_bytes()
        built.write_bytes(code + hashlib.sha256(code).digest())
        built.replace(target)
    loaded = load(_whole(target))
    _prune(target.parent)
    return loaded


def _prune(folder: Path) -> None:
    """Keep the files that were used last. Another process may be doing the same."""
    with contextlib.suppress(OSError):
        kept = 0
        for path in sorted(
            filter(Path.is_file, folder.iterdir()), key=lambda path: -path.stat().st_mtime
        ):
            kept += path.stat().st_size
            if kept > MOST_BYTES:
                path.unlink(missing_ok=True)
        for path in folder.glob("building-*"):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(path, ignore_errors=True)
