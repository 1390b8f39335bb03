"""Output that appears whole or not at all, and never replaces an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchipf.files.errors import FileError, accessing


def check_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> None:
    """Raise `FileError` if `path` is no writable file, or is one of the files in `protect`.

    Links, hard or symbolic, count as the same file. Call this before long work, to fail early.
    """
    with accessing(path, "write") as given:
        target = Path(os.path.realpath(given))
        if not target.exists():
            return
        if not target.is_file():
            raise FileError(f"cannot write {path}: it is a folder or a device; give a file name")
        for name in protect:
            with accessing(name, "read") as source:
                if source.exists() and target.samefile(source):
                    raise FileError(
                        f"cannot write {path}: it is the input {name}; choose another name"
                    )
        if not os.access(target, os.W_OK):
            raise FileError(f"cannot write {path}: it is read-only")


@contextmanager
def atomic_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it onto `path` when the block succeeds.

    The temporary file has the same name as `path`, so libraries see the right extension. After
    an exception an earlier file at `path` is untouched. Missing folders are made. `protect`
    lists the inputs, as for `check_output`. An `OSError` in the block becomes a `FileError`.
    """
    check_output(path, protect=protect)
    with accessing(path, "write") as given:
        target = Path(os.path.realpath(given))
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
            temporary = Path(folder, given.name)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
